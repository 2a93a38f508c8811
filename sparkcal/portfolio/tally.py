"""The totals of the working rows, by status and set, in one aggregation."""

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.arrays import Summed, total_of
from sparkcal.engine.batch import EXPOSURE, LATEST, POLICY, REPORTED, RESPONSE, SET, WEIGHT, prediction_column
from sparkcal.portfolio.checks import LARGEST_VALUE
from sparkcal.portfolio.netting import REPRICED, STATUS, USABLE, is_reversal
from sparkcal.portfolio.profile import Totals
from sparkcal.portfolio.split import rounding_of
from sparkcal.portfolio.working import MISSING, UNCAPPED
from sparkcal.settings import Settings


@dataclass(frozen=True)
class Cell(Summed):
    totals: Totals
    capped_rows: int = 0
    capped_amount: float = 0.0
    missing: int = 0
    repriced: int = 0
    reversals: int = 0
    unseen: int = 0  # rows that the split must place


@dataclass(frozen=True)
class Tally:
    by_status: dict[int, Cell]
    by_set: dict[tuple[int, int], Totals]  # of the usable rows, by their set and their policy's latest
    examples: dict[int, int]  # the hash of a policy, for each status
    least_weight: float
    rounding: float  # of the split
    largest_sizes: tuple[float, ...]  # of the usable rows' prices, as in `price_sizes`

    @property
    def whole(self) -> Cell:
        return total_of(self.by_status.values()) or Cell(Totals())


def _finite(values: Column) -> Column:
    return F.when(F.abs(values) <= LARGEST_VALUE, values).otherwise(0.0)


def tally(frame: DataFrame, settings: Settings) -> Tally:
    response, exposure = _finite(F.col(RESPONSE)), _finite(F.col(EXPOSURE))
    excess = _finite(F.col(UNCAPPED)) - response if UNCAPPED in frame.columns else F.lit(0.0)
    earned = _finite(F.try_divide(exposure, REPORTED)) if REPORTED in frame.columns else exposure
    weight = _finite(F.col(WEIGHT)) if settings.weight else F.lit(1.0)
    totals = [
        *(F.count("*"), F.count_if(response > 0), F.sum(exposure), F.sum(response), F.sum(weight)),
        *(F.count_if(response < 0), F.sum(F.greatest(-response, F.lit(0.0))), F.sum(earned - exposure)),
    ]
    flags = F.col(MISSING), F.col(REPRICED), is_reversal(settings), ~F.col("seen") & F.col(POLICY).isNotNull()
    cells = [F.count_if(excess > 0), F.sum(excess), *map(F.count_if, flags)]
    others = {"example": F.min(POLICY), "weight": F.min(weight)}
    others["rounding"] = F.min(rounding_of(F.lit(0).cast("long"), settings.seed))
    prices = [F.col(prediction_column(model)) for model in range(len(settings.predictions))]
    sizes = [own for m in prices for own in (m, F.try_divide(F.lit(1.0), m), F.try_divide(exposure, weight) * m)]
    others |= {f"size{number}": F.max(own) for number, own in enumerate(sizes)}
    rows = (
        frame.groupBy(STATUS, SET, LATEST)
        .agg(*totals, *cells, *(own.alias(name) for name, own in others.items()))
        .collect()
    )
    rows.sort(key=lambda row: tuple(key or 0 for key in row[:3]))
    found = [(row, Cell(Totals(*row[3 : 3 + len(totals)]), *row[3 + len(totals) : -len(others)])) for row in rows]
    known = sorted((row for row in rows if row["example"] is not None), key=lambda row: -row["example"])
    return Tally(
        total_of({row[STATUS]: cell} for row, cell in found) or {},
        {(row[SET], row[LATEST]): cell.totals for row, cell in found if row[STATUS] == USABLE},
        {row[STATUS]: row["example"] for row in known},
        min((row["weight"] for row in rows if row[STATUS] == USABLE), default=math.inf),
        rows[0]["rounding"] if rows else 0.0,
        tuple(
            max((row[f"size{n}"] or 0 for row in rows if row[STATUS] == USABLE), default=0)
            for n in range(len(sizes))
        ),
    )
