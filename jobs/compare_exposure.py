"""Earns a book's exposure from its cover dates, and sets it beside the insurer's own.

    spark-submit jobs/compare_exposure.py freMPL2.parquet RecordBeg RecordEnd Exposure --earn-to 2004-12-31

freMPL2 is from the R package CASdatasets, by Christophe Dutang and Arthur Charpentier.
"""

import argparse
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sparkcal


def comparison(policies: DataFrame, start: str, end: str, own: str, **settings: Any) -> str:
    book = sparkcal.earn_exposure(policies, cover_start=start, cover_end=end, **settings)
    gap = (F.col("earned_exposure") - F.col(own)) * 365.25
    rows, earned, theirs, close, widest = book.agg(
        F.count("*"), F.sum("earned_exposure"), F.sum(own), F.count_if(F.abs(gap) <= 2), F.max(F.abs(gap))
    ).collect()[0]
    return (
        f"{rows:,} rows earn {earned:,.1f} years, and {own!r} has {theirs:,.1f} ({theirs / earned - 1:+.2%}). "
        f"{close / rows:.1%} of the rows agree within two days, and the widest gap is {widest:.1f} days."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "start", "end", "own", "--earn-to", "--policy-id"):
        parser.add_argument(name)
    options = vars(parser.parse_args(arguments))
    with SparkSession.builder.getOrCreate() as spark:
        print(comparison(spark.read.parquet(options.pop("data")), **options))


if __name__ == "__main__":
    main()
