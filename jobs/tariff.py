"""Runs `sparkcal tariff` under spark-submit.

Usage: spark-submit [Spark options] jobs/tariff.py INPUT [tariff options]
"""

import sys

from sparkcal.cli.main import run

if __name__ == "__main__":
    run(["tariff", *sys.argv[1:]])
