"""The family of groups that a sign-off covers. It is fixed from the features and prices alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Flags, Floats, Integers, divide, sum_by
from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.conditions.clauses import described
from sparkcal.conditions.rounding import between_values
from sparkcal.engine.batch import Batch
from sparkcal.portfolio.profile import Profile
from sparkcal.settings import Settings

_BANDS, _LEVELS, _PAIRED = 10, 30, 12


def _banded(values: pa.ChunkedArray, kind: str, weight: Floats) -> Binning:
    binning = Binning.fit(values, kind, weight, _BANDS, _LEVELS)
    if kind != "number" or binning.whole_numbers:
        return binning
    numbers = np.sort(values.to_numpy())
    return replace(binning, cuts=between_values(binning.cuts, numbers[np.isfinite(numbers)]))


def conditions_of(binning: Binning) -> Flags:
    """One row for each level, or for each range of bands and the missing values. The first row accepts all."""
    return _conditions(binning.size, binning.is_categorical)


@cache
def _conditions(size: int, is_categorical: bool) -> Flags:
    codes = np.arange(size)
    if is_categorical:
        return np.vstack([codes >= 0, np.eye(size, dtype=bool)])
    first, last = (ends[:, None] + 1 for ends in np.triu_indices(size - 1))
    return np.vstack([codes >= 0, codes == MISSING, (first <= codes) & (codes <= last)])


@dataclass(frozen=True)
class GroupFamily:
    """The columns are the described ones, and last the price."""

    names: tuple[str, ...]
    binnings: tuple[Binning, ...]
    paired: tuple[int, ...]

    @classmethod
    def fit(cls, rows: Batch, price: Floats, model: str, profile: Profile, settings: Settings) -> "GroupFamily":
        """Of many columns, those along which the price varies most are paired."""
        binnings, spreads, logs = [], [], np.log(price) - np.average(np.log(price), weights=rows.exposure)
        for index, kind in enumerate(profile.kinds):
            values, exposure = rows.by_value(index, rows.exposure)
            binnings.append(_banded(values, kind, exposure))
            codes = rows.per_value(index, binnings[-1].codes)
            spreads.append(divide(sum_by(codes, rows.exposure * logs) ** 2, sum_by(codes, rows.exposure)).sum())
        paired = sorted(sorted(range(len(spreads)), key=lambda at: -round(spreads[at], 6))[:_PAIRED])
        prices = _banded(pa.chunked_array([price]), "number", rows.exposure)
        return cls((*settings.described, model), (*binnings, prices), (*paired, len(binnings)))

    @property
    def tables(self) -> list[tuple[int, ...]]:
        """The columns whose cells are summed: each pair, and each column that is in no pair."""
        pairs: list[tuple[int, ...]] = list(combinations(self.paired, 2))
        return pairs + [(at,) for at in range(len(self.names)) if at not in self.paired or not pairs]

    def codes(self, rows: Batch, price: Floats) -> list[Integers]:
        *features, prices = self.binnings
        codes = [rows.per_value(index, own.codes) for index, own in enumerate(features)]
        return [own.astype(np.int32) for own in (*codes, prices.number_codes(price))]

    def rule(self, table: Sequence[int], group: int) -> str:
        conditions = [conditions_of(self.binnings[at]) for at in table]
        chosen = np.unravel_index(group, [len(own) for own in conditions])
        parts = [
            described(self.names[at], self.binnings[at], own[n])
            for at, own, n in zip(table, conditions, chosen, strict=True)
            if n
        ]
        return " and ".join(parts) or "all policies"
