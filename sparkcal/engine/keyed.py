"""Tables of sums by a numeric key, such as the prediction."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkcal.arrays import Floats, Integers, numbered, sum_by, uniform
from sparkcal.engine.batch import Batch


@dataclass(frozen=True)
class Keyed:
    """Rows of values under keys. Keys may repeat until the table is `summed`."""

    keys: Floats
    columns: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def take(self, rows: Integers) -> "Keyed":
        return Keyed(self.keys[rows], {name: values[rows] for name, values in self.columns.items()})

    def sorted(self) -> "Keyed":
        return self.take(np.argsort(self.keys))

    def heaviest_rows(self, most: int) -> Integers:
        """Of the keys with the most `rows`. Their hashes settle ties."""
        return np.argpartition(-self["rows"] - uniform(self.keys.view(np.int64), 2), most)[:most]

    def heaviest(self, most: float) -> "Keyed":
        return self if len(self.keys) <= most else self.take(self.heaviest_rows(int(most)))

    def in_buckets(self, buckets: int) -> Iterator[tuple[int, "Keyed"]]:
        bucket = (buckets * uniform(self.keys.view(np.int64), 1)).astype(np.min_scalar_type(buckets))
        parts = np.split(np.argsort(bucket, kind="stable"), np.cumsum(np.bincount(bucket, minlength=buckets))[:-1])
        return ((number, self.take(own)) for number, own in enumerate(parts) if len(own) or not number)


Tables = dict[int, Keyed]
Tabulate = Callable[[Batch], Tables]


def _by_table(pieces: Iterable[Tables]) -> Iterator[tuple[int, Keyed]]:
    gathered: dict[int, list[Keyed]] = {}
    for piece in pieces:
        for number, table in piece.items():
            gathered.setdefault(number, []).append(table)
    while gathered:
        number, tables = gathered.popitem()
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0].columns}
        keys = np.concatenate([table.keys for table in tables])
        del tables
        pa.default_memory_pool().release_unused()
        yield number, Keyed(keys, columns)


def summed_by_table(pieces: Iterable[Tables]) -> Tables:
    """One row for each key, in no set order."""
    sums = {}
    for number, table in _by_table(pieces):
        keys, group = numbered(table.keys)
        sums[number] = Keyed(keys, {name: sum_by(group, own, len(keys)) for name, own in table.columns.items()})
    return sums


def finished(pieces: Iterable[Tables], caps: Mapping[int, int]) -> Tables:
    """From pieces that share no key: each table within its cap, and sorted."""
    return {number: table.heaviest(caps.get(number, np.inf)).sorted() for number, table in _by_table(pieces)}
