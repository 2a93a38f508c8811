"""The command line, run inside the tests' Spark session as it is on a platform."""

import json

import pytest

import sparkcal
from sparkcal.cli.main import main, run
from sparkcal.core import storage
from tests.support import ROOT, TINY_FLAGS, TINY_STATISTICS, statistics_of, tiny_book


@pytest.fixture
def tiny_csv(tmp_path):
    tiny_book().assign(year=2026).to_csv(tmp_path / "book.csv", sep=";", decimal=",", index=False)
    return str(tmp_path / "book.csv")


def test_review_prints_the_verdict_and_leaves_the_platform_running(spark, tiny_csv, tmp_path, capsys):
    assert run(["review", tiny_csv, *TINY_FLAGS, "--filter=year = 2026", f"--output={tmp_path}/out"]) is None
    printed = capsys.readouterr()
    assert "price: Not rejected" in printed.out
    assert "Checking the rows" in printed.err
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["report.html", "result.json"]
    review = sparkcal.Review.load(tmp_path / "out")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    assert "year = 2026" in review.result["assumptions"][-1]
    assert spark.range(1).count() == 1


def test_settings_and_output_at_a_remote_location_and_flags_win(spark, tmp_path):
    spark.createDataFrame(tiny_book()).write.saveAsTable("tiny_book")
    settings = 'response = "claims"\nexposure = "expo"\nprediction = "price"\nalpha = 0.2\nscope = "paper"\n'
    storage.write_bytes("viewfs://store/data/review.toml", settings.encode("utf-8-sig"))
    storage.write_bytes("viewfs://store/data/out/result.json", b"an earlier result")
    flags = ["--config=viewfs://store/data/review.toml", "--benchmark=bench", "--split=split", "--alpha=0.01"]
    assert main(["review", "tiny_book", *flags, "--output=viewfs://store/data/out"]) == 0
    review = sparkcal.Review.load("viewfs://store/data/out")
    assert review.result["settings"]["alpha"] == 0.01
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    assert storage.list_names("viewfs://store/data/out") == ["report.html", "result.json"]


@pytest.mark.parametrize(
    ("gate", "status"),
    [
        (["--fail-on=rejected"], 3),
        (["--fail-on=tolerance", "--tolerance=0.5"], 0),
        (["--fail-on=tolerance", "--tolerance=0.02"], 3),
    ],
)
def test_the_gate_trips_after_the_outputs_are_written(spark, book_file, tmp_path, gate, status):
    flags = ["--response=claims", "--exposure=expo", "--prediction=glm", "--benchmark=true_rate", "--policy-id=id"]
    assert main(["review", str(book_file), *flags, "--split=split", *gate, f"--output={tmp_path}"]) == status
    assert sparkcal.Review.load(tmp_path).models["rejected"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--exposur=expo"], "Did you mean '--exposure'?"),
        (["--exposure=expos"], "Did you mean 'expo'?"),
        (["--seed=x"], "invalid int value"),
        (["--filter=year = 1999"], "No row meets the filter"),
        (["--filter=yaer = 1"], "Cannot apply the filter"),
        (["--history=somewhere"], "needs --period"),
        (["--fail-on=tolerance"], "needs --tolerance"),
        (["--config=absent.toml"], "Cannot read absent.toml"),
        (["--format=parquet"], "is not Parquet"),
        (["--output=/dev/null/out"], "Cannot write"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(spark, tiny_csv, tmp_path, capsys, arguments, message):
    assert main(["review", tiny_csv, *TINY_FLAGS, f"--output={tmp_path}/out", *arguments]) == 2
    printed = capsys.readouterr()
    assert message in printed.err.splitlines()[-1]
    assert "Traceback" not in printed.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["absent.parquet", "absent.csv", "absent_table", "no such thing"])
def test_an_absent_input(spark, tmp_path, capsys, name):
    assert main(["review", name, *TINY_FLAGS, f"--output={tmp_path}"]) == 2
    assert f"no file, folder or table '{name}'" in capsys.readouterr().err


def test_split_keeps_every_column_and_never_overwrites(spark, tmp_path, capsys):
    (tmp_path / "book.csv").write_text("Policy No,zip\n" + "".join(f"{n},0{n}\n" for n in range(10)))
    arguments = ["split", str(tmp_path / "book.csv"), "--policy-id=policy no", f"--output={tmp_path}/split"]
    assert main(arguments) == 0
    rows = spark.read.parquet(f"{tmp_path}/split").toPandas()
    assert rows["split"].value_counts().to_dict() == {"learning": 6, "boosting": 2, "test": 2}
    assert set(rows["zip"]) == {f"0{n}" for n in range(10)}
    assert main(arguments) == 2
    assert "never overwritten" in capsys.readouterr().err


def test_demo(spark, tmp_path, capsys):
    assert main(["demo", "--rows=5000", "--engine=lightgbm", f"--output={tmp_path}"]) == 0
    assert "simulated" in capsys.readouterr().out
    assert json.loads((tmp_path / "result.json").read_text())["models"][1]["kl_distance"] == 0


def test_the_shipped_settings_are_valid(spark, tiny_csv, capsys):
    assert main(["review", tiny_csv, f"--config={ROOT}/conf/review.toml"]) == 2
    assert "There is no column 'ClaimNb'" in capsys.readouterr().err
