"""Spark's daemon for Python workers, with sparkcal imported once, and not again in each worker that it forks."""

from pyspark.daemon import manager

import sparkcal.runner.analysis  # noqa: F401

if __name__ == "__main__":
    manager()
