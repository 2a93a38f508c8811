"""Excel workbooks, read on the driver and typed like CSV."""

from datetime import date, datetime
from io import BytesIO
from typing import Any
from zipfile import BadZipFile

import pyarrow as pa

from sparkcal.errors import InputError, unknown_name
from sparkcal.reading.csv_cells import cells_of
from sparkcal.reading.csv_layout import HEAD_LINES, find_header, named_columns, note_layout
from sparkcal.reading.request import Request
from sparkcal.reading.small_csv import typed_table

MAX_XLSX_BYTES = 50_000_000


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
    return typed_table([(layout, cells_of(below_header, layout))], request)
