"""Runs `sparkcal review` under spark-submit.

Usage: spark-submit [Spark options] jobs/review.py INPUT [review options]
"""

import sys

from sparkcal.cli.main import run

if __name__ == "__main__":
    run(["review", *sys.argv[1:]])
