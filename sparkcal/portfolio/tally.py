"""What one pass over the working rows adds up: totals by status and set, and how many prices are distinct."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Flags, Floats, Integers, Summed, numbered, sum_by
from sparkcal.portfolio.batch import EXPOSURE, LEVEL_GROUP, POLICY, RESPONSE, Batch
from sparkcal.portfolio.census import FLAGS, WAS_MISSING, WAS_REPRICED
from sparkcal.portfolio.checks import LARGEST_VALUE
from sparkcal.portfolio.distinct_prices import Values
from sparkcal.portfolio.netting import STATUS, USABLE
from sparkcal.portfolio.profile import Totals
from sparkcal.portfolio.working import UNCAPPED


@dataclass(frozen=True)
class Least:
    value: float

    def __add__(self, other: "Least") -> "Least":
        return Least(min(self.value, other.value))


@dataclass(frozen=True)
class Cell(Summed):
    totals: Totals
    capped_rows: int
    capped_amount: float
    missing: int
    repriced: int


@dataclass(frozen=True)
class Tally(Summed):
    cells: dict[tuple[int, int, int], Cell]  # by status, set and latest set
    examples: dict[int, Least]  # the hash of a policy, for each status of broken rules
    least_weight: Least
    prices: tuple[Values, ...]
    level_groups: Values | None


def _finite(values: Floats) -> Floats:
    return np.where(np.abs(values) <= LARGEST_VALUE, values, 0.0)


def cells_of(rows: Batch) -> dict[tuple[int, int, int], Cell]:
    def column(name: str) -> Integers:
        return rows.table[name].to_numpy() if name in rows.table.column_names else np.zeros(len(rows), np.int8)

    keys, cell = numbered(column(STATUS).astype(np.int64) * 16 + rows.set * 4 + rows.latest)
    response = _finite(rows[RESPONSE])
    excess = np.zeros(len(rows)) if rows.optional(UNCAPPED) is None else _finite(rows[UNCAPPED]) - response

    def sums(values: Floats) -> list[float]:
        return sum_by(cell, values).tolist()

    def counts(among: Integers | Flags) -> list[int]:
        return np.bincount(cell[among != 0], minlength=len(keys)).tolist()

    totals = map(
        Totals,
        np.bincount(cell).tolist(),
        counts(response > 0),
        sums(_finite(rows[EXPOSURE])),
        sums(response),
        sums(_finite(rows.weight)),
        counts(response < 0),
        sums(np.maximum(-response, 0)),
        sums(_finite(rows.earned) - _finite(rows[EXPOSURE])),
    )
    cells = map(
        Cell,
        totals,
        counts(excess > 0),
        sums(excess),
        counts(column(FLAGS) & WAS_MISSING),
        counts(column(FLAGS) & WAS_REPRICED),
    )
    return {(key >> 4, key >> 2 & 3, key & 3): own for key, own in zip(keys.tolist(), cells, strict=True)}


def _examples(rows: Batch, status: Integers) -> dict[int, Least]:
    if not np.any(status > 0):
        return {}
    failed = rows.table.select([STATUS, POLICY]).filter(status > 0).drop_null()
    found = failed.group_by(STATUS, use_threads=False).aggregate([(POLICY, "min")]).to_pylist()
    return {row[STATUS]: Least(row[f"{POLICY}_min"]) for row in found}


def tally(table: pa.Table, models: int) -> Tally:
    rows, status = Batch(table), table[STATUS].to_numpy()
    usable = rows.where(status == USABLE)
    groups = usable.optional(LEVEL_GROUP)
    return Tally(
        cells_of(rows),
        _examples(rows, status),
        Least(float(usable.weight.min(initial=math.inf))),
        tuple(Values.of(usable.prediction(model), groups) for model in range(models)),
        None if groups is None else Values.of(groups),
    )
