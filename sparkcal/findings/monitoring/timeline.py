"""The periods of a book, and each model's level in them."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.book.profile import Profile, Totals
from sparkcal.core.arrays import Flags, Floats, Integers, divide
from sparkcal.core.errors import InputError
from sparkcal.core.periods import in_order
from sparkcal.core.settings import MAX_PERIODS, Settings
from sparkcal.findings.fit.ranking import gini
from sparkcal.spark.batch import LEVEL_GROUP, Batch
from sparkcal.spark.keyed import KeyedSums
from sparkcal.spark.rows import Rows

_PERIOD_SLOTS = 128  # a cell's key is the hash of its group, with the period in place of the lowest seven bits
_PRICE_SHIFT, _PRICE_SLOTS = 44, 2**20  # 256 prices to a doubling, for the Gini index


@dataclass(frozen=True)
class _LabelCounts:
    """The rows and the rows with a claim, by period label. It keeps one label too many, to show an excess."""

    totals: dict[str, Totals]

    def __add__(self, other: "_LabelCounts") -> "_LabelCounts":
        labels = sorted(self.totals | other.totals)[: MAX_PERIODS + 1]
        return _LabelCounts(
            {label: self.totals.get(label, Totals()) + other.totals.get(label, Totals()) for label in labels}
        )


def _count_labels(rows: Batch, column: int) -> _LabelCounts:
    labels, row_counts = rows.by_value(column, np.ones(len(rows)))
    claim_labels, claim_counts = rows.by_value(column, (rows.response > 0).astype(float))
    claim_rows = dict(zip(claim_labels.to_pylist(), claim_counts, strict=True))
    totals = {}
    for label, row_count in zip(labels[: MAX_PERIODS + 1].to_pylist(), row_counts, strict=False):
        totals[label] = Totals(int(row_count), int(claim_rows.get(label, 0)))
    return _LabelCounts(totals)


def _cell_table(model: int) -> int:
    """The number, within the scan, of a model's table of sums by cell."""
    return 2 * model


def _price_table(model: int) -> int:
    """The number, within the scan, of a model's table of sums by period and price."""
    return 2 * model + 1


def _levels(cell_sums: KeyedSums) -> Floats:
    """Each cell's actual/expected: on its judged rows if it has any, and else on all of its rows."""
    on_judged = divide(cell_sums["judged_actual"], cell_sums["judged_expected"])
    on_all = cell_sums["actual"] / cell_sums["expected"]
    return np.maximum(np.where(cell_sums["judged_expected"] > 0, on_judged, on_all), 0)


@dataclass(frozen=True)
class Timeline:
    """The periods in order, and each model's level in each cell.

    A cell is a period or, with `rebase_by` or `shocks_by`, one group in a period.
    """

    settings: Settings
    labels: tuple[str, ...]
    totals: tuple[Totals, ...]  # by period; only the numbers of rows are filled in
    cell_keys: Floats  # in rising order
    levels: tuple[Floats, ...] = ()  # actual over expected, by model and cell; 0 in a cell without claims
    ginis: tuple[list[float | None], ...] = ()  # by model and period
    cell_sums: tuple[KeyedSums, ...] = ()  # by model

    def period(self, rows: Batch) -> Integers:
        """The number of each row's period, counted from zero."""

        def position(labels: pa.ChunkedArray) -> Integers:
            known = pc.index_in(labels, value_set=pa.array(self.labels, pa.string()))
            return known.fill_null(0).to_numpy().astype(np.intp)

        return rows.per_value(self.settings.time_slot, position)

    def _keys(self, rows: Batch) -> Floats:
        """The key of each row's cell."""
        period, groups = self.period(rows).astype(float), rows.optional(LEVEL_GROUP)
        if groups is None:
            return period
        return period + (groups - groups % _PERIOD_SLOTS)

    def cell(self, rows: Batch) -> Integers:
        """The position of each row's cell in `cell_keys`."""
        return np.minimum(np.searchsorted(self.cell_keys, self._keys(rows)), len(self.cell_keys) - 1)

    @property
    def cell_periods(self) -> Floats:
        """The number of each cell's period."""
        return self.cell_keys % _PERIOD_SLOTS

    def is_judged(self, rows: Batch) -> Flags:
        return rows.set >= self.settings.first_judged_set()

    def set_level(self, rows: Batch, model: int, cell: Integers) -> tuple[Floats, Flags]:
        """The prediction with its level set right in each cell, and which rows' cells had claims to set it by."""
        level = self.levels[model][cell]
        factor = np.where(level == 0, 1.0, level)
        return self.settings.response_family.scaled(rows.prediction(model), factor), level > 0

    def _tabulate(self, rows: Batch) -> dict[int, KeyedSums]:
        """Two tables for each model: the sums by cell, and the judged rows' sums by period and price."""
        judged, keys, period = self.is_judged(rows), self._keys(rows), self.period(rows)
        tables = {}
        for model in range(len(self.settings.predictions)):
            expected = rows.exposure * rows.prediction(model)
            by_cell = {
                "actual": rows.response,
                "expected": expected,
                "judged_actual": rows.response * judged,
                "judged_expected": expected * judged,
            }
            tables[_cell_table(model)] = KeyedSums(keys, by_cell)
            price_key = period * _PRICE_SLOTS + (rows.prediction(model).view(np.int64) >> _PRICE_SHIFT)
            by_price = {"exposure": rows.exposure[judged], "actual": rows.response[judged]}
            tables[_price_table(model)] = KeyedSums(price_key[judged].astype(float), by_price)
        return tables

    def _ginis(self, price_sums: KeyedSums) -> list[float | None]:
        """The Gini index of each period, or None for a period without claims."""
        ginis = []
        for period in range(len(self.labels)):
            sums = price_sums.take(np.flatnonzero(price_sums.keys // _PRICE_SLOTS == period))
            ginis.append(gini(sums["exposure"], sums["actual"]) if sums["actual"].sum() > 0 else None)
        return ginis

    @classmethod
    def of(cls, rows: Rows, profile: Profile, settings: Settings) -> "Timeline":
        """Finds the periods in one scan, and the levels in a second."""
        column = settings.time_slot
        counts = rows.sum(lambda batch: _count_labels(batch, column)) or _LabelCounts({})
        if len(counts.totals) > MAX_PERIODS:
            raise InputError(
                f"{settings.time!r} makes more than {MAX_PERIODS} periods. "
                "Take a longer time_unit, or filter out the oldest periods."
            )
        order, name = profile.orders.get(column, ()), str(settings.time)
        labels = in_order(
            counts.totals, order, name, settings.date_order, were_numbers=profile.periods_were_numbers
        )
        timeline = cls(settings, labels, tuple(counts.totals[label] for label in labels), np.empty(0))

        tables = rows.sum_by_key(timeline._tabulate)
        models = range(len(settings.predictions))
        cell_sums = tuple(tables[_cell_table(model)] for model in models)
        return replace(
            timeline,
            cell_keys=cell_sums[0].keys,  # the same for every model
            levels=tuple(_levels(sums) for sums in cell_sums),
            ginis=tuple(timeline._ginis(tables[_price_table(model)]) for model in models),
            cell_sums=cell_sums,
        )
