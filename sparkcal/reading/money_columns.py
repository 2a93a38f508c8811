"""Money and percent text in a table that is not a text file, read by the same rules as in one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkcal.arrays import Floats
from sparkcal.engine.tasks import summed_over
from sparkcal.engine.transport import gathered
from sparkcal.reading import columns
from sparkcal.reading.column_types import convert, decide_kinds
from sparkcal.reading.evidence import NUMBER_FORMS, Evidence, cleaned
from sparkcal.reading.request import ReadSettings, Request

_PEEKED_ROWS = 1_000


def looks_like_money(cells: pa.ChunkedArray) -> bool:
    evidence = Evidence.of(cleaned(cells.drop_null().slice(0, _PEEKED_ROWS), ()))
    return bool(evidence.dressed) and evidence.count(*NUMBER_FORMS) == evidence.counts.total()


def peeked_money(frame: DataFrame, names: Sequence[str]) -> list[str]:
    rows = frame.select(*(columns.text(frame, name) for name in names)).take(_PEEKED_ROWS) if names else []
    cells = (pa.chunked_array([values], pa.string()) for values in zip(*rows, strict=True))
    return [name for name, values in zip(names, cells, strict=False) if looks_like_money(values)]


def _evidence(frame: DataFrame, names: Sequence[str], missing: Sequence[str]) -> Mapping[str, Evidence]:
    def gather(tables: Iterable[pa.Table]) -> Iterator[dict[str, Evidence]]:
        return (
            {name: Evidence.of(cleaned(table[at], missing)) for at, name in enumerate(names)} for table in tables
        )

    texts = frame.select(*(columns.text(frame, name).alias(f"c{at}") for at, name in enumerate(names)))
    return summed_over(texts, lambda batches: gather(gathered(batches))) or {}


def _numbers(name: str, kind: str, missing: Sequence[str], cells: list[pa.ChunkedArray]) -> Floats:
    return convert(name, cleaned(cells[0], missing), kind).to_numpy()


def with_money_read(frame: DataFrame, names: Iterable[str], request: Request) -> DataFrame:
    """Converts those of the columns that hold such text. The request's notes say which."""
    texts = sorted({columns.field(frame, name).name for name in names if columns.is_text(frame, name)})
    missing = request.settings.missing
    dressed = (
        {name: found for name, found in _evidence(frame, texts, missing).items() if found.dressed} if texts else {}
    )
    for name, kind in decide_kinds(dressed, "", request).items():
        if kind != "text":
            read = partial(_numbers, name, kind, missing)
            frame = frame.withColumn(name, columns.computed(frame, read, [columns.text(frame, name)]))
    return frame


def with_numbers(frame: DataFrame, names: Sequence[str], notes: list[str], *, lenient: bool = False) -> DataFrame:
    named = frozenset(names)
    request = Request(
        ReadSettings(input="a table"), named, typed=named, droppable=named if lenient else frozenset(), notes=notes
    )
    return with_money_read(frame, names, request)
