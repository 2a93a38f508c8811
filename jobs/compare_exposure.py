"""Earns a book's exposure from its cover dates, and sets it beside the insurer's own.

    spark-submit jobs/compare_exposure.py freMPL2.parquet RecordBeg RecordEnd Exposure --earn-to 2004-12-31

freMPL2 is from the R package CASdatasets, by Christophe Dutang and Arthur Charpentier.
"""

import argparse
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sparkcal


def comparison(policies: DataFrame, start: str, end: str, exposure_column: str, **settings: Any) -> str:
    """Says how far the earned exposure lies from the insurer's, which is in `exposure_column`."""
    book = sparkcal.earn_exposure(policies, cover_start=start, cover_end=end, **settings)
    gap_days = (F.col("earned_exposure") - F.col(exposure_column)) * 365.25
    rows, earned, recorded, close_rows, widest_days = book.agg(
        F.count("*"),
        F.sum("earned_exposure"),
        F.sum(exposure_column),
        F.count_if(F.abs(gap_days) <= 2),
        F.max(F.abs(gap_days)),
    ).collect()[0]
    return (
        f"{rows:,} rows earn {earned:,.1f} years, and {exposure_column!r} has {recorded:,.1f} "
        f"({recorded / earned - 1:+.2%}). "
        f"{close_rows / rows:.1%} of the rows agree within two days, and the widest gap is {widest_days:.1f} days."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "start", "end", "exposure_column", "--earn-to", "--policy-id"):
        parser.add_argument(name)
    options = vars(parser.parse_args(arguments))
    with SparkSession.builder.getOrCreate() as spark:
        print(comparison(spark.read.parquet(options.pop("data")), **options))


if __name__ == "__main__":
    main()
