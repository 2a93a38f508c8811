"""Large CSV files, read by Spark in parallel: one pass to learn the types, then the same conversions."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from sparkcal.engine.tasks import summed_over
from sparkcal.engine.transport import gathered
from sparkcal.errors import InputError
from sparkcal.reading.column_types import ARROW_TYPES, convert, decide_kinds
from sparkcal.reading.csv_cells import cells_of_lines
from sparkcal.reading.csv_layout import HEAD_LINES, Layout, decode, find_layout, note_layout, wanted_positions
from sparkcal.reading.evidence import Evidence, cleaned
from sparkcal.reading.request import ReadSettings, Request


def byte_lines(spark: SparkSession, path: str) -> DataFrame:
    """Spark does not decode what it reads as text, so any encoding with one-byte line ends survives."""
    return spark.read.text(path).select(F.col("value").cast("binary").alias("line"))


def head_of(lines: DataFrame) -> bytes:
    return b"\n".join(bytes(row[0]) for row in lines.take(HEAD_LINES))


@dataclass(frozen=True)
class _Parser:
    layout: Layout
    positions: dict[str, int]
    preamble: frozenset[str]  # each file repeats the title and the header
    settings: ReadSettings

    def __call__(self, tables: Iterable[pa.Table]) -> Iterator[dict[str, pa.ChunkedArray]]:
        for table in tables:
            text, _ = decode(b"\n".join(table["line"].to_pylist()), self.settings.encoding)
            lines = (line.lstrip("\ufeff") for line in text.split("\n"))
            if kept := [line for line in lines if line not in self.preamble and line.strip()]:
                cells = cells_of_lines(kept, self.layout)
                yield {name: cleaned(cells[at], self.settings.missing) for name, at in self.positions.items()}

    def evidence(self, tables: Iterable[pa.Table]) -> Iterator[tuple[dict[str, Evidence], dict[str, int]]]:
        """A refusal travels back as a value, so that the user gets it without Spark's stack trace."""
        try:
            for cells in self(tables):
                yield {name: Evidence.of(column) for name, column in cells.items()}, {}
        except InputError as refusal:
            yield {}, {str(refusal): 1}


def read_large_csv(lines: DataFrame, head: bytes, request: Request) -> DataFrame:
    text, encoding = decode(head, request.settings.encoding)
    layout = find_layout(text, request)
    note_layout(layout, encoding, request)
    head_lines = text.split("\n")
    reader = csv.reader(head_lines, delimiter=layout.delimiter)
    for _ in range(layout.header_row + 1):
        next(reader)
    positions = wanted_positions(layout, request)
    parser = _Parser(layout, positions, frozenset(head_lines[: reader.line_num]), request.settings)

    evidence, refusals = summed_over(lines, lambda batches: parser.evidence(gathered(batches))) or ({}, {})
    if refusals:
        raise InputError(min(refusals))
    kinds = decide_kinds(dict.fromkeys(positions, Evidence()) | evidence, layout.delimiter, request)
    schema = pa.schema([(f"c{number}", ARROW_TYPES[kind]) for number, kind in enumerate(kinds.values())])

    def typed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for cells in parser(gathered(batches)):
            columns = [convert(name, cells[name], kind) for name, kind in kinds.items()]
            yield from pa.table(columns, schema=schema).to_batches()

    return lines.mapInArrow(typed, from_arrow_schema(schema, prefer_timestamp_ntz=True)).toDF(*kinds)
