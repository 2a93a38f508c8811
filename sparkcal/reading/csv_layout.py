"""Finds a text file's encoding, delimiter and header."""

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
_QUOTED_CHARACTERS = 120
_DELIMITERS = (",", ";", "\t", "|")
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_NOT_TEXT = (
    "The input is not a text file in UTF-8, Windows-1252 or UTF-16 with a byte-order mark, nor of a known format. "
    "Name its encoding with --encoding, such as cp1250 or utf-16-le, or export it as CSV or Parquet."
)


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Decodes a file, and gives its text and the encoding that it was read in."""
    from charset_normalizer import from_bytes  # here, since executors need it only for a large CSV file

    if not encoding:
        # With an empty sample, validity alone decides. Judged as prose, a table in UTF-8 can lose to cp1252.
        match = from_bytes(
            content, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        ).best()
        if match is None:
            raise InputError(_NOT_TEXT)
        encoding = match.encoding
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        raise InputError(f"The input cannot be decoded ({error}). Name its encoding with --encoding.") from error
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text, encoding


def note_encoding(encoding: str, request: Request) -> None:
    """Adds a guessed encoding to the request's notes."""
    if encoding == "cp1252" and not request.settings.encoding:
        request.notes.append("The input is not UTF-8 and was read as Windows-1252; --encoding names another.")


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


def note_layout(layout: Layout, request: Request) -> None:
    """Adds to the request's notes any lines that were skipped above the header."""
    if not all(map(is_blank, layout.titles)):
        request.notes.append(f"The header is on line {layout.header_row + 1}; the lines above it were skipped.")
