"""The usable rows, and the scans that a review makes of them. Their form in memory is here too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from sparkcal.arrays import Sum, total_of
from sparkcal.engine.batch import Batch, compact, in_batches, joined
from sparkcal.engine.keyed import Tables, Tabulate, finished, summed_by_table
from sparkcal.settings import TEST

EVERY_SET = range(TEST + 1)
Extension = Callable[[Batch], Batch]


@dataclass(frozen=True)
class Rows:
    size: int
    extensions: tuple[Extension, ...]

    @property
    def most_knots(self) -> int:
        """That the lookups of all models may have together."""
        return 20_000_000

    def extended(self, extend: Extension) -> Self:
        """The same rows, with each batch passed through `extend` first."""
        return replace(self, extensions=(*self.extensions, extend))

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        """The batches' states, merged. A policy's rows are neighbours in one batch."""
        raise NotImplementedError

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        """Adds up the numbered tables of every batch. Of one in `caps`, the keys with the most rows come back."""
        raise NotImplementedError

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        """Takes about so many `rows` to the driver. The SQL `condition` only saves work: others may come too."""
        raise NotImplementedError


def extend(batches: Iterable[Batch], sets: range, extensions: Sequence[Extension]) -> Iterator[Batch]:
    for batch in filter(len, (own.where((own.set >= sets.start) & (own.set < sets.stop)) for own in batches)):
        for extension in extensions:
            batch = extension(batch)
        yield batch


@dataclass(frozen=True)
class MemoryRows(Rows):
    batches: Sequence[Batch]

    @classmethod
    def of(cls, table: pa.Table) -> "MemoryRows":
        """A policy's rows must be neighbours."""
        return cls(len(table), (), list(map(Batch, in_batches(table))))

    def _in(self, sets: range) -> Iterator[Batch]:
        return extend(self.batches, sets, self.extensions)

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        return total_of(map(summarise, self._in(sets)))

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        return finished([summed_by_table(map(tabulate, self._in(sets)))], caps or {})

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        return Batch(compact(joined((choose(own) if choose else own).table for own in self._in(EVERY_SET))))
