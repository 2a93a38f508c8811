"""Runs `sparkcal doctor` under spark-submit.

Usage: spark-submit [Spark options] jobs/doctor.py [--output FOLDER]
"""

import sys

from sparkcal.cli.main import run

if __name__ == "__main__":
    run(["doctor", *sys.argv[1:]])
