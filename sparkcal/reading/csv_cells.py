"""Rows of a text file as columns of strings. A line that does not fit is refused, never dropped."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparkcal.errors import InputError
from sparkcal.reading.csv_layout import Layout, is_blank

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|somme):?", re.IGNORECASE)
NumberedRows = Iterable[tuple[int | None, Sequence[str]]]


def _line(number: int | None) -> str:
    return f"Line {number}" if number else "A line"


def numbered_rows(text: str, layout: Layout) -> NumberedRows:
    """The rows below the header, each with the line that it starts on."""
    lines = StringIO(text, newline="")
    preamble = csv.reader(lines, delimiter=layout.delimiter)
    list(islice(preamble, layout.header_row + 1))
    reader = csv.reader(lines, delimiter=layout.delimiter, strict=True, skipinitialspace=True)
    line = preamble.line_num + 1
    try:
        for row in reader:
            yield line, row
            line = preamble.line_num + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{_line(line)} has a quote that does not close properly ({error}).") from error


def _fitted(rows: NumberedRows, layout: Layout) -> Iterator[Sequence[str]]:
    width, header = len(layout.names), [cell.strip() for cell in layout.header]
    for number, row in rows:
        if is_blank(row) or (row[0].strip() == header[0] and [cell.strip() for cell in row] == header):
            continue
        if len(row) < width or not is_blank(row[width:]):
            raise InputError(
                f"{_line(number)} has {len(row)} fields where the header has {width}: "
                f"{layout.delimiter.join(row)[:120]!r}. Mend it, or check --delimiter and --header-line."
            )
        yield row[:width]


def _checked_for_total(cells: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    """A spreadsheet's closing total would count every claim twice."""
    last = cells[0][-1].as_py() if len(cells[0]) else ""
    if _TOTAL.fullmatch(last.strip()) and pc.sum(pc.equal(cells[0], last)).as_py() == 1:
        raise InputError(
            f"The last row starts with {last!r}, so it looks like a total and not a policy. Remove it."
        )
    return cells


def cells_of(rows: NumberedRows, layout: Layout) -> list[pa.ChunkedArray]:
    fitted = _fitted(rows, layout)
    chunks: list[list[pa.Array]] = [[] for _ in layout.names]
    while block := list(islice(fitted, 100_000)):
        for column, values in zip(chunks, zip(*block, strict=True), strict=True):
            column.append(pa.array(values, pa.string()))
    return _checked_for_total([pa.chunked_array(column, pa.string()) for column in chunks])


def _single_line_rows(lines: Iterable[str], layout: Layout) -> NumberedRows:
    for line in lines:
        try:
            yield (
                None,
                next(csv.reader([line], delimiter=layout.delimiter, strict=True, skipinitialspace=True)),
            )
        except csv.Error as error:
            raise InputError(
                f"A line has a quote that does not close properly: {line[:120]!r}. "
                "If cells hold line breaks, use --multiline."
            ) from error


def cells_of_lines(lines: list[str], layout: Layout) -> list[pa.ChunkedArray]:
    """Arrow's parser is far quicker. Wherever it meets anything odd, the csv module decides."""
    names, text = [f"c{number}" for number in range(len(layout.names))], "\n".join(lines)
    quotes_pair_up = '"' not in text or (' "' not in text and not any(line.count('"') % 2 for line in lines))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*table.columns, ""))
        if quotes_pair_up and len(table) == len(lines) and pc.all(pc.not_equal(joined, "")).as_py():
            return _checked_for_total(table.columns)
    except pa.ArrowException:
        pass
    return cells_of(_single_line_rows(lines, layout), layout)
