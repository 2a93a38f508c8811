"""The usable rows on Spark. Catalyst filters and shuffles them, and Python scores and summarises."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from sparkcal.arrays import Sum, in_lots
from sparkcal.engine.batch import POLICY, Batch, compact, joined, whole_policies
from sparkcal.engine.caching import keep
from sparkcal.engine.keyed import Keyed, Tables, Tabulate, finished, summed_by_table
from sparkcal.engine.rows import EVERY_SET, Extension, Rows, extend
from sparkcal.engine.tasks import mapped, summed_over
from sparkcal.engine.transport import (
    Batches,
    as_batch,
    by_group,
    collect_blobs,
    collect_directly,
    distribute_table,
    from_pieces,
    gathered,
    in_pieces,
    packed,
    unpacked,
)
from sparkcal.platforms import is_connect

_TASK_ROWS = 250_000  # at least, since each task costs time and gives a state
_FEW_TASKS = 64
_CELLS_BEFORE_SUMMING = 8_000_000
_BUCKET_KEYS = 2_000_000
_ROWS_IN_A_QUERY = 100_000
_PLAIN_CELLS = 20_000_000  # more reach the driver packed


@dataclass(frozen=True)
class _Reader:
    """From what Spark hands over to batches of whole policies."""

    is_packed: bool = False
    repeats_policies: bool = False
    sets: range = EVERY_SET
    extensions: Sequence[Extension] = ()

    def __call__(self, batches: Batches) -> Iterator[Batch]:
        tables = from_pieces(batches) if self.is_packed else gathered(batches)
        if not self.is_packed:
            tables = map(compact, whole_policies(tables) if self.repeats_policies else tables)
        return extend(map(Batch, tables), self.sets, self.extensions)


def _packed_keys(number: int, table: Keyed) -> bytes:
    return packed(pa.table({str(number): table.keys, **table.columns}))


def _unpacked_keys(blob: bytes) -> Tables:
    table = unpacked(blob)
    (number, keys), *columns = ((name, table[name].to_numpy()) for name in table.column_names)
    return {int(number): Keyed(keys, dict(columns))}


def _cells(tables: Tables) -> int:
    return sum(len(table.keys) * (len(table.columns) + 1) for table in tables.values())


def _collect_packed(frame: DataFrame, read: Callable[[Batches], Iterable[pa.Table]]) -> list[pa.Table]:
    with mapped(frame, lambda batches: (as_batch(packed(compact(own))) for own in read(batches))) as blobs:
        return list(map(unpacked, collect_blobs(blobs)))


def collect(frame: DataFrame, rows: int) -> pa.Table:
    """Of about so many `rows`, and at least one."""
    tables = collect_directly(frame) if rows * len(frame.columns) <= _PLAIN_CELLS else None
    return joined(tables or _collect_packed(frame, gathered))


@dataclass(frozen=True)
class SparkRows(Rows):
    frame: DataFrame
    scanned: DataFrame  # the same rows for Python, packed if they may be cached
    reader: _Reader
    models: int

    @classmethod
    def of(
        cls, frame: DataFrame, size: int, repeats_policies: bool, models: int, cleanup: ExitStack
    ) -> "SparkRows":
        """To hand rows to Python costs four times as much as to read them back packed, so they cross once."""
        tasks, read = max(size * models // _TASK_ROWS, 2), _Reader(repeats_policies=repeats_policies)
        rows = frame.repartition(max(tasks // 4, 2), POLICY) if repeats_policies else frame.coalesce(tasks)
        ordered = rows.sortWithinPartitions(POLICY) if repeats_policies else rows
        pieces = ordered.mapInArrow(
            lambda batches: (in_pieces(own.table) for own in read(batches)), "piece binary"
        )
        if keep(pieces, cleanup, StorageLevel.DISK_ONLY):
            return cls(size, (), frame, pieces, _Reader(is_packed=True), models)
        return cls(size, (), frame, rows, read, models)

    @property
    def most_knots(self) -> int:
        """Without a broadcast, every task gets its own copy."""
        return 4_000_000 if is_connect(self.frame) else super().most_knots

    def _read(self, sets: range = EVERY_SET) -> _Reader:
        return replace(self.reader, sets=sets, extensions=self.extensions)

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        read, are_few = self._read(sets), self.size * self.models <= _FEW_TASKS * _TASK_ROWS
        order = POLICY if read.repeats_policies else None
        return summed_over(
            self.scanned, lambda own: map(summarise, read(own)), sort_by=order, has_few_partitions=are_few
        )

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        """Spark shuffles sums in buckets of keys. docs/performance.md sets this beside a plain groupBy."""
        read, most = replace(self._read(sets), repeats_policies=False), dict(caps or {})
        buckets = max(min(self.size * self.models // _BUCKET_KEYS, 1_024), self.size // (5 * _BUCKET_KEYS), 2)

        def scatter(batches: Batches) -> Batches:
            for lot in in_lots(map(tabulate, read(batches)), _cells, _CELLS_BEFORE_SUMMING):
                for number, table in summed_by_table(lot).items():
                    yield from (as_batch(_packed_keys(number, own), at) for at, own in table.in_buckets(buckets))

        def merge(blobs: Sequence[bytes]) -> Iterator[bytes]:
            for number, table in summed_by_table(map(_unpacked_keys, blobs)).items():
                share = most.get(number, np.inf) / buckets  # chance may give a bucket more than that
                yield _packed_keys(number, table.heaviest(share + 6 * share**0.5 + 100))

        with mapped(self.scanned, scatter) as pieces:
            return finished(map(_unpacked_keys, collect_blobs(by_group(pieces, merge))), most)

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        if choose is None:
            return Batch(compact(collect(self.frame.where(condition), rows or self.size)))
        read = replace(self._read(), repeats_policies=False)
        return Batch(
            compact(
                joined(_collect_packed(self.scanned, lambda own: (joined([choose(b).table]) for b in read(own))))
            )
        )


def as_frame(
    spark: SparkSession, rows: Rows, encode: Callable[[Batch], pa.Table], schema: str
) -> AbstractContextManager[DataFrame]:
    """`encode` gives plain numbers."""
    if isinstance(rows, SparkRows):
        read = replace(rows._read(), repeats_policies=False)
        return mapped(
            rows.scanned, lambda own: (b for t in map(encode, read(own)) for b in t.to_batches()), schema
        )
    table = encode(rows.gather())
    if len(table) <= _ROWS_IN_A_QUERY and spark.conf.get("spark.sql.execution.arrow.pyspark.enabled") == "true":
        return nullcontext(spark.createDataFrame(table.to_pandas(), schema))  # starts no Python worker
    return nullcontext(distribute_table(spark, table))
