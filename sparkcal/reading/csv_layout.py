"""Finds a text file's encoding, delimiter and header."""

import codecs
import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from io import StringIO
from itertools import islice

from sparkcal.core.errors import InputError
from sparkcal.reading.request import Request, is_among

HEAD_LINES = 300  # the layout is found from this many lines
_HEAD_CHARACTERS = 2_000_000
_SNIFFED_BYTES = 200
_QUOTED_CHARACTERS = 120
_DELIMITERS = (",", ";", "\t", "|")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(start: bytes) -> str | None:
    """The encoding if it is UTF-16 or UTF-32, as the byte-order mark or the zero bytes show. Else None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    sniffed = start[:_SNIFFED_BYTES]
    even_zeros, odd_zeros = sniffed[0::2].count(0), sniffed[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(sniffed) // 4:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Decodes a file, and gives its text and the encoding that it was read in."""
    declared = encoding or wide_encoding(content)
    not_text = InputError("The input is not a text file, nor of a known format. Export it as CSV or Parquet.")
    for name in [declared] if declared else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError as error:
            failure = error
        else:
            if "\0" in text:
                raise not_text
            return text, name
    if not declared and b"\0" in content:
        raise not_text
    raise InputError(f"The input cannot be decoded ({failure}). Name its encoding with --encoding.")


def is_blank(row: Sequence[str]) -> bool:
    return not "".join(row).strip()


def _count_filled_cells(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def count_named_columns(row: Sequence[str], request: Request) -> int:
    """The number of cells in the row that name one of the request's columns."""
    return sum(is_among(cell, request.columns) for cell in row)


@dataclass(frozen=True)
class Layout:
    """How a text file or a sheet is laid out: its delimiter, its header and its columns' names."""

    delimiter: str
    header_row: int  # counted from zero
    header: tuple[str, ...]  # as it stands in the file
    names: tuple[str, ...]  # tidied, with one for every column
    titles: tuple[tuple[str, ...], ...]  # the rows above the header
    has_protected_cells: bool

    def quote(self, line: str) -> str:
        """A line as a message may show it."""
        if self.has_protected_cells:
            return "it is not shown, since it holds protected values"
        return repr(line[:_QUOTED_CHARACTERS])


def _header_position(rows: Sequence[Sequence[str]], request: Request) -> int:
    """The index of the header among the rows.

    Unless a setting names it, it is the first row that names the most wanted columns or, failing that, the first
    that is more than half as full as the fullest.
    """
    if request.settings.header_line:
        return request.settings.header_line - 1
    widest = max(map(_count_filled_cells, rows))
    scores = [(count_named_columns(row, request), _count_filled_cells(row) > widest / 2) for row in rows]
    return scores.index(max(scores))


def _column_names(header: Sequence[str], body: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """A name for each column of the `body`. Empty columns at the end are left out."""
    names = [" ".join(cell.split()) for cell in header]
    if body and all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body):
        if len({row[0] for row in body}) < len(body):
            raise InputError(f"The rows have {len(names) + 1} fields, and the header names only {len(names)}.")
        names.insert(0, "")  # R's write.table gives its row names no header
    while len(names) > 1 and not names[-1] and all(is_blank(row[len(names) - 1 :]) for row in body):
        names.pop()
    return tuple(name or f"unnamed_{number}" for number, name in enumerate(names, 1))


def find_header(rows: Sequence[Sequence[str]], delimiter: str, request: Request) -> Layout:
    """Finds the header among a file's first rows, and gives the layout that follows from it."""
    if all(map(is_blank, rows)):
        raise InputError("The input has no rows.")
    position = _header_position(rows, request)
    if position >= len(rows) or is_blank(rows[position]):
        raise InputError(f"Line {position + 1} is empty, so it cannot be the header.")
    header = tuple(rows[position])
    body = [row for row in rows[position + 1 :] if not is_blank(row)]
    titles = tuple(map(tuple, rows[:position]))
    return Layout(delimiter, position, header, _column_names(header, body), titles, bool(request.protected))


def _head_rows(text: str, delimiter: str) -> list[list[str]]:
    """The first rows of the text, as far as they can be parsed."""
    rows: list[list[str]] = []
    try:
        reader = csv.reader(StringIO(text[:_HEAD_CHARACTERS], newline=""), delimiter=delimiter)
        rows.extend(islice(reader, HEAD_LINES))
    except csv.Error:  # reading in full reports it, with its line
        return rows
    is_last_row_cut = len(text) > _HEAD_CHARACTERS and len(rows) < HEAD_LINES
    return rows[:-1] if is_last_row_cut else rows


def _delimiter_score(text: str, delimiter: str, request: Request) -> tuple[int, int, int]:
    """How well a delimiter fits, for sorting: by the columns it finds, the rows of equal width, and that width."""
    rows = [row for row in _head_rows(text, delimiter) if not is_blank(row)]
    if not rows:
        return 0, 0, 0
    named_columns = max(count_named_columns(row, request) for row in rows)
    [(usual_width, rows_of_that_width)] = Counter(map(len, rows)).most_common(1)
    return named_columns, rows_of_that_width if usual_width > 1 else 0, usual_width


def find_layout(text: str, request: Request) -> Layout:
    """Finds the delimiter, unless a setting names it, and then the header."""
    delimiter = request.settings.delimiter or max(
        _DELIMITERS, key=lambda candidate: _delimiter_score(text, candidate, request)
    )
    return find_header(_head_rows(text, delimiter), delimiter, request)


def wanted_positions(layout: Layout, request: Request) -> dict[str, int]:
    """The position of each column to read, by its name.

    If a column that is asked for is absent, all are read, so that the refusal can name the nearest.
    """
    is_complete = count_named_columns(layout.names, request) >= len(request.columns)
    names = [name for name in layout.names if request.wants(name) or not is_complete]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one column is named {repeated[0]!r}. Rename one.")
    if request.with_rest:
        names += [name for name in layout.names if layout.names.count(name) == 1]
    return {name: layout.names.index(name) for name in names}


def note_layout(layout: Layout, encoding: str, request: Request) -> None:
    """Adds to the request's notes a guessed encoding, and any lines that were skipped above the header."""
    if encoding == "cp1252" and not request.settings.encoding:
        request.notes.append("The input is not UTF-8 and was read as Windows-1252; --encoding names another.")
    if not all(map(is_blank, layout.titles)):
        request.notes.append(f"The header is on line {layout.header_row + 1}; the lines above it were skipped.")
