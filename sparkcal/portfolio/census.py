"""Counts the policies of a large book, and each prediction's distinct values."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.engine.batch import LEVEL_GROUP, POLICY, SET, prediction_column
from sparkcal.errors import InputError
from sparkcal.portfolio.netting import STATUS, USABLE
from sparkcal.portfolio.profile import grid_bits, most_prices
from sparkcal.portfolio.working import WHOLE_ID
from sparkcal.settings import Settings

MAX_POLICY_ROWS = 1_000_000
_WIDEST_ID_STEP = 16  # on average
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


def has_distinct_ids(frame: DataFrame) -> bool:
    """Whole ids that lie close together are counted as bits, 64 to a key, which spares most of a shuffle."""
    if WHOLE_ID not in frame.columns:
        return False
    rows, low, high = frame.agg(F.count("*"), F.min(WHOLE_ID), F.max(WHOLE_ID)).collect()[0]
    if low is None or not rows <= high - low + 1 <= _WIDEST_ID_STEP * rows:
        return False
    bits = F.bit_or(F.expr(f"shiftleft(1L, int({WHOLE_ID} & 63))"))
    words = frame.groupBy(F.shiftright(WHOLE_ID, 6)).agg(F.bit_count(bits).alias("ids"))
    return bool(words.agg(F.sum("ids")).collect()[0][0] == rows)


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
