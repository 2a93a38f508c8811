"""Runs Python over a frame's partitions. Large work, such as a lookup, is broadcast or joined."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa
from pyspark import TaskContext, cloudpickle
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.core.arrays import Sum, total_of
from sparkcal.core.platforms import is_connect
from sparkcal.spark.transport import (
    BLOB_BYTES,
    BLOBS,
    Batches,
    Blob,
    as_batch,
    by_group,
    collect_blobs,
    distribute_blobs,
)

Work = Callable[[Batches], Batches]
_SMALL_BYTES = 1_000_000  # work up to this size travels inside each task
_STATES_IN_A_MERGE = 16
_STATES_FOR_THE_DRIVER = 64
_OFFSET_BYTES = 8  # each piece of joined work starts with its offset, by which the pieces sort


@dataclass(frozen=True)
class _Pickled:
    """Pickled bytes that load as the object itself, which each worker then keeps."""

    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.content,)


def _joined_to(frame: DataFrame, content: bytes) -> tuple[DataFrame, int]:
    """Adds rows to each partition that hold the content in pieces. Returns the frame and the number of pieces.

    Each partition's first row is doubled, and the copy is joined to all the pieces.
    """
    starts = range(0, len(content), BLOB_BYTES)
    pieces = (Blob(1, start.to_bytes(_OFFSET_BYTES) + content[start : start + BLOB_BYTES]) for start in starts)
    is_first_of_partition = F.monotonically_increasing_id() % 2**33 == 0
    copies = F.when(F.col("group"), F.array(F.lit(1), F.lit(0))).otherwise(F.array(F.lit(0)))
    marked = frame.withColumn("group", is_first_of_partition).withColumn("group", F.explode(copies))
    table = F.broadcast(distribute_blobs(frame.sparkSession, pieces))
    return marked.join(table, "group", "left").drop("group"), len(starts)


def _with_joined_work(batches: Batches, piece_count: int) -> Batches:
    """Rebuilds the work from the pieces that `_joined_to` added, and runs it over the partition's own rows."""
    stream = iter(batches)
    first_rows, pieces = [], []
    for batch in stream:
        pieces += batch["blob"].drop_null().to_pylist()
        first_rows += pa.Table.from_batches([batch]).filter(batch["blob"].is_null()).to_batches()
        if len(pieces) == piece_count:
            break
    if not pieces:
        return []
    pieces.sort()
    work = pickle.loads(b"".join(memoryview(piece)[_OFFSET_BYTES:] for piece in pieces))
    del pieces
    # The column of pieces is the last.
    return work(batch.select(batch.schema.names[:-1]) for batch in chain(first_rows, stream))


@contextmanager
def map_partitions(
    frame: DataFrame, work: Work, schema: str = BLOBS, sort_by: str | None = None
) -> Iterator[DataFrame]:
    """Maps `work` over the frame's partitions. The new frame may be used only within the block.

    With `sort_by`, each partition reaches `work` sorted by that column.
    """

    def in_order(rows: DataFrame, *first: Any) -> DataFrame:
        return rows.sortWithinPartitions(*first, sort_by) if sort_by else rows

    content = cloudpickle.dumps(work, pickle.HIGHEST_PROTOCOL)  # type: ignore[attr-defined, no-untyped-call]
    with ExitStack() as cleanup:
        if len(content) <= _SMALL_BYTES:
            output = in_order(frame).mapInArrow(work, schema)
        elif is_connect(frame):
            joined, count = _joined_to(frame, content)
            output = in_order(joined, F.col("blob").isNull()).mapInArrow(
                lambda batches: _with_joined_work(batches, count), schema
            )
        else:
            shared: Any = frame.sparkSession.sparkContext.broadcast(_Pickled(content))
            cleanup.callback(shared.destroy)
            output = in_order(frame).mapInArrow(lambda batches: shared.value(batches), schema)
        del content
        yield output


def _merge_widths(partitions: int) -> list[int]:
    """The number of groups at each level of a tree that merges so many states, until the driver can take them."""
    widths = [partitions]
    while widths[-1] > _STATES_FOR_THE_DRIVER:
        widths.append(math.ceil(widths[-1] / _STATES_IN_A_MERGE))
    return widths[1:]


def sum_partitions(
    frame: DataFrame,
    summarise: Callable[[Batches], Iterable[Sum]],
    *,
    sort_by: str | None = None,
    partitions: int = 256,
) -> Sum | None:
    """Summarises each partition, and merges the summaries in a tree.

    If the frame has at most so many `partitions`, what a task or the driver holds at once does not grow with them.
    The default suits small summaries.
    """

    def work(batches: Batches) -> Batches:
        task = TaskContext.get()
        yield as_batch(pickle.dumps(total_of(summarise(batches))), task.partitionId() if task else 0)

    def merge(blobs: Sequence[bytes]) -> list[bytes]:
        return [pickle.dumps(total_of(map(pickle.loads, blobs)))]

    with map_partitions(frame, work, sort_by=sort_by) as states:
        for width in _merge_widths(partitions):
            states = by_group(states.withColumn("group", F.col("group") % width), merge)
        return total_of(map(pickle.loads, collect_blobs(states)))
