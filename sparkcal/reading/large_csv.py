"""Reads large CSV files in parallel, with one pass to learn the types and one to convert as for a small file."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from sparkcal.core.errors import InputError
from sparkcal.reading.cell_forms import CellForms, clean_cells
from sparkcal.reading.column_types import ARROW_TYPES, convert, decide_kinds
from sparkcal.reading.csv_cells import columns_of_lines
from sparkcal.reading.csv_layout import (
    HEAD_LINES,
    Layout,
    decode,
    find_layout,
    note_encoding,
    note_layout,
    wanted_positions,
)
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.spark.tasks import sum_partitions
from sparkcal.spark.transport import join_batches


def byte_lines(spark: SparkSession, path: str) -> DataFrame:
    """The lines of the files, as bytes in the column `line`.

    Spark does not decode what it reads as text, so any encoding with one-byte line ends survives.
    """
    return spark.read.text(path).select(F.col("value").cast("binary").alias("line"))


def head_of(lines: DataFrame) -> bytes:
    """The first of the `byte_lines`, joined, from which the layout is found."""
    return b"\n".join(bytes(line) for (line,) in lines.take(HEAD_LINES))


@dataclass(frozen=True)
class _Parser:
    """Parses batches of lines, on the executors, into the cleaned cells of each wanted column."""

    layout: Layout
    positions: dict[str, int]
    preamble: frozenset[str]  # each file repeats the title and the header
    settings: ReadSettings

    def __call__(self, tables: Iterable[pa.Table]) -> Iterator[dict[str, pa.ChunkedArray]]:
        for table in tables:
            text, _ = decode(b"\n".join(table["line"].to_pylist()), self.settings.encoding)
            lines = (line.lstrip("\ufeff") for line in text.split("\n"))
            if kept := [line for line in lines if line not in self.preamble and line.strip()]:
                cells = columns_of_lines(kept, self.layout)
                yield {
                    name: clean_cells(cells[position], self.settings.missing)
                    for name, position in self.positions.items()
                }

    def count_forms(self, tables: Iterable[pa.Table]) -> Iterator[tuple[dict[str, CellForms], dict[str, int]]]:
        """Yields, for each batch, the forms of each column's cells and a count of refusals by their message.

        A refusal travels back as a value, so that the user gets it without Spark's stack trace.
        """
        try:
            for cells in self(tables):
                yield {name: CellForms.of(column) for name, column in cells.items()}, {}
        except InputError as refusal:
            yield {}, {str(refusal): 1}


def _preamble_lines(head: str, layout: Layout) -> frozenset[str]:
    """The lines of the titles and the header. A row with line breaks in its cells takes several."""
    lines = head.split("\n")
    reader = csv.reader(lines, delimiter=layout.delimiter)
    for _ in range(layout.header_row + 1):
        next(reader)
    return frozenset(lines[: reader.line_num])


def read_large_csv(lines: DataFrame, head: bytes, request: Request) -> DataFrame:
    """Turns the `byte_lines` of CSV files into typed columns. `head` is their start, from `head_of`."""
    text, encoding = decode(head, request.settings.encoding)
    layout = find_layout(text, request)
    note_encoding(encoding, request)
    note_layout(layout, request)
    positions = wanted_positions(layout, request)
    parser = _Parser(layout, positions, _preamble_lines(text, layout), request.settings)

    forms, refusals = sum_partitions(lines, lambda batches: parser.count_forms(join_batches(batches))) or ({}, {})
    if refusals:
        raise InputError(min(refusals))
    kinds = decide_kinds(dict.fromkeys(positions, CellForms()) | forms, layout.delimiter, request)
    schema = pa.schema([(f"c{number}", ARROW_TYPES[kind]) for number, kind in enumerate(kinds.values())])

    def convert_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for cells in parser(join_batches(batches)):
            columns = [convert(name, cells[name], kind) for name, kind in kinds.items()]
            yield from pa.table(columns, schema=schema).to_batches()

    return lines.mapInArrow(convert_batches, from_arrow_schema(schema, prefer_timestamp_ntz=True)).toDF(*kinds)
