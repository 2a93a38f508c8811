"""The periods of a book, and each model's level in them."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.arrays import Flags, Floats, Integers, divide
from sparkcal.engine.batch import LEVEL_GROUP, Batch
from sparkcal.engine.keyed import Keyed
from sparkcal.engine.rows import Rows
from sparkcal.errors import InputError
from sparkcal.measures.ranking import gini
from sparkcal.portfolio.profile import Profile, Totals
from sparkcal.reading.periods import in_order
from sparkcal.settings import MAX_PERIODS, Settings

_PERIOD_SLOTS = 128
_PRICE_SHIFT, _PRICE_SLOTS = 44, 2**20  # 256 prices to a doubling, for the Gini index


@dataclass(frozen=True)
class _Labels:
    totals: dict[str, Totals]

    def __add__(self, other: "_Labels") -> "_Labels":
        names = sorted(self.totals | other.totals)[: MAX_PERIODS + 1]
        return _Labels({n: self.totals.get(n, Totals()) + other.totals.get(n, Totals()) for n in names})


def _count_labels(rows: Batch, column: int) -> _Labels:
    labels, counts = rows.by_value(column, np.ones(len(rows)))
    with_claim = rows.by_value(column, (rows.response > 0).astype(float))
    claims = dict(zip(with_claim[0].to_pylist(), with_claim[1], strict=True))
    found = zip(labels[: MAX_PERIODS + 1].to_pylist(), counts, strict=False)
    return _Labels({label: Totals(int(count), int(claims.get(label, 0))) for label, count in found})


@dataclass(frozen=True)
class Timeline:
    """A cell is a period or, with `rebase_by` or `shocks_by`, one group in a period."""

    settings: Settings
    labels: tuple[str, ...]
    totals: tuple[Totals, ...]  # only the numbers of rows
    cell_keys: Floats
    levels: tuple[Floats, ...] = ()  # actual over expected, by model and cell; 0 in a cell without claims
    ginis: tuple[list[float | None], ...] = ()  # by model and period
    cell_sums: tuple[Keyed, ...] = ()  # by model

    def period(self, rows: Batch) -> Integers:
        def position(labels: pa.ChunkedArray) -> Integers:
            known = pc.index_in(labels, value_set=pa.array(self.labels, pa.string()))
            return known.fill_null(0).to_numpy().astype(np.intp)

        return rows.per_value(self.settings.time_slot, position)

    def _keys(self, rows: Batch) -> Floats:
        groups = rows.optional(LEVEL_GROUP)
        return self.period(rows).astype(float) + (0.0 if groups is None else groups - groups % _PERIOD_SLOTS)

    def cell(self, rows: Batch) -> Integers:
        return np.minimum(np.searchsorted(self.cell_keys, self._keys(rows)), len(self.cell_keys) - 1)

    @property
    def cell_periods(self) -> Floats:
        return self.cell_keys % _PERIOD_SLOTS

    def judged(self, rows: Batch) -> Flags:
        return rows.set >= self.settings.first_judged_set()

    def levelled(self, rows: Batch, model: int, cell: Integers) -> tuple[Floats, Flags]:
        """The prediction with its level set right, and where there were claims to set it by."""
        level = self.levels[model][cell]
        return self.settings.response_family.scaled(rows.prediction(model), level + (level == 0)), level > 0

    def _tabulate(self, rows: Batch) -> dict[int, Keyed]:
        judged, keys, period, tables = self.judged(rows), self._keys(rows), self.period(rows), {}
        for model in range(len(self.settings.predictions)):
            expected = rows.exposure * rows.prediction(model)
            sums = {"actual": rows.response, "expected": expected}
            tables[2 * model] = Keyed(keys, sums | {f"judged_{n}": values * judged for n, values in sums.items()})
            price = period * _PRICE_SLOTS + (rows.prediction(model).view(np.int64) >> _PRICE_SHIFT)
            by_price = {"exposure": rows.exposure[judged], "actual": rows.response[judged]}
            tables[2 * model + 1] = Keyed(price[judged].astype(float), by_price)
        return tables

    def _ginis(self, prices: Keyed) -> list[float | None]:
        periods = (prices.take(np.flatnonzero(prices.keys // _PRICE_SLOTS == n)) for n in range(len(self.labels)))
        return [gini(own["exposure"], own["actual"]) if own["actual"].sum() > 0 else None for own in periods]

    @classmethod
    def of(cls, rows: Rows, profile: Profile, settings: Settings) -> "Timeline":
        column, models = settings.time_slot, range(len(settings.predictions))
        found = rows.sum(lambda batch: _count_labels(batch, column)) or _Labels({})
        if len(found.totals) > MAX_PERIODS:
            raise InputError(
                f"{settings.time!r} makes more than {MAX_PERIODS} periods. "
                "Take a longer time_unit, or filter out the oldest periods."
            )
        order, name = profile.orders.get(column, ()), str(settings.time)
        labels = in_order(
            found.totals, order, name, settings.date_order, were_numbers=profile.periods_were_numbers
        )
        timeline = cls(settings, labels, tuple(found.totals[label] for label in labels), np.empty(0))
        tables = rows.sum_by_key(timeline._tabulate)
        return replace(
            timeline,
            cell_keys=tables[0].keys,
            levels=tuple(_levels(tables[2 * model]) for model in models),
            ginis=tuple(timeline._ginis(tables[2 * model + 1]) for model in models),
            cell_sums=tuple(tables[2 * model] for model in models),
        )


def _levels(sums: Keyed) -> Floats:
    """From the judged rows, where a cell has any."""
    judged = divide(sums["judged_actual"], sums["judged_expected"])
    return np.maximum(np.where(sums["judged_expected"] > 0, judged, sums["actual"] / sums["expected"]), 0)
