"""Writes a repair as an Excel workbook.

Programs read its first sheet and its tables by position, so every other sheet comes after those.
"""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from io import BytesIO
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from sparkcal.core.errors import InputError
from sparkcal.findings.repair.correction import BASE_RULE, Correction, RatingTable
from sparkcal.findings.repair.sheets import as_frame, limit_rows, power_rows, rule_rows

Cell = str | int | float | None
Rows = list[list[Cell]]
GENERAL, PERCENT, WHOLE, RATIO = "General", "0.0%", "#,##0", "0.000"  # the formats of numbers
_LONGEST_SHEET_NAME = 31
_LONGEST_FORMATTED_TEXT = 255  # Excel shows a longer text as ### if its cell is formatted as text
_COVER_COLUMN, _COVER_HEADING_WIDTH, _COVER_TEXT_WIDTH = 5, 20, 80
_LINE_HEIGHT, _MOST_HEIGHT = 15, 400
_LEAST_WIDTH, _MOST_WIDTH, _PADDING = 12, 45, 2  # in characters
_ALERT_COLOUR = "A84300"
_HOW_TO_APPLY = (
    "Multiply the price by the base factor, by the factor of each rule that it meets, and by one factor from each "
    "table. A band holds its 'from' and stops short of its 'below'. A level that is not listed takes (other)."
)
_ON_THE_EVIDENCE = (
    "Each factor stands beside the exposure and the claims of its test rows, on which it was not fitted. "
    "'Before' is with the overall level set right, and 'after' with the whole repair. A cell with few claims "
    "misses 1 by chance."
)


class Column(NamedTuple):
    heading: str
    number_format: str = GENERAL


class CoverLine(NamedTuple):
    heading: str
    text: str
    style: Literal["plain", "bold", "alert"] = "plain"


@dataclass(frozen=True)
class Sheet:
    """A table. A row of a single text is a note, which is spread over all the columns."""

    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]


@dataclass(frozen=True)
class Filing:
    """What a review adds to the workbook. It is stored with a saved repair."""

    cover: list[CoverLine] = field(default_factory=list)
    rules: Rows = field(default_factory=list)  # for the base and each rule: the figures of `_EVIDENCE`
    tables: list[Rows] = field(default_factory=list)  # the same for each cell of each table
    sheets: dict[str, Sheet] = field(default_factory=dict)  # further sheets, by name


_EVIDENCE = (
    Column("exposure (test rows)", WHOLE),
    Column("claims (test rows)", WHOLE),
    Column("actual/expected before", RATIO),
    Column("actual/expected after", RATIO),
)


def _sheet_names(wanted_names: Iterable[str]) -> list[str]:
    """Names that Excel accepts: short, distinct, and without the characters that it forbids."""
    reserved = ["Repair", "History"]  # Excel keeps the second for itself
    names: list[str] = []
    for position, wanted in enumerate(wanted_names, 1):
        allowed = re.sub(r"[][\\/*?:'\x00-\x1f\ud800-\udfff\ufffe\uffff\U00010000-\U0010ffff]", "_", wanted)
        name, suffix = allowed[:_LONGEST_SHEET_NAME].strip() or "_", position
        while name.lower() in map(str.lower, reserved + names):
            name = f"{name[: _LONGEST_SHEET_NAME - 5]} {suffix}"
            suffix += 1
        names.append(name)
    return names


def _write_text(cell: Any, text: str) -> None:
    """Writes text so that Excel never takes it for a formula.

    Excel reads _xHHHH_ as the character with that code. So what XML cannot hold is written in that form, and so
    is the first underscore of any text that looks like it.
    """
    cell.value = re.sub(
        r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)",
        lambda match: f"_x{ord(match.group()):04X}_",
        text,
    )
    cell.data_type = "s"
    cell.number_format = "@" if len(text) <= _LONGEST_FORMATTED_TEXT else "General"


def _font(*, bold: bool, colour: str | None = None) -> Any:
    from openpyxl.styles import Font

    return Font("Calibri", 11, bold=bold, color=colour)


def _wrap(sheet: Any, cell: Any, width: float, side: str = "left") -> None:
    """Wraps a cell's text and makes its row high enough, which a spreadsheet does not do for merged cells."""
    from openpyxl.styles import Alignment

    cell.alignment = Alignment(side, "top", wrap_text=True)
    lines = len(textwrap.wrap(cell.value, int(width)))
    if lines > 1:
        row = sheet.row_dimensions[cell.row]
        row.height = min(max(row.height or 0, _LINE_HEIGHT * lines), _MOST_HEIGHT)


def _is_note(row: Sequence[Any]) -> bool:
    return len(row) == 1


def _write_headings(sheet: Any, headings: Sequence[str], body: Sequence[Sequence[Any]]) -> list[int]:
    """Writes the first row and sizes each column for its texts. Returns the widths."""
    widths = []
    for position, heading in enumerate(headings):
        values = [row[position] for row in body if position < len(row) and not _is_note(row)]
        texts = [value for value in values if isinstance(value, str)]
        longest = max(map(len, [*heading.split(), *texts]), default=0)  # a heading may wrap between its words
        width = min(max(longest + _PADDING, _LEAST_WIDTH), _MOST_WIDTH)
        cell = sheet.cell(1, position + 1)
        _write_text(cell, heading)
        _wrap(sheet, cell, width - _PADDING, "left" if texts else "right")
        cell.font = _font(bold=True)
        sheet.column_dimensions[cell.column_letter].width = width
        widths.append(width)
    return widths


def _set_up_page(sheet: Any) -> None:
    """Keeps the headings in view, and prints the sheet one page wide."""
    sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.oddHeader.center.text = "&A"  # the sheet's name


