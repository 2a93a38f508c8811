"""Excel workbooks, read on the driver and typed like CSV."""

import re
from datetime import date, datetime
from io import BytesIO
from typing import Any
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from sparkcal.errors import InputError, unknown_name
from sparkcal.reading.csv_cells import cells_of
from sparkcal.reading.csv_layout import (
    HEAD_LINES,
    Layout,
    find_header,
    named_columns,
    note_layout,
    wanted_positions,
)
from sparkcal.reading.request import Request
from sparkcal.reading.small_csv import typed_table

MAX_XLSX_BYTES = 50_000_000
_STRICT_NAMESPACE = rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/"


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


def _from_strict(content: bytes) -> bytes:
    """Strict Open XML differs from the usual kind in its namespaces, and openpyxl knows only the usual ones."""
    with ZipFile(BytesIO(content)) as source:
        if b"purl.oclc.org/ooxml" not in source.read("xl/workbook.xml"):
            return content
        with ZipFile(converted := BytesIO(), "w") as target:
            for name in source.namelist():
                part = re.sub(_STRICT_NAMESPACE, rb"schemas.openxmlformats.org/\1/2006/", source.read(name))
                target.writestr(name, part.replace(b' conformance="strict"', b""))
    return converted.getvalue()


def _refuse_unsaved_formulas(values: Any, formulas: Any, layout: Layout, request: Request) -> None:
    """A program that writes a formula leaves its value for Excel to work out. It is not a missing value."""
    wanted, first = wanted_positions(layout, request), layout.header_row + 2
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(min_row=first), formulas.iter_rows(min_row=first), strict=False):
        for name, at in wanted.items():
            if (
                request.wants(name)
                and at < len(row)
                and written[at].data_type == "f"
                and row[at].value is None
                and row[at].data_type == "n"
            ):
                raise InputError(
                    f"{name!r} has a formula with no stored value, in cell {written[at].coordinate}. "
                    "Open the workbook in Excel and save it, so that its formulas are worked out."
                )


def read_xlsx(content: bytes, request: Request) -> pa.Table:
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading xlsx needs openpyxl: install sparkcal with the extra 'excel'.") from None
    try:
        content = _from_strict(content)
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
    except (BadZipFile, KeyError, OSError) as error:
        raise InputError(f"The input is not an xlsx workbook, or is damaged or locked: {error}.") from error
    sheet = _choose_sheet(book, request)
    rows = _sheet_rows(sheet)
    layout = find_header(rows[:HEAD_LINES], ",", request)
    note_layout(layout, "utf-8", request)
    below_header = list(enumerate(rows, 1))[layout.header_row + 1 :]
    wanted = wanted_positions(layout, request).values()
    if any(not row[at] for _, row in below_header for at in wanted):
        formulas = openpyxl.load_workbook(BytesIO(content), read_only=True)[sheet.title]
        _refuse_unsaved_formulas(sheet, formulas, layout, request)
    return typed_table([(layout, cells_of(below_header, layout))], request)
