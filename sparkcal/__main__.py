from sparkcal.cli.main import run

run()
