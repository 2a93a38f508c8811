"""Finds a text file's encoding, delimiter and header."""

import codecs
import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from io import StringIO
from itertools import islice

from sparkcal.errors import InputError
from sparkcal.reading.request import Request, among

HEAD_LINES = 300
_DELIMITERS = (",", ";", "\t", "|")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    return None if max(even, odd) <= len(start[:200]) // 4 else "utf-16-be" if even > odd else "utf-16-le"


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that it was read in."""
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


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def named_columns(row: Sequence[str], request: Request) -> int:
    return sum(among(cell, request.columns) for cell in row)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header_row: int  # counted from zero
    header: tuple[str, ...]  # as it stands in the file
    names: tuple[str, ...]
    titles: tuple[tuple[str, ...], ...]  # the rows above the header


def find_header(rows: Sequence[Sequence[str]], delimiter: str, request: Request) -> Layout:
    """The first row that names the most wanted columns or, failing that, the first that is about full."""
    if all(map(is_blank, rows)):
        raise InputError("The input has no rows.")
    widest = max(map(_filled, rows))
    scores = [(named_columns(row, request), _filled(row) > widest / 2) for row in rows]
    position = (request.settings.header_line or scores.index(max(scores)) + 1) - 1
    if position >= len(rows) or is_blank(rows[position]):
        raise InputError(f"Line {position + 1} is empty, so it cannot be the header.")
    header = tuple(rows[position])
    names = [" ".join(cell.split()) for cell in header]
    body = [row for row in rows[position + 1 :] if not is_blank(row)]
    if body and all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body):
        if len({row[0] for row in body}) < len(body):
            raise InputError(f"The rows have {len(names) + 1} fields, and the header names only {len(names)}.")
        names.insert(0, "")  # R's write.table gives its row names no header
    while len(names) > 1 and not names[-1] and not any("".join(row[len(names) - 1 :]).strip() for row in body):
        names.pop()
    names = [name or f"unnamed_{number}" for number, name in enumerate(names, 1)]
    return Layout(delimiter, position, header, tuple(names), tuple(map(tuple, rows[:position])))


def _head_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(islice(csv.reader(StringIO(text[:2_000_000], newline=""), delimiter=delimiter), HEAD_LINES))
    except csv.Error:  # reading in full reports it, with its line
        return rows
    return rows[:-1] if len(text) > 2_000_000 and len(rows) < HEAD_LINES else rows


def find_layout(text: str, request: Request) -> Layout:
    def fit(delimiter: str) -> tuple[int, int, int]:
        rows = [row for row in _head_rows(text, delimiter) if not is_blank(row)]
        width, count = next(iter(Counter(map(len, rows)).most_common(1)), (0, 0))
        return max((named_columns(row, request) for row in rows), default=0), count * (width > 1), width

    delimiter = request.settings.delimiter or max(_DELIMITERS, key=fit)
    return find_header(_head_rows(text, delimiter), delimiter, request)


def wanted_positions(layout: Layout, request: Request) -> dict[str, int]:
    """All columns if one that is asked for is absent, so that the refusal can name the nearest."""
    complete = named_columns(layout.names, request) >= len(request.columns)
    names = [name for name in layout.names if request.wants(name) or not complete]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one column is named {repeated[0]!r}. Rename one.")
    names += [name for name in layout.names if request.with_rest and layout.names.count(name) == 1]
    return {name: layout.names.index(name) for name in names}


def note_layout(layout: Layout, encoding: str, request: Request) -> None:
    if encoding == "cp1252" and not request.settings.encoding:
        request.notes.append("The input is not UTF-8 and was read as Windows-1252; --encoding names another.")
    if any("".join(row).strip() for row in layout.titles):
        request.notes.append(f"The header is on line {layout.header_row + 1}; the lines above it were skipped.")
