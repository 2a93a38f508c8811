"""CSV and xlsx files that are small enough to be read on the driver."""

import gzip
import zlib
from collections.abc import Sequence
from datetime import date, datetime
from io import BytesIO
from typing import Any
from zipfile import BadZipFile

import pyarrow as pa

from sparkcal.errors import InputError, unknown_name
from sparkcal.reading.column_types import convert, decide_kinds
from sparkcal.reading.csv_cells import cells_of, numbered_rows
from sparkcal.reading.csv_layout import HEAD_LINES, Layout, decode, find_header, find_layout, named_columns
from sparkcal.reading.evidence import Evidence, cleaned
from sparkcal.reading.request import Request

MAX_DRIVER_BYTES = 1_000_000_000
MAX_XLSX_BYTES = 50_000_000


def wanted_positions(layout: Layout, request: Request) -> dict[str, int]:
    """All columns if one that is asked for is absent, so that the refusal can name the nearest."""
    complete = named_columns(layout.names, request) >= len(request.columns)
    names = [name for name in layout.names if request.wants(name) or not complete]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one column is named {repeated[0]!r}. Rename one.")
    return {name: layout.names.index(name) for name in names}


def note_layout(layout: Layout, encoding: str, request: Request) -> None:
    if encoding == "cp1252" and not request.settings.encoding:
        request.notes.append("The input is not UTF-8 and was read as Windows-1252; --encoding names another.")
    if any("".join(row).strip() for row in layout.titles):
        request.notes.append(f"The header is on line {layout.header_row + 1}; the lines above it were skipped.")


def _typed(parts: Sequence[tuple[Layout, list[pa.ChunkedArray]]], request: Request) -> pa.Table:
    tables = [
        pa.table({name: cells[at] for name, at in wanted_positions(layout, request).items()})
        for layout, cells in parts
    ]
    names = tables[0].column_names
    if odd := [table.column_names for table in tables if set(table.column_names) != set(names)]:
        raise InputError(f"The files do not have the same columns: {names} and {odd[0]}.")
    joined = pa.concat_tables([table.select(names) for table in tables])
    cells = {name: cleaned(joined[name], request.settings.missing) for name in names}
    kinds = decide_kinds({name: Evidence.of(cells[name]) for name in names}, parts[0][0].delimiter, request)
    return pa.table({name: convert(name, cells[name], kinds[name]) for name in names})


def _unzipped(content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        content = gzip.GzipFile(fileobj=BytesIO(content)).read(MAX_DRIVER_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged or cut short: {error}.") from error
    if len(content) > MAX_DRIVER_BYTES:
        raise InputError("The gzip file holds more than 1 GB. Unpack it, so that Spark reads it in parallel.")
    return content


def read_csv(contents: Sequence[bytes], request: Request) -> pa.Table:
    parts = []
    for content in contents:
        text, encoding = decode(_unzipped(content), request.settings.encoding)
        layout = find_layout(text, request)
        note_layout(layout, encoding, request)
        parts.append((layout, cells_of(numbered_rows(text, layout), layout)))
    return _typed(parts, request)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime | date):
        return value.isoformat()
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value
        if len(repr(value).partition(".")[2]) == 3 and "e" not in repr(value):
            return f"{value!r}0"  # a cell's 1.234 is never a thousand
    if type(value) is int and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # a postcode shown with its zeros
    return "" if value is None else str(value)


def _sheet_rows(sheet: Any, most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would hide rows
    rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows(max_row=most)]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _choose_sheet(book: Any, request: Request) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name := request.settings.sheet:
        if name not in sheets:
            raise unknown_name("sheet", name, sheets)
        return sheets[name]
    fits = {
        title: max(((named_columns(row, request), any(row)) for row in _sheet_rows(sheet, 50)), default=(0, False))
        for title, sheet in sheets.items()
    }
    best = [title for title, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1 and fits[best[0]][1]:
        raise InputError(f"The policies could be on any of the sheets {best}. Name one with --sheet.")
    return sheets[best[0]]


def read_xlsx(content: bytes, request: Request) -> pa.Table:
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading xlsx needs openpyxl: install sparkcal with the extra 'excel'.") from None
    try:
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
    except (BadZipFile, KeyError, OSError) as error:
        raise InputError(f"The input is not an xlsx workbook, or is damaged or locked: {error}.") from error
    rows = _sheet_rows(_choose_sheet(book, request))
    layout = find_header(rows[:HEAD_LINES], ",", request)
    note_layout(layout, "utf-8", request)
    below_header = list(enumerate(rows, 1))[layout.header_row + 1 :]
    return _typed([(layout, cells_of(below_header, layout))], request)
