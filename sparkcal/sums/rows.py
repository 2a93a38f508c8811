"""The two kinds of pass that a review makes over its rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from sparkcal.sums.accumulators import Sums, merge
from sparkcal.sums.batch import Batch, policy_index
from sparkcal.sums.keyed import Keyed, summed_by_table

BATCH_ROWS = 65_536
Tabulate = Callable[[Batch], dict[int, Keyed]]
Layout = Mapping[int, Sequence[str]]  # the columns of each numbered table
Summarise = Callable[[Batch], Sums]


class Rows(Protocol):
    def sum_by_key(self, tabulate: Tabulate, layout: Layout, sets: range) -> dict[int, Keyed]:
        """Adds up the numbered tables of every batch. Each comes back sorted by key."""

    def sum_by_policy(self, summarise: Summarise, sets: range) -> Sums:
        """Merges the sums of every batch. A policy's rows are adjacent and in one batch."""

    def extended(self, extend: Callable[[Batch], Batch]) -> "Rows":
        """The same rows, with each batch passed through `extend` first."""


@dataclass(frozen=True)
class MemoryRows:
    """Rows held in memory, so that a study can run thousands of reviews. A policy's rows are adjacent."""

    rows: Batch

    def _batches(self, sets: range) -> Iterator[Batch]:
        chosen = self.rows.where((self.rows.set >= sets.start) & (self.rows.set < sets.stop))
        index = policy_index(chosen.policy)
        starts = np.arange(0, len(chosen), BATCH_ROWS)
        if index is not None:
            starts = np.unique(np.searchsorted(index, index[starts]))
        for start, stop in zip(starts, [*starts[1:], len(chosen)], strict=False):
            yield Batch(chosen.table.slice(start, stop - start))

    def sum_by_key(self, tabulate: Tabulate, layout: Layout, sets: range) -> dict[int, Keyed]:
        tables = summed_by_table(map(tabulate, self._batches(sets)))
        return {number: tables.get(number, Keyed.empty(names)).sorted() for number, names in layout.items()}

    def sum_by_policy(self, summarise: Summarise, sets: range) -> Sums:
        return reduce(merge, map(summarise, self._batches(sets)), {})

    def extended(self, extend: Callable[[Batch], Batch]) -> "MemoryRows":
        return MemoryRows(extend(self.rows))
