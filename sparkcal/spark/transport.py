"""Moves Arrow tables between the driver and Spark, whatever the session's Arrow settings."""

import hashlib
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparkcal.core.arrays import BATCH_ROWS, gather_in_lots
from sparkcal.core.platforms import is_connect

Batches = Iterable[pa.RecordBatch]
BLOBS = "group long, blob binary"
BLOB_BYTES = 4_000_000
MAX_DRIVER_ROWS = 20_000_000
_PIECE_BYTES = 4_096
# A task may hold 128 MiB. Spark Connect uploads a table of over 64 MiB apart, and puts a smaller one in the query.
_TABLE_BYTES = 80_000_000
_INLINE_BYTES = 1_000_000


class Blob(NamedTuple):
    """A row of the schema `BLOBS`."""

    group: int
    content: bytes


def pack_table(table: pa.Table) -> bytes:
    """The table as compressed bytes."""
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unpack_table(blob: bytes) -> pa.Table:
    """The table that `pack_table` compressed."""
    return pa.ipc.open_stream(blob).read_all()


def as_batch(blob: bytes, group: int = 0) -> pa.RecordBatch:
    """The blob as an Arrow batch of one row, in the schema `BLOBS`."""
    return pa.RecordBatch.from_arrays(
        [pa.array([group], pa.int64()), pa.array([blob], pa.binary())], ["group", "blob"]
    )


def in_pieces(table: pa.Table) -> pa.RecordBatch:
    """Packs a table, and cuts the bytes into small pieces, one to a row.

    Spark sends Python 10,000 rows at a time whatever their size, so the rows must be small. Only the last piece is
    short, which marks the end of the table.
    """
    content = pa.py_buffer(pack_table(table))
    starts = np.append(np.arange(0, content.size + 1, _PIECE_BYTES), content.size).astype(np.int32)
    pieces = pa.Array.from_buffers(pa.binary(), len(starts) - 1, [None, pa.py_buffer(starts), content])
    return pa.RecordBatch.from_arrays([pieces], ["piece"])


def from_pieces(batches: Batches) -> Iterator[pa.Table]:
    """The tables that `in_pieces` cut up."""
    waiting = []
    for batch in batches:
        for piece in batch["piece"].to_numpy(zero_copy_only=False):
            waiting.append(piece)
            if len(piece) < _PIECE_BYTES:
                yield unpack_table(b"".join(waiting))
                waiting = []


def join_batches(batches: Batches) -> Iterator[pa.Table]:
    """Joins Spark's small batches into tables of a size at which NumPy is efficient."""
    return (pa.Table.from_batches(lot).combine_chunks() for lot in gather_in_lots(batches, len, BATCH_ROWS))


def _blob_lots(blobs: Iterable[Blob]) -> Iterator[list[Blob]]:
    """Gathers blobs into lots that each fit into one task."""
    return gather_in_lots(blobs, lambda blob: len(blob.content), _TABLE_BYTES)


def distribute_blobs(spark: SparkSession, blobs: Iterable[Blob]) -> DataFrame:
    """A frame of the schema `BLOBS`, from the driver's blobs."""
    lots = list(_blob_lots(blobs)) or [[]]
    return reduce(lambda left, right: left.union(right), (spark.createDataFrame(lot, BLOBS) for lot in lots))


def _as_views(spark: SparkSession, blobs: Iterable[Blob], cleanup: ExitStack | None) -> DataFrame:
    """Like `distribute_blobs`, but through temporary views, which `cleanup` drops.

    Spark Connect would repeat a table in every query, once for each use, and a query may have 128 MiB. A view is
    sent once. Without `cleanup` the frame outlives the call, so its view is named by its content, and a second
    call adds no other.
    """
    views = []
    for lot in _blob_lots(blobs):
        if cleanup:
            name = f"sparkcal_{uuid.uuid4().hex}"
            cleanup.callback(spark.catalog.dropTempView, name)
        else:
            name = "sparkcal_" + hashlib.sha256(b"".join(blob.content for blob in lot)).hexdigest()[:32]
        if not spark.catalog.tableExists(name):
            spark.createDataFrame(lot, BLOBS).createOrReplaceTempView(name)
        views.append(spark.table(name))
    return reduce(lambda left, right: left.union(right), views)


def distribute_table(spark: SparkSession, table: pa.Table, cleanup: ExitStack | None = None) -> DataFrame:
    """A frame with the rows of a table on the driver, for use until `cleanup` closes.

    They travel packed, and the executors unpack them.
    """
    names = table.column_names
    rows_in_a_blob = max(min(BLOB_BYTES * len(table) // (table.nbytes + 1), BATCH_ROWS), 1)
    table = table.rename_columns([f"c{index}" for index in range(len(names))])
    blobs = [
        Blob(0, pack_table(table.slice(start, rows_in_a_blob))) for start in range(0, len(table), rows_in_a_blob)
    ]

    def unpack(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for blob in batch["blob"]:
                yield from unpack_table(blob.as_buffer()).to_batches()

    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    needs_views = is_connect(spark) and sum(len(blob.content) for blob in blobs) > _INLINE_BYTES
    sent = _as_views(spark, blobs, cleanup) if needs_views else distribute_blobs(spark, blobs)
    return sent.mapInArrow(unpack, schema).toDF(*names)


def collect_directly(frame: DataFrame) -> list[pa.Table] | None:
    """Collects a frame as Arrow without starting a Python worker. Returns None where this Spark cannot."""
    if not hasattr(type(frame), "_collect_as_arrow"):
        return None
    batches = frame._collect_as_arrow()
    return [pa.Table.from_batches(batches)] if batches else []


def collect_blobs(frame: DataFrame) -> Iterator[bytes]:
    """Collects a frame's blobs. Each is released as the next is taken, to spare memory."""
    rows = frame.select("blob").collect()
    while rows:
        yield rows.pop()["blob"]


def by_group(frame: DataFrame, merge: Callable[[Sequence[bytes]], Iterable[bytes]]) -> DataFrame:
    """Applies `merge` to the blobs of each group, one group at a time."""

    def apply(rows):  # type: ignore[no-untyped-def]  # pyspark reads a type hint as a kind of function
        merged = list(merge(list(rows["blob"])))
        return rows.iloc[[0] * len(merged)].assign(blob=merged)

    return frame.groupBy("group").applyInPandas(apply, BLOBS)
