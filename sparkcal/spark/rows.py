"""The usable rows of a book, and the three ways in which a review scans them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from sparkcal.core.arrays import Sum, total_of
from sparkcal.core.settings import TEST
from sparkcal.spark.batch import Batch, compact, in_batches, join_tables
from sparkcal.spark.keyed import Tables, Tabulate, merge_buckets, sum_by_table

EVERY_SET = range(TEST + 1)
Extension = Callable[[Batch], Batch]  # changes or adds columns, as rebasing does


@dataclass(frozen=True)
class Rows:
    """The usable rows of a book, wherever they are: `MemoryRows` on the driver, or `SparkRows`."""

    size: int
    extensions: tuple[Extension, ...]

    @property
    def most_knots(self) -> int:
        """The most knots that the lookups of all models may have together."""
        return 20_000_000

    @property
    def is_cached(self) -> bool:
        """Whether Spark keeps the rows packed for Python, once they have been handed over."""
        return False

    def extended(self, extend: Extension) -> Self:
        """The same rows, with each batch passed through `extend` first."""
        return replace(self, extensions=(*self.extensions, extend))

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        """Summarises each batch, and merges the summaries. A policy's rows are neighbours in one batch."""
        raise NotImplementedError

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        """Adds up, key by key, the numbered tables that `tabulate` makes of each batch.

        `caps` limits the size of some tables. Of those, only the keys with the most rows come back.
        """
        raise NotImplementedError

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        """Brings the rows that `choose` keeps to the driver. `rows` says about how many that will be.

        The SQL `condition` only saves work, so rows that fail it may come too.
        """
        raise NotImplementedError


def extend(batches: Iterable[Batch], sets: range, extensions: Sequence[Extension]) -> Iterator[Batch]:
    """Keeps each batch's rows in the given sets, and passes them through the extensions. Skips empty batches."""
    for batch in batches:
        rows = batch.where((batch.set >= sets.start) & (batch.set < sets.stop))
        if not len(rows):
            continue
        for extension in extensions:
            rows = extension(rows)
        yield rows


@dataclass(frozen=True)
class MemoryRows(Rows):
    """The rows of a small book, held on the driver."""

    batches: Sequence[Batch]

    @classmethod
    def of(cls, table: pa.Table) -> "MemoryRows":
        """Cuts a table into batches. A policy's rows must be neighbours."""
        return cls(len(table), (), list(map(Batch, in_batches(table))))

    def _in(self, sets: range) -> Iterator[Batch]:
        return extend(self.batches, sets, self.extensions)

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        return total_of(map(summarise, self._in(sets)))

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        return merge_buckets([sum_by_table(map(tabulate, self._in(sets)))], caps or {})

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        batches = self._in(EVERY_SET)
        if choose:
            batches = map(choose, batches)
        return Batch(compact(join_tables(batch.table for batch in batches)))
