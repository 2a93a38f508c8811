"""Tables of sums by a numeric key, such as the prediction."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkcal.core.arrays import Floats, Integers, numbered, sum_by, uniform
from sparkcal.spark.batch import Batch


@dataclass(frozen=True)
class KeyedSums:
    """Rows of values, each under a key. A key may repeat until `sum_by_table` has added its rows up."""

    keys: Floats
    columns: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def take(self, rows: Integers) -> "KeyedSums":
        return KeyedSums(self.keys[rows], {name: values[rows] for name, values in self.columns.items()})

    def sorted(self) -> "KeyedSums":
        return self.take(np.argsort(self.keys))

    def heaviest_rows(self, most: int) -> Integers:
        """The positions of the `most` keys that have the most `rows`. Their hashes settle ties."""
        return np.argpartition(-self["rows"] - uniform(self.keys.view(np.int64), 2), most)[:most]

    def heaviest(self, most: float) -> "KeyedSums":
        """The table, cut down to the `most` keys that have the most `rows`."""
        return self if len(self.keys) <= most else self.take(self.heaviest_rows(int(most)))

    def in_buckets(self, buckets: int) -> Iterator[tuple[int, "KeyedSums"]]:
        """Divides the table by a hash of its keys, and yields each bucket's number and rows.

        The first bucket is yielded even if it is empty, so that an empty table is not lost.
        """
        bucket = (buckets * uniform(self.keys.view(np.int64), 1)).astype(np.min_scalar_type(buckets))
        ends = np.cumsum(np.bincount(bucket, minlength=buckets))
        for number, members in enumerate(np.split(np.argsort(bucket, kind="stable"), ends[:-1])):
            if len(members) or number == 0:
                yield number, self.take(members)


Tables = dict[int, KeyedSums]  # by the number that their scan gave them
Tabulate = Callable[[Batch], Tables]


def _by_table(pieces: Iterable[Tables]) -> Iterator[tuple[int, KeyedSums]]:
    """Stacks the pieces of each table. It goes one table at a time, to spare memory."""
    gathered: dict[int, list[KeyedSums]] = {}
    for piece in pieces:
        for number, table in piece.items():
            gathered.setdefault(number, []).append(table)
    while gathered:
        number, tables = gathered.popitem()
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0].columns}
        keys = np.concatenate([table.keys for table in tables])
        del tables
        pa.default_memory_pool().release_unused()
        yield number, KeyedSums(keys, columns)


def sum_by_table(pieces: Iterable[Tables]) -> Tables:
    """Adds up the pieces of each table, to one row for each key, in no set order."""
    sums = {}
    for number, table in _by_table(pieces):
        keys, group = numbered(table.keys)
        columns = {name: sum_by(group, values, len(keys)) for name, values in table.columns.items()}
        sums[number] = KeyedSums(keys, columns)
    return sums


def merge_buckets(pieces: Iterable[Tables], caps: Mapping[int, int]) -> Tables:
    """Joins pieces that share no key, cuts each table down to its cap, and sorts it."""
    return {number: table.heaviest(caps.get(number, np.inf)).sorted() for number, table in _by_table(pieces)}
