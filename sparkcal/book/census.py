"""Counts the policies of a large book, and each prediction's distinct values."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.book.netting import STATUS, USABLE
from sparkcal.book.profile import grid_bits, most_prices
from sparkcal.book.tally import Tally
from sparkcal.book.working import WHOLE_ID
from sparkcal.core.errors import InputError
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import LEVEL_GROUP, POLICY, SET, prediction_column

MAX_POLICY_ROWS = 1_000_000
_WIDEST_ID_STEP = 16  # on average
_COUNTED_PRICES = 16_384  # of a sample of distinct values, which gives their number to about 1%


@dataclass(frozen=True)
class Census:
    """The counts of a book's policies."""

    policies: int  # with a usable row
    divided: int  # with a row that the split must place
    most_rows: int = 1  # of any one policy
    spans_sets: bool = False  # whether a policy has rows in several sets


def refuse_placeholder(most_rows: int, settings: Settings) -> None:
    """Refuses a policy id that has so many rows that it cannot be one policy."""
    if most_rows > MAX_POLICY_ROWS:
        raise InputError(
            f"One value of {settings.policy_id!r} has {most_rows:,} rows; a policy may have at most "
            f"{MAX_POLICY_ROWS:,}. Is it a placeholder, or not the policy id?"
        )


def has_distinct_ids(frame: DataFrame, counts: Tally) -> bool:
    """Whether a quick count shows that no policy id repeats. False means only that it could not show that.

    Whole ids that lie close together are counted as bits, 64 to a key, which spares most of a shuffle.
    """
    rows = counts.whole.totals.rows
    if counts.id_span is None or not rows <= counts.id_span <= _WIDEST_ID_STEP * rows:
        return False
    bits = F.bit_or(F.expr(f"shiftleft(1L, int({WHOLE_ID} & 63))"))
    words = frame.groupBy(F.shiftright(WHOLE_ID, 6)).agg(F.bit_count(bits).alias("ids"))
    [(distinct_ids,)] = words.agg(F.sum("ids")).collect()
    return bool(distinct_ids == rows)


def take_census(frame: DataFrame, settings: Settings) -> Census:
    """Counts the policies, by shuffling the rows on their hash."""
    side = F.col(SET) if settings.split else F.col("seen").cast("byte")
    usable_side = F.when(F.col(STATUS) == USABLE, side)
    policies = (
        frame.where(F.col(POLICY).isNotNull())
        .groupBy(POLICY)
        .agg(
            F.count(usable_side).alias("rows"),
            F.max(~F.col("seen")).alias("divided"),
            (F.min(usable_side) < F.max(usable_side)).alias("spans"),
        )
    )
    [(usable, divided, most_rows, spanning)] = policies.agg(
        F.count_if(F.col("rows") > 0), F.count_if("divided"), F.max("rows"), F.count_if("spans")
    ).collect()
    refuse_placeholder(most_rows or 0, settings)
    return Census(policies=usable, divided=divided, most_rows=most_rows or 0, spans_sets=spanning > 0)


def price_grids(usable: DataFrame, counts: Tally, settings: Settings) -> tuple[int | None, ...]:
    """For each model, the bits of the grid that its prices need, or None if they are few enough to stay exact.

    The distinct prices are counted on a sample. The same price in two groups of `rebase_by` counts as two.
    """
    models, most = range(len(settings.predictions)), most_prices(settings)
    if counts.by_status[USABLE].totals.rows <= most or not models:
        return (None,) * len(models)
    one_in = max(most // _COUNTED_PRICES, 1)
    group = [LEVEL_GROUP] if LEVEL_GROUP in usable.columns else []
    keys = F.array(*(F.xxhash64(prediction_column(model), *group) for model in models))
    drawn = usable.select(F.posexplode(keys).alias("model", "key")).where(F.col("key") % one_in == 0)
    drawn_prices = {row["model"]: row["count"] for row in drawn.distinct().groupBy("model").count().collect()}
    return tuple(
        grid_bits(drawn_prices.get(model, 0) * one_in, *counts.price_range(model), settings) for model in models
    )
