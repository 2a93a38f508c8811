"""Turns the rows of a text file into columns of strings. A line that does not fit is refused, never dropped."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparkcal.core.errors import InputError
from sparkcal.reading.csv_layout import Layout, is_blank

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|somme):?", re.IGNORECASE)
_BLOCK_ROWS = 100_000
NumberedRows = Iterable[tuple[int | None, Sequence[str]]]  # each row's line number, if known, and its cells


def _line_name(number: int | None) -> str:
    return f"Line {number}" if number else "A line"


def numbered_rows(text: str, layout: Layout) -> NumberedRows:
    """The rows below the header, each with the line that it starts on."""
    lines = StringIO(text, newline="")
    preamble = csv.reader(lines, delimiter=layout.delimiter)
    list(islice(preamble, layout.header_row + 1))  # skips the titles and the header
    reader = csv.reader(lines, delimiter=layout.delimiter, strict=True, skipinitialspace=True)
    line = preamble.line_num + 1
    try:
        for row in reader:
            yield line, row
            line = preamble.line_num + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{_line_name(line)} has a quote that does not close properly ({error}).") from error


def _data_rows(rows: NumberedRows, layout: Layout) -> Iterator[Sequence[str]]:
    """The rows cut to the header's width, without blank rows and repeats of the header. Refuses a ragged row."""
    width, header = len(layout.names), [cell.strip() for cell in layout.header]
    for number, row in rows:
        if is_blank(row):
            continue
        if row[0].strip() == header[0] and [cell.strip() for cell in row] == header:
            continue
        if len(row) < width or not is_blank(row[width:]):
            raise InputError(
                f"{_line_name(number)} has {len(row)} fields where the header has {width}: "
                f"{layout.quote(layout.delimiter.join(row))}. Mend it, or check --delimiter and --header-line."
            )
        yield row[:width]


def _refuse_total_row(first_column: pa.ChunkedArray) -> None:
    """Refuses a last row that looks like a spreadsheet's total, which would count every claim twice."""
    last = first_column[-1].as_py() if len(first_column) else ""
    if _TOTAL.fullmatch(last.strip()) and pc.sum(pc.equal(first_column, last)).as_py() == 1:
        raise InputError(
            f"The last row starts with {last!r}, so it looks like a total and not a policy. Remove it."
        )


def columns_of_rows(rows: NumberedRows, layout: Layout) -> list[pa.ChunkedArray]:
    """The cells of the rows, as one array of strings for each of the layout's columns."""
    data_rows = _data_rows(rows, layout)
    chunks: list[list[pa.Array]] = [[] for _ in layout.names]
    while block := list(islice(data_rows, _BLOCK_ROWS)):
        for column, values in zip(chunks, zip(*block, strict=True), strict=True):
            column.append(pa.array(values, pa.string()))
    columns = [pa.chunked_array(column, pa.string()) for column in chunks]
    _refuse_total_row(columns[0])
    return columns


def _single_line_rows(lines: Iterable[str], layout: Layout) -> NumberedRows:
    """Parses each line as one row. The line numbers are not known."""
    for line in lines:
        try:
            reader = csv.reader([line], delimiter=layout.delimiter, strict=True, skipinitialspace=True)
            yield None, next(reader)
        except csv.Error as error:
            raise InputError(
                f"A line has a quote that does not close properly: {layout.quote(line)}. "
                "If cells hold line breaks, use --multiline."
            ) from error


def columns_of_lines(lines: list[str], layout: Layout) -> list[pa.ChunkedArray]:
    """Parses lines that hold one row each, into one array of strings for each of the layout's columns.

    Arrow's parser goes first, since it is far quicker. If it meets anything odd, the csv module parses instead.
    """
    names = [f"c{number}" for number in range(len(layout.names))]
    text = "\n".join(lines)
    quotes_pair_up = '"' not in text or (' "' not in text and not any(line.count('"') % 2 for line in lines))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*table.columns, ""))
        has_no_blank_row = pc.all(pc.not_equal(joined, "")).as_py()
        if quotes_pair_up and len(table) == len(lines) and has_no_blank_row:
            _refuse_total_row(table.column(0))
            return table.columns
    except pa.ArrowException:
        pass
    return columns_of_rows(_single_line_rows(lines, layout), layout)
