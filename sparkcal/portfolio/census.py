"""Counts the policies of a large book, and each prediction's distinct values."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.arrays import Integers
from sparkcal.engine.batch import LEVEL_GROUP, POLICY, SET, prediction_column
from sparkcal.engine.tasks import summed_over
from sparkcal.engine.transport import gathered
from sparkcal.errors import InputError
from sparkcal.portfolio.netting import STATUS, USABLE
from sparkcal.portfolio.profile import grid_bits, most_prices
from sparkcal.portfolio.working import WHOLE_ID
from sparkcal.settings import Settings

MAX_POLICY_ROWS = 1_000_000
_MOST_RUNS = 100_000
_COUNTED_PRICES = 16_384  # of a sample of distinct values, which gives their number to about 1%


@dataclass(frozen=True)
class Census:
    policies: int  # with a usable row
    divided: int  # with a row that the split must place
    most_rows: int = 1
    spans_sets: bool = False


def refuse_placeholder(most_rows: int, settings: Settings) -> None:
    if most_rows > MAX_POLICY_ROWS:
        raise InputError(
            f"One value of {settings.policy_id!r} has {most_rows:,} rows; a policy may have at most "
            f"{MAX_POLICY_ROWS:,}. Is it a placeholder, or not the policy id?"
        )


@dataclass(frozen=True)
class _Runs:
    """The first and last id of each stretch in which they rise. None if there are too many, or a missing id."""

    ends: Integers | None

    @classmethod
    def of(cls, table: pa.Table) -> "_Runs":
        ids = table[0].to_numpy()
        breaks = np.flatnonzero(ids[1:] <= ids[:-1])
        if table[0].null_count or len(breaks) > _MOST_RUNS // 1_000:
            return cls(None)
        return cls(np.c_[ids[np.append(0, breaks + 1)], ids[np.append(breaks, -1)]])

    def __add__(self, other: "_Runs") -> "_Runs":
        if self.ends is None or other.ends is None or len(self.ends) + len(other.ends) > _MOST_RUNS:
            return _Runs(None)
        return _Runs(np.vstack([self.ends, other.ends]))


def has_rising_ids(frame: DataFrame) -> bool:
    """Whole ids that rise in stretches which do not overlap are distinct, with no shuffle."""
    if WHOLE_ID not in frame.columns:
        return False
    runs = summed_over(frame.select(WHOLE_ID), lambda batches: map(_Runs.of, gathered(batches)))
    if runs is None or runs.ends is None:
        return False
    first, last = runs.ends[np.argsort(runs.ends[:, 0])].T
    return bool(np.all(first[1:] > last[:-1]))


def take_census(frame: DataFrame, settings: Settings) -> Census:
    is_usable, side = F.col(STATUS) == USABLE, F.col(SET) if settings.split else F.col("seen").cast("byte")
    side = F.when(is_usable, side)
    policies = frame.where(F.col(POLICY).isNotNull()).groupBy(POLICY)
    each = policies.agg(
        F.count(side).alias("rows"),
        F.max(~F.col("seen")).alias("divided"),
        (F.min(side) < F.max(side)).alias("spans"),
    )
    found = each.agg(
        F.count_if(F.col("rows") > 0), F.count_if("divided"), F.max("rows"), F.count_if("spans")
    ).collect()[0]
    refuse_placeholder(found[2] or 0, settings)
    return Census(found[0], found[1], found[2] or 0, bool(found[3]))


def price_grids(usable: DataFrame, rows: int, settings: Settings) -> tuple[int | None, ...]:
    """The same price in two groups of `rebase_by` counts as two."""
    models, most = range(len(settings.predictions)), most_prices(settings)
    if rows <= most or not models:
        return (None,) * len(models)
    prices = [F.col(prediction_column(model)) for model in models]
    one_in, group = max(most // _COUNTED_PRICES, 1), [LEVEL_GROUP] if LEVEL_GROUP in usable.columns else []
    each = usable.select(F.posexplode(F.array(*prices)).alias("model", "price"), *group)
    key = F.xxhash64("price", *group)
    drawn = each.groupBy("model", F.when(key % one_in == 0, key).alias("key"))
    ranges = drawn.agg(F.min("price").alias("low"), F.max("price").alias("high"))
    found = ranges.groupBy("model").agg(F.count("key") * one_in, F.min("low"), F.max("high")).collect()
    return tuple(grid_bits(count, low, high, settings) for _, count, low, high in sorted(found))
