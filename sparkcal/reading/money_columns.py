"""Reads money and percentages that a table holds as text, by the same rules as in a text file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkcal.core.arrays import Floats
from sparkcal.reading import columns
from sparkcal.reading.cell_forms import NUMBER_FORMS, CellForms, clean_cells
from sparkcal.reading.column_types import convert, decide_kinds
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.spark.tasks import sum_partitions
from sparkcal.spark.transport import join_batches

_PEEKED_ROWS = 1_000


def looks_like_money(cells: pa.ChunkedArray) -> bool:
    """Whether the first cells are all numbers, some of them with a unit or an accountant's sign."""
    forms = CellForms.of(clean_cells(cells.drop_null().slice(0, _PEEKED_ROWS), ()))
    return bool(forms.formatted_example) and forms.count(*NUMBER_FORMS) == forms.counts.total()


def find_money_columns(frame: DataFrame, names: Sequence[str]) -> list[str]:
    """Those of the named columns whose first rows look like money or percentages."""
    if not names:
        return []
    rows = frame.select(*(columns.text(frame, name) for name in names)).take(_PEEKED_ROWS)
    cells = (pa.chunked_array([values], pa.string()) for values in zip(*rows, strict=True))
    return [name for name, values in zip(names, cells, strict=False) if looks_like_money(values)]


def _count_forms(frame: DataFrame, names: Sequence[str], missing: Sequence[str]) -> Mapping[str, CellForms]:
    """Counts the forms of the cells in each named column, in one pass over all rows."""

    def count(tables: Iterable[pa.Table]) -> Iterator[dict[str, CellForms]]:
        for table in tables:
            yield {name: CellForms.of(clean_cells(table[index], missing)) for index, name in enumerate(names)}

    texts = frame.select(*(columns.text(frame, name).alias(f"c{index}") for index, name in enumerate(names)))
    return sum_partitions(texts, lambda batches: count(join_batches(batches))) or {}


def _read_numbers(name: str, kind: str, missing: Sequence[str], cells: list[pa.ChunkedArray]) -> Floats:
    return convert(name, clean_cells(cells[0], missing), kind).to_numpy()


def with_money_read(frame: DataFrame, names: Iterable[str], request: Request) -> DataFrame:
    """Converts those of the named columns that hold money or percentages as text. The notes say which."""
    texts = sorted({columns.field(frame, name).name for name in names if columns.is_text(frame, name)})
    missing = request.settings.missing
    forms_by_column = _count_forms(frame, texts, missing) if texts else {}
    formatted = {name: forms for name, forms in forms_by_column.items() if forms.formatted_example}
    for name, kind in decide_kinds(formatted, "", request).items():
        if kind not in ("text", "levels"):
            read = partial(_read_numbers, name, kind, missing)
            frame = frame.withColumn(name, columns.computed_column(frame, read, [columns.text(frame, name)]))
    return frame


def with_numbers(
    frame: DataFrame,
    names: Sequence[str],
    notes: list[str],
    *,
    lenient: bool = False,
    protected: Sequence[str] = (),
) -> DataFrame:
    """Does as `with_money_read`, for a caller that has no request. If `lenient`, odd cells become missing."""
    named = frozenset(names)
    request = Request(
        ReadSettings(input="a table"),
        named,
        typed=named,
        droppable=named if lenient else frozenset(),
        protected=frozenset(protected),
        notes=notes,
    )
    return with_money_read(frame, names, request)
