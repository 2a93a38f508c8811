"""Moves Arrow tables between the driver and Spark, whatever the session's Arrow settings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparkcal.arrays import BATCH_ROWS, in_lots

Batches = Iterable[pa.RecordBatch]
BLOBS = "group long, blob binary"
BLOB_BYTES = 4_000_000
_PIECE_BYTES = 4_096
# A task may hold 128 MiB. Spark Connect uploads a table of over 64 MiB apart, and puts a smaller one in the query.
_TABLE_BYTES = 80_000_000


def packed(table: pa.Table) -> bytes:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unpacked(blob: bytes) -> pa.Table:
    return pa.ipc.open_stream(blob).read_all()


def as_batch(blob: bytes, group: int = 0) -> pa.RecordBatch:
    """A row of the schema `BLOBS`."""
    return pa.RecordBatch.from_arrays(
        [pa.array([group], pa.int64()), pa.array([blob], pa.binary())], ["group", "blob"]
    )


def in_pieces(table: pa.Table) -> pa.RecordBatch:
    """Spark sends Python 10,000 rows at a time whatever their size, so they are small. Only the last is short."""
    content = pa.py_buffer(packed(table))
    starts = np.append(np.arange(0, content.size + 1, _PIECE_BYTES), content.size).astype(np.int32)
    pieces = pa.Array.from_buffers(pa.binary(), len(starts) - 1, [None, pa.py_buffer(starts), content])
    return pa.RecordBatch.from_arrays([pieces], ["piece"])


def from_pieces(batches: Batches) -> Iterator[pa.Table]:
    waiting = []
    for piece in (own for batch in batches for own in batch["piece"].to_numpy(zero_copy_only=False)):
        waiting.append(piece)
        if len(piece) < _PIECE_BYTES:
            yield unpacked(b"".join(waiting))
            waiting = []


def gathered(batches: Batches) -> Iterator[pa.Table]:
    """Spark's small batches, joined to a size at which NumPy is efficient."""
    return (pa.Table.from_batches(lot).combine_chunks() for lot in in_lots(batches, len, BATCH_ROWS))


def distribute_blobs(spark: SparkSession, blobs: Iterable[tuple[int, bytes]]) -> DataFrame:
    lots = list(in_lots(blobs, lambda row: len(row[1]), _TABLE_BYTES)) or [[]]
    return reduce(lambda left, right: left.union(right), (spark.createDataFrame(lot, BLOBS) for lot in lots))


def distribute_table(spark: SparkSession, table: pa.Table) -> DataFrame:
    names, step = table.column_names, max(min(BLOB_BYTES * len(table) // (table.nbytes + 1), BATCH_ROWS), 1)
    table = table.rename_columns([f"c{index}" for index in range(len(names))])
    blobs = ((0, packed(table.slice(start, step))) for start in range(0, len(table), step))

    def unpack(batches: Batches) -> Iterator[pa.RecordBatch]:
        return (
            own for batch in batches for blob in batch["blob"] for own in unpacked(blob.as_buffer()).to_batches()
        )

    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    return distribute_blobs(spark, blobs).mapInArrow(unpack, schema).toDF(*names)


def collect_directly(frame: DataFrame) -> list[pa.Table] | None:
    """Without starting a Python worker. None where this Spark has no way to."""
    if not hasattr(type(frame), "_collect_as_arrow"):
        return None
    batches = frame._collect_as_arrow()
    return [pa.Table.from_batches(batches)] if batches else []


def collect_blobs(frame: DataFrame) -> Iterator[bytes]:
    """Each is let go as the next is taken."""
    rows = frame.select("blob").collect()
    while rows:
        yield rows.pop()[0]


def by_group(frame: DataFrame, merge: Callable[[Sequence[bytes]], Iterable[bytes]]) -> DataFrame:
    """Brings together the blobs of each group, one group at a time."""

    def apply(rows):  # type: ignore[no-untyped-def]  # pyspark reads a type hint as a kind of function
        merged = list(merge(list(rows["blob"])))
        return rows.iloc[[0] * len(merged)].assign(blob=merged)

    return frame.groupBy("group").applyInPandas(apply, BLOBS)
