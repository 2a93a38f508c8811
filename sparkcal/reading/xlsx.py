"""Reads Excel workbooks on the driver, and types their columns as those of a CSV file are typed."""

import re
from datetime import date, datetime
from io import BytesIO
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from sparkcal.core.errors import InputError, unknown_name
from sparkcal.reading.csv_cells import columns_of_rows
from sparkcal.reading.csv_layout import (
    HEAD_LINES,
    Layout,
    count_named_columns,
    find_header,
    note_layout,
    wanted_positions,
)
from sparkcal.reading.request import Request
from sparkcal.reading.small_csv import typed_table

MAX_XLSX_BYTES = 50_000_000
_PEEKED_ROWS = 50  # of each sheet, to choose one
_STRICT_NAMESPACE = rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/"


def _cell_text(cell: Any) -> str:
    """A cell's value as the text that a CSV file would hold."""
    value = cell.value
    if isinstance(value, datetime | date):
        return value.isoformat()
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value
        _, _, decimals = repr(value).partition(".")
        if len(decimals) == 3 and "e" not in repr(value):
            return f"{value!r}0"  # with a fourth decimal, 1.234 cannot be taken for thousands
    if type(value) is int and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # a postcode shown with its zeros
    return "" if value is None else str(value)


def _sheet_rows(sheet: Any, max_rows: int | None = None) -> list[list[str]]:
    """A sheet's rows as text, all padded to the same width."""
    sheet.reset_dimensions()  # some writers state a wrong size, which would hide rows
    rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows(max_row=max_rows)]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


class _SheetFit(NamedTuple):
    """How likely a sheet is to hold the policies. The greater fit is the better."""

    named_columns: int
    has_cells: bool


def _sheet_fit(sheet: Any, request: Request) -> _SheetFit:
    rows = _sheet_rows(sheet, _PEEKED_ROWS)
    return max(
        (_SheetFit(count_named_columns(row, request), any(row)) for row in rows), default=_SheetFit(0, False)
    )


def _choose_sheet(book: Any, request: Request) -> Any:
    """The sheet that a setting names, or else the one that names the most wanted columns. A tie is refused."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name := request.settings.sheet:
        if name not in sheets:
            raise unknown_name("sheet", name, sheets)
        return sheets[name]
    fits = {title: _sheet_fit(sheet, request) for title, sheet in sheets.items()}
    best = [title for title, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1 and fits[best[0]].has_cells:
        raise InputError(f"The policies could be on any of the sheets {best}. Name one with --sheet.")
    return sheets[best[0]]


def _convert_strict_xml(content: bytes) -> bytes:
    """Converts a workbook in Strict Open XML to the usual kind. Any other comes back as it is.

    The two differ in their namespaces, and openpyxl knows only the usual ones.
    """
    with ZipFile(BytesIO(content)) as source:
        if b"purl.oclc.org/ooxml" not in source.read("xl/workbook.xml"):
            return content
        converted = BytesIO()
        with ZipFile(converted, "w") as target:
            for name in source.namelist():
                part = re.sub(_STRICT_NAMESPACE, rb"schemas.openxmlformats.org/\1/2006/", source.read(name))
                target.writestr(name, part.replace(b' conformance="strict"', b""))
    return converted.getvalue()


def _refuse_unsaved_formulas(values: Any, formulas: Any, layout: Layout, request: Request) -> None:
    """Refuses a wanted cell that has a formula and no value, which would otherwise pass for a missing value.

    A program that writes a formula leaves its value for Excel to work out. `values` and `formulas` are the same
    sheet, opened in both ways.
    """
    wanted = wanted_positions(layout, request)
    first_row = layout.header_row + 2  # openpyxl counts from 1
    formulas.reset_dimensions()
    rows = zip(values.iter_rows(min_row=first_row), formulas.iter_rows(min_row=first_row), strict=False)
    for value_row, formula_row in rows:
        for name, position in wanted.items():
            if not request.wants(name) or position >= len(value_row):
                continue
            stored, written = value_row[position], formula_row[position]
            if written.data_type == "f" and stored.value is None and stored.data_type == "n":
                raise InputError(
                    f"{name!r} has a formula with no stored value, in cell {written.coordinate}. "
                    "Open the workbook in Excel and save it, so that its formulas are worked out."
                )


def read_xlsx(content: bytes, request: Request) -> pa.Table:
    """Reads one sheet of a workbook into a typed table."""
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading xlsx needs openpyxl: install sparkcal with the extra 'excel'.") from None
    try:
        content = _convert_strict_xml(content)
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
    except (BadZipFile, KeyError, OSError) as error:
        raise InputError(f"The input is not an xlsx workbook, or is damaged or locked: {error}.") from error
    sheet = _choose_sheet(book, request)
    rows = _sheet_rows(sheet)
    layout = find_header(rows[:HEAD_LINES], ",", request)
    note_layout(layout, request)
    below_header = list(enumerate(rows, 1))[layout.header_row + 1 :]
    wanted = wanted_positions(layout, request).values()
    has_empty_cell = any(not row[position] for _, row in below_header for position in wanted)
    if has_empty_cell:
        formulas = openpyxl.load_workbook(BytesIO(content), read_only=True)[sheet.title]
        _refuse_unsaved_formulas(sheet, formulas, layout, request)
    return typed_table([(layout, columns_of_rows(below_header, layout))], request)
