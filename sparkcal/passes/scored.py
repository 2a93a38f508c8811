"""A batch with its feature codes, and the sums by policy and by group that are taken over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparkcal.basics.arrays import Flags, Floats, Integers, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import Rater, feature_codes
from sparkcal.sums.batch import BENCHMARK, Batch, policy_index


@dataclass(frozen=True)
class Scored:
    rows: Batch
    codes: Sequence[Integers]

    @classmethod
    def of(cls, rows: Batch, binnings: Sequence[Binning]) -> "Scored":
        return cls(rows, feature_codes(binnings, rows))

    def where(self, keep: Flags) -> "Scored":
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        return Scored(self.rows.where(keep), [column[positions] for column in self.codes])

    def rates(self, rater: Rater | None, wanted: Flags) -> Floats:
        """Zero for the rows that are not wanted, and without a rater."""
        rates = np.zeros(len(wanted))
        if rater:
            positions = np.flatnonzero(wanted)
            rates[positions] = rater([column[positions] for column in self.codes])
        return rates

    def benchmark(self, rater: Rater | None, wanted: Flags) -> Floats:
        """From the user's column if there is one."""
        supplied = self.rows.optional(BENCHMARK)
        return self.rates(rater, wanted) if supplied is None else supplied * wanted

    @cached_property
    def policy_index(self) -> Integers | None:
        return policy_index(self.rows.policy)

    @property
    def policies(self) -> int:
        return len(self.rows) if self.policy_index is None else int(self.policy_index[-1]) + 1

    def by_policy(self, values: Floats) -> Floats:
        return values if self.policy_index is None else sum_by(self.policy_index, values)


class Grouping:
    """Groups of a batch's rows, and the cells that one policy forms within one group."""

    def __init__(self, scored: Scored, group: Integers, size: int) -> None:
        self._group, self._size = group, size
        self._cells = None
        if scored.policy_index is not None:
            cells = pa.array(scored.policy_index * size + group).dictionary_encode()
            self._cells = cells.indices.to_numpy().astype(np.intp), cells.dictionary.to_numpy() % size
        rows = scored.rows
        self._totals = [
            np.bincount(group, minlength=size),
            self._sum(rows.exposure),
            self._sum(rows.response),
        ]

    def _sum(self, values: Floats) -> Floats:
        return sum_by(self._group, values, self._size)

    def sums(self, expected: Floats, residual: Floats, variance: Floats) -> Floats:
        """One row each for rows, exposure, actual, expected, squared residuals of policies, and variance."""
        if self._cells is None:
            squares = self._sum(residual**2)
        else:
            cell, cell_group = self._cells
            squares = sum_by(cell_group, sum_by(cell, residual) ** 2, self._size)
        return np.stack([*self._totals, self._sum(expected), squares, self._sum(variance)])
