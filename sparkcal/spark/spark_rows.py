"""The usable rows on Spark. Catalyst filters and shuffles them, and Python scores and summarises."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from sparkcal.core.arrays import Sum, gather_in_lots
from sparkcal.core.platforms import is_connect
from sparkcal.spark.batch import POLICY, Batch, compact, join_tables, whole_policies
from sparkcal.spark.caching import carries_driver_data, try_to_cache
from sparkcal.spark.keyed import KeyedSums, Tables, Tabulate, merge_buckets, sum_by_table
from sparkcal.spark.rows import EVERY_SET, Extension, Rows, extend
from sparkcal.spark.tasks import map_partitions, sum_partitions
from sparkcal.spark.transport import (
    MAX_DRIVER_ROWS,
    Batches,
    as_batch,
    by_group,
    collect_blobs,
    collect_directly,
    distribute_table,
    from_pieces,
    in_pieces,
    join_batches,
    pack_table,
    unpack_table,
)

_TASK_ROWS = 250_000  # the fewest rows of a task, since each task costs time and returns a state
_CELLS_BEFORE_SUMMING = 8_000_000
_BUCKET_KEYS = 2_000_000
_MANY_BUCKETS = 1_024  # past so many, buckets grow up to fivefold before there are more
_ROWS_IN_A_QUERY = 100_000
_PLAIN_CELLS = 20_000_000  # a larger sample reaches the driver packed


@dataclass(frozen=True)
class _Reader:
    """Turns what Spark hands over into batches of whole policies."""

    is_packed: bool = False
    repeats_policies: bool = False
    sets: range = EVERY_SET
    extensions: Sequence[Extension] = ()

    def __call__(self, batches: Batches) -> Iterator[Batch]:
        if self.is_packed:
            tables = from_pieces(batches)
        elif self.repeats_policies:
            tables = map(compact, whole_policies(join_batches(batches)))
        else:
            tables = map(compact, join_batches(batches))
        return extend(map(Batch, tables), self.sets, self.extensions)


def _packed_keys(number: int, table: KeyedSums) -> bytes:
    """Packs a table of sums. Its number travels as the name of its column of keys."""
    return pack_table(pa.table({str(number): table.keys, **table.columns}))


def _unpacked_keys(blob: bytes) -> Tables:
    """The one table that `_packed_keys` packed, under its number."""
    table = unpack_table(blob)
    number, *names = table.column_names
    columns = {name: table[name].to_numpy() for name in names}
    return {int(number): KeyedSums(table[number].to_numpy(), columns)}


def _cells(tables: Tables) -> int:
    return sum(len(table.keys) * (len(table.columns) + 1) for table in tables.values())


def _collect_packed(frame: DataFrame, read: Callable[[Batches], Iterable[pa.Table]]) -> list[pa.Table]:
    """Collects the tables that `read` makes of each partition, and compresses them on the way."""

    def pack(batches: Batches) -> Batches:
        return (as_batch(pack_table(compact(table))) for table in read(batches))

    with map_partitions(frame, pack) as blobs:
        return list(map(unpack_table, collect_blobs(blobs)))


def collect(frame: DataFrame, rows: int) -> pa.Table:
    """Collects a frame as one Arrow table. It must have at least one row, and has about `rows`."""
    tables = collect_directly(frame) if rows * len(frame.columns) <= _PLAIN_CELLS else None
    return join_tables(tables or _collect_packed(frame, join_batches))


@dataclass(frozen=True)
class SparkRows(Rows):
    """The rows of a large book, which stay on Spark."""

    frame: DataFrame
    scanned: DataFrame  # the same rows for Python, packed if they may be cached
    reader: _Reader
    models: int
    partitions: int  # at most

    @classmethod
    def of(
        cls, frame: DataFrame, size: int, repeats_policies: bool, models: int, cleanup: ExitStack
    ) -> "SparkRows":
        """Hands a frame's rows to Python once, and caches them packed where the platform allows it.

        To hand rows over costs four times as much as to read them back packed.
        """
        tasks = max(size * models // _TASK_ROWS, 2)
        read = _Reader(repeats_policies=repeats_policies)
        if repeats_policies:
            tasks = max(tasks // 4, 2)
            rows = frame.repartition(tasks, POLICY)
        elif size <= MAX_DRIVER_ROWS and carries_driver_data(frame):
            # Merged partitions would carry all of their data in one task, and pass the limit on its size.
            rows = frame.repartition(tasks, POLICY)
        else:
            rows = frame.coalesce(tasks)
        ordered = rows.sortWithinPartitions(POLICY) if repeats_policies else rows
        pieces = ordered.mapInArrow(
            lambda batches: (in_pieces(batch.table) for batch in read(batches)), "piece binary"
        )
        if try_to_cache(pieces, cleanup, StorageLevel.DISK_ONLY):
            return cls(size, (), frame, pieces, _Reader(is_packed=True), models, tasks)
        return cls(size, (), frame, rows, read, models, tasks)

    @property
    def most_knots(self) -> int:
        """The most knots of all lookups. Spark Connect has no broadcast, so there each task gets its own copy."""
        return 4_000_000 if is_connect(self.frame) else super().most_knots

    @property
    def is_cached(self) -> bool:
        return self.reader.is_packed

    def _read(self, sets: range = EVERY_SET) -> _Reader:
        return replace(self.reader, sets=sets, extensions=self.extensions)

    def sum(self, summarise: Callable[[Batch], Sum], sets: range = EVERY_SET) -> Sum | None:
        read = self._read(sets)
        order = POLICY if read.repeats_policies else None
        return sum_partitions(
            self.scanned, lambda batches: map(summarise, read(batches)), sort_by=order, partitions=self.partitions
        )

    def _bucket_count(self) -> int:
        """The number of buckets in which sums by key are shuffled."""
        small_buckets = min(self.size * self.models // _BUCKET_KEYS, _MANY_BUCKETS)
        return max(small_buckets, self.size // (5 * _BUCKET_KEYS), 2)

    def sum_by_key(
        self, tabulate: Tabulate, sets: range = EVERY_SET, caps: Mapping[int, int] | None = None
    ) -> Tables:
        """Spark shuffles the sums in buckets of keys. docs/performance.md sets this beside a plain groupBy."""
        read = replace(self._read(sets), repeats_policies=False)
        most_keys, bucket_count = dict(caps or {}), self._bucket_count()

        def scatter(batches: Batches) -> Batches:
            for lot in gather_in_lots(map(tabulate, read(batches)), _cells, _CELLS_BEFORE_SUMMING):
                for number, table in sum_by_table(lot).items():
                    for bucket, part in table.in_buckets(bucket_count):
                        # Each table has groups of its own, so that a group does not grow with the models.
                        yield as_batch(_packed_keys(number, part), number * bucket_count + bucket)

        def merge(blobs: Sequence[bytes]) -> Iterator[bytes]:
            for number, table in sum_by_table(map(_unpacked_keys, blobs)).items():
                fair_share = most_keys.get(number, np.inf) / bucket_count
                # By chance, a bucket may hold more than its share of the heaviest keys.
                yield _packed_keys(number, table.heaviest(fair_share + 6 * fair_share**0.5 + 100))

        with map_partitions(self.scanned, scatter) as pieces:
            return merge_buckets(map(_unpacked_keys, collect_blobs(by_group(pieces, merge))), most_keys)

    def gather(self, choose: Extension | None = None, condition: str = "true", rows: int | None = None) -> Batch:
        if choose is None:
            return Batch(compact(collect(self.frame.where(condition), rows or self.size)))
        read = replace(self._read(), repeats_policies=False)

        def chosen(batches: Batches) -> Iterator[pa.Table]:
            return (join_tables([choose(batch).table]) for batch in read(batches))

        return Batch(compact(join_tables(_collect_packed(self.scanned, chosen))))


def as_frame(
    spark: SparkSession, rows: Rows, encode: Callable[[Batch], pa.Table], schema: str
) -> AbstractContextManager[DataFrame]:
    """The encoded rows as a frame, for use in a `with` block. `encode` must give plain numbers."""
    if isinstance(rows, SparkRows):
        read = replace(rows._read(), repeats_policies=False)

        def encoded(batches: Batches) -> Batches:
            for batch in read(batches):
                yield from encode(batch).to_batches()

        return map_partitions(rows.scanned, encoded, schema)
    table = encode(rows.gather())
    if len(table) <= _ROWS_IN_A_QUERY and spark.conf.get("spark.sql.execution.arrow.pyspark.enabled") == "true":
        return nullcontext(spark.createDataFrame(table.to_pandas(), schema))  # starts no Python worker
    return nullcontext(distribute_table(spark, table))
