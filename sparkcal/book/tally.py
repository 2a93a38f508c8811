"""The totals of the working rows, by status and set, in one aggregation."""

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from sparkcal.book.checks import LARGEST_VALUE
from sparkcal.book.netting import REPRICED, STATUS, USABLE, is_reversal
from sparkcal.book.profile import Totals
from sparkcal.book.split import rounding_of
from sparkcal.book.working import MISSING, UNCAPPED, WHOLE_ID
from sparkcal.core.arrays import Summed, total_of
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import (
    EXPOSURE,
    LATEST,
    MONEY,
    POLICY,
    REPORTED,
    RESPONSE,
    SET,
    WEIGHT,
    prediction_column,
)


@dataclass(frozen=True)
class Cell(Summed):
    """The totals of some rows, with counts of what was done to them."""

    totals: Totals
    capped_rows: int = 0
    capped_amount: float = 0.0
    amount: float = 0.0  # of the attached claims
    above_cap: float = 0.0  # what the cap took off those
    missing: int = 0  # rows whose response was missing
    repriced: int = 0
    reversals: int = 0
    unseen: int = 0  # rows that the split must place


@dataclass(frozen=True)
class Tally:
    """What the first pass learns of a book."""

    by_status: dict[int, Cell]
    by_set: dict[tuple[int, int], Totals]  # of the usable rows, by their set and their policy's latest
    examples: dict[int, int]  # the hash of a policy, for each status
    least_weight: float
    rounding: float  # the split's random number, which Spark must draw
    largest_sizes: tuple[float, ...]  # of the usable rows' prices, as in `price_sizes`
    id_span: int | None  # how many whole numbers lie from the least id to the largest, if the ids are numbers

    @property
    def whole(self) -> Cell:
        return total_of(self.by_status.values()) or Cell(Totals())

    def price_range(self, model: int) -> tuple[float, float]:
        """A model's least and largest rate, over the usable rows."""
        largest, inverse_of_least, _ = self.largest_sizes[3 * model : 3 * model + 3]
        return 1 / inverse_of_least, largest


def _finite(values: Column) -> Column:
    """The values, with zero for those that are missing or beyond the limit."""
    return F.when(F.abs(values) <= LARGEST_VALUE, values).otherwise(0.0)


def _weight(settings: Settings) -> Column:
    return _finite(F.col(WEIGHT)) if settings.weight else F.lit(1.0)


def _totals(frame: DataFrame, settings: Settings) -> dict[str, Column]:
    """The aggregate for each field of `Totals`."""
    response, exposure = _finite(F.col(RESPONSE)), _finite(F.col(EXPOSURE))
    earned = _finite(F.try_divide(exposure, REPORTED)) if REPORTED in frame.columns else exposure
    return {
        "rows": F.count("*"),
        "claim_rows": F.count_if(response > 0),
        "exposure": F.sum(exposure),
        "response": F.sum(response),
        "weighted_rows": F.sum(_weight(settings)),
        "recovery_rows": F.count_if(response < 0),
        "recovered": F.sum(F.greatest(-response, F.lit(0.0))),
        "unreported": F.sum(earned - exposure),
    }


def _counts(frame: DataFrame, settings: Settings) -> dict[str, Column]:
    """The aggregate for each other field of `Cell`."""
    excess = _finite(F.col(UNCAPPED)) - _finite(F.col(RESPONSE)) if UNCAPPED in frame.columns else F.lit(0.0)
    return {
        "capped_rows": F.count_if(excess > 0),
        "capped_amount": F.sum(excess),
        **{name: F.sum(_finite(F.col(name)) if name in frame.columns else F.lit(0.0)) for name in MONEY},
        "missing": F.count_if(F.col(MISSING)),
        "repriced": F.count_if(F.col(REPRICED)),
        "reversals": F.count_if(is_reversal(settings)),
        "unseen": F.count_if(~F.col("seen") & F.col(POLICY).isNotNull()),
    }


def _largest_sizes(settings: Settings) -> dict[str, Column]:
    """For each model: its largest rate, the inverse of its least, and its largest price for one policy."""
    exposure_of_a_policy = F.try_divide(_finite(F.col(EXPOSURE)), _weight(settings))
    sizes = []
    for model in range(len(settings.predictions)):
        rate = F.col(prediction_column(model))
        sizes += [rate, F.try_divide(F.lit(1.0), rate), exposure_of_a_policy * rate]
    return {f"size{number}": F.max(size) for number, size in enumerate(sizes)}


def tally(frame: DataFrame, settings: Settings) -> Tally:
    """Totals the working frame by status and set."""
    totals, counts, sizes = _totals(frame, settings), _counts(frame, settings), _largest_sizes(settings)
    others = {
        "example": F.min(POLICY),
        "least_weight": F.min(_weight(settings)),
        "rounding": F.min(rounding_of(F.lit(0).cast("long"), settings.seed)),
    }
    whole_id = F.col(WHOLE_ID) if WHOLE_ID in frame.columns else F.lit(None).cast("long")
    others |= {"least_id": F.min(whole_id), "largest_id": F.max(whole_id)}
    aggregates = (column.alias(name) for name, column in (totals | counts | others | sizes).items())
    rows = frame.groupBy(STATUS, SET, LATEST).agg(*aggregates).collect()
    rows.sort(key=lambda row: (row[STATUS] or 0, row[SET] or 0, row[LATEST] or 0))  # to add in one order

    def cell_of(row: Row) -> Cell:
        return Cell(Totals(**{name: row[name] for name in totals}), **{name: row[name] for name in counts})

    examples: dict[int, int] = {}
    for row in rows:
        if row["example"] is not None:
            examples[row[STATUS]] = min(row["example"], examples.get(row[STATUS], row["example"]))
    usable = [row for row in rows if row[STATUS] == USABLE]
    ids = [row[name] for row in rows for name in ("least_id", "largest_id") if row[name] is not None]
    return Tally(
        by_status=total_of({row[STATUS]: cell_of(row)} for row in rows) or {},
        by_set={(row[SET], row[LATEST]): cell_of(row).totals for row in usable},
        examples=examples,
        least_weight=min((row["least_weight"] for row in usable), default=math.inf),
        rounding=rows[0]["rounding"] if rows else 0.0,
        largest_sizes=tuple(max((row[name] or 0 for row in usable), default=0) for name in sizes),
        id_span=max(ids) - min(ids) + 1 if ids else None,
    )
