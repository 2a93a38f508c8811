"""Runs Python over a frame's partitions. Large work, such as a lookup, is broadcast or joined."""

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

from sparkcal.arrays import Sum, total_of
from sparkcal.engine.transport import (
    BLOB_BYTES,
    BLOBS,
    Batches,
    as_batch,
    by_group,
    collect_blobs,
    distribute_blobs,
)
from sparkcal.platforms import is_connect

Work = Callable[[Batches], Batches]
_SMALL_BYTES = 1_000_000
_MERGE_TASKS = 16


@dataclass(frozen=True)
class _Pickled:
    """Loads as the object itself, which each worker then keeps."""

    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.content,)


def _joined_to(frame: DataFrame, content: bytes) -> tuple[DataFrame, int]:
    """Each partition gets further rows, which hold the content in numbered pieces."""
    starts = range(0, len(content), BLOB_BYTES)
    pieces = ((1, start.to_bytes(8) + content[start : start + BLOB_BYTES]) for start in starts)
    is_first = F.monotonically_increasing_id() % 2**33 == 0
    copies = F.when(F.col("group"), F.array(F.lit(1), F.lit(0))).otherwise(F.array(F.lit(0)))
    marked = frame.withColumn("group", is_first).withColumn("group", F.explode(copies))
    table = F.broadcast(distribute_blobs(frame.sparkSession, pieces))
    return marked.join(table, "group", "left").drop("group"), len(starts)


def _with_joined_work(batches: Batches, count: int) -> Batches:
    stream, head, pieces = iter(batches), [], []
    for batch in stream:
        pieces += batch["blob"].drop_null().to_pylist()
        head += pa.Table.from_batches([batch]).filter(batch["blob"].is_null()).to_batches()
        if len(pieces) == count:
            break
    if not pieces:
        return []
    pieces.sort()
    work, pieces = pickle.loads(b"".join(memoryview(piece)[8:] for piece in pieces)), []
    return work(batch.select(batch.schema.names[:-1]) for batch in chain(head, stream))


@contextmanager
def mapped(frame: DataFrame, work: Work, schema: str = BLOBS, sort_by: str | None = None) -> Iterator[DataFrame]:
    """The frame that `work` gives, for use within the block. With `sort_by`, each partition comes sorted."""

    def in_order(rows: DataFrame, *first: Any) -> DataFrame:
        return rows.sortWithinPartitions(*first, sort_by) if sort_by else rows

    content = cloudpickle.dumps(work, pickle.HIGHEST_PROTOCOL)  # type: ignore[attr-defined, no-untyped-call]
    with ExitStack() as cleanup:
        if len(content) <= _SMALL_BYTES:
            found = in_order(frame).mapInArrow(work, schema)
        elif is_connect(frame):
            joined, count = _joined_to(frame, content)
            found = in_order(joined, F.col("blob").isNull()).mapInArrow(
                lambda own: _with_joined_work(own, count), schema
            )
        else:
            shared: Any = frame.sparkSession.sparkContext.broadcast(_Pickled(content))
            cleanup.callback(shared.destroy)
            found = in_order(frame).mapInArrow(lambda batches: shared.value(batches), schema)
        del content
        yield found


def summed_over(
    frame: DataFrame,
    summarise: Callable[[Batches], Iterable[Sum]],
    *,
    sort_by: str | None = None,
    has_few_partitions: bool = False,
) -> Sum | None:
    """Merges the states of all partitions. What reaches the driver does not grow with their number."""

    def work(batches: Batches) -> Batches:
        task = TaskContext.get()
        yield as_batch(
            pickle.dumps(total_of(summarise(batches))), task.partitionId() % _MERGE_TASKS if task else 0
        )

    def merge(blobs: Sequence[bytes]) -> list[bytes]:
        return [pickle.dumps(total_of(map(pickle.loads, blobs)))]

    with mapped(frame, work, sort_by=sort_by) as states:
        return total_of(
            map(pickle.loads, collect_blobs(states if has_few_partitions else by_group(states, merge)))
        )