def _fill(sheet: Any, content: Sheet) -> None:
    from openpyxl.styles import Alignment

    headings, body = [column.heading for column in content.columns], content.rows
    widths = _write_headings(sheet, headings, body)
    for row_number, row in enumerate(body, 2):
        for position, value in enumerate(row):
            cell = sheet.cell(row_number, position + 1)
            if isinstance(value, str):
                _write_text(cell, value)
                _wrap(sheet, cell, sum(widths) if _is_note(row) else widths[position])
            elif not pd.isna(value):
                cell.value, cell.alignment = value, Alignment(vertical="top")
                if not isinstance(value, date):  # a date brings its own format
                    cell.number_format = content.columns[position].number_format
        if _is_note(row):
            sheet.merge_cells(start_row=row_number, end_row=row_number, start_column=1, end_column=len(headings))
    _set_up_page(sheet)


def _add_cover(sheet: Any, cover: Sequence[CoverLine]) -> None:
    """Writes the cover's headings and texts beside the factors, where they are seen as the workbook opens."""

    def write(row_number: int, column: int, words: str, width: int, font: Any) -> None:
        cell = sheet.cell(row_number, column)
        _write_text(cell, words)
        _wrap(sheet, cell, width)
        sheet.column_dimensions[cell.column_letter].width = width
        cell.font = font

    for row_number, (heading, text, style) in enumerate([CoverLine("The decision", ""), *cover], 1):
        colour = _ALERT_COLOUR if style == "alert" else None
        if heading:
            write(row_number, _COVER_COLUMN, heading, _COVER_HEADING_WIDTH, _font(bold=True, colour=colour))
        if text:
            font = _font(bold=style == "bold", colour=colour)
            write(row_number, _COVER_COLUMN + 1, text, _COVER_TEXT_WIDTH, font)
    sheet.column_dimensions["D"].width = 3  # the gap between the factors and the cover


def _instructions(prediction: str, correction: Correction, is_probability: bool) -> str:
    """The note that says how to apply the repair."""
    text = f"A repair of {prediction}. {_HOW_TO_APPLY}"
    if power := correction.power:
        text += (
            f" Also multiply it by {power.formula(prediction)}, where the rate, {power.rate_text(prediction)}, is "
            f"first held between {power.lowest:g} and {power.highest:g}."
        )
    return f"{text} A probability stops at 1." if is_probability else text


def _first_sheet(correction: Correction, sheet_names: Sequence[str], instructions: str) -> Sheet:
    """The base, limits, power and rules, then the name of each table's sheet, and last the instructions."""
    rows: list[Sequence[Cell]] = [
        (BASE_RULE, correction.base),
        *limit_rows(correction),
        *power_rows(correction),
        *rule_rows(correction),
        *((table.name, None, name) for table, name in zip(correction.tables, sheet_names, strict=False)),
        (),
        (instructions,),
    ]
    return Sheet([Column("rule"), Column("factor"), Column("sheet")], rows)


def _table_sheet(table: RatingTable, evidence: Rows | None) -> Sheet:
    """A rating table with one row for each cell, beside that cell's figures from the test rows."""
    frame = as_frame(table)
    columns, rows = list(map(Column, frame.columns)), list(map(list, frame.itertuples(index=False)))
    if evidence is None:
        return Sheet(columns, rows)
    return Sheet([*columns, *_EVIDENCE], [row + figures for row, figures in zip(rows, evidence, strict=True)])


def _grid_sheet(table: RatingTable) -> Sheet:
    """A two-way table as a grid."""
    down, across = table.axes
    factors = np.reshape(table.factors, table.shape).tolist()
    headings = [f"{down.feature} (down), {across.feature} (across)", *across.labels()]
    rows = [[label, *row] for label, row in zip(down.labels(), factors, strict=True)]
    return Sheet(list(map(Column, headings)), rows)


def _rule_sheet(correction: Correction, filing: Filing) -> Sheet:
    """The base and the rules, each beside its figures from the test rows."""
    rules = [(BASE_RULE, correction.base), *rule_rows(correction)]
    rows = [[*rule, *figures] for rule, figures in zip(rules, filing.rules, strict=True)]
    return Sheet([Column("rule"), Column("factor"), *_EVIDENCE], rows)


def build_workbook(
    prediction: str, correction: Correction, filing: Filing, *, is_probability: bool = False
) -> bytes:
    """The content of a repair's Excel file.

    It has the sheet Repair, a sheet for each table, the two-way tables again as grids, and the filing's sheets.
    """
    try:
        import openpyxl
    except ImportError:
        raise InputError("A workbook needs openpyxl: use sparkcal's extra 'excel'.") from None
    tables, cover = correction.tables, filing.cover
    grids = [table for table in tables if len(table.axes) == 2]
    further_sheets = dict(filing.sheets)
    if filing.rules:
        further_sheets = {"Rules": _rule_sheet(correction, filing), **further_sheets}
        cover = [*cover, CoverLine("The other sheets", _ON_THE_EVIDENCE)]
    table_names, grid_names = [table.name for table in tables], [f"Grid {table.name}" for table in grids]
    names = _sheet_names([*table_names, *grid_names, *further_sheets])

    book = openpyxl.Workbook()
    book.active.title = "Repair"
    _fill(book.active, _first_sheet(correction, names, _instructions(prediction, correction, is_probability)))
    if cover:
        _add_cover(book.active, cover)

    sheets = [
        _table_sheet(table, filing.tables[number] if filing.tables else None)
        for number, table in enumerate(tables)
    ]
    for name, sheet in zip(names, [*sheets, *map(_grid_sheet, grids), *further_sheets.values()], strict=True):
        _fill(book.create_sheet(name), sheet)
    content = BytesIO()
    book.save(content)
    return content.getvalue()
