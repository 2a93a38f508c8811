"""A repair as tables for people: pandas frames, and a workbook."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from io import BytesIO
from itertools import product
from typing import Any

import pandas as pd

from sparkcal.conditions.bands import Axis
from sparkcal.errors import InputError
from sparkcal.repair.correction import BASE_RULE, Correction, RatingTable

_LIMITS = ("the product is at least", "the product is at most")
_SHEET_NAME = 31
_READING = (
    "Multiply the price by the base factor, by the factor of each rule that it meets, and by one factor from each "
    "table. A band holds its 'from' and stops short of its 'below'. A level that is not listed takes (other)."
)


def _limits(correction: Correction) -> list[tuple[str, float]]:
    return list(zip(_LIMITS, correction.limits, strict=True)) if correction.most_change else []


def as_rules(correction: Correction) -> pd.DataFrame:
    rows = [(BASE_RULE, correction.base), *((str(rule), rule.factor) for rule in correction.rules)]
    for table in correction.tables:
        cells = product(*([f"{axis.feature}: {label}" for label in axis.labels()] for axis in table.axes))
        rows += zip(map(" and ".join, cells), table.factors, strict=True)
    return pd.DataFrame([*rows, *_limits(correction)], columns=["rule", "factor"])


def _columns(axis: Axis) -> dict[str, Sequence[object]]:
    name = axis.feature + " (feature)" * (axis.feature == "factor")
    if axis.is_categorical:
        return {name: axis.labels()}
    edges = [date(1970, 1, 1) + timedelta(edge) if axis.kind == "date" else edge for edge in axis.edges]
    return {name: axis.labels(), f"{name} from": [None, None, *edges], f"{name} below": [None, *edges, None]}


def as_frame(table: RatingTable) -> pd.DataFrame:
    first, *second = (pd.DataFrame(_columns(axis)) for axis in table.axes)
    return (first.merge(second[0], how="cross") if second else first).assign(factor=table.factors)


def _sheet_names(names: Iterable[str]) -> list[str]:
    taken = ["Repair", "History"]  # Excel keeps the second for itself
    for position, name in enumerate(names, 1):
        own = re.sub(r"[][\\/*?:'\x00-\x1f\U00010000-\U0010ffff]", "_", name)[:_SHEET_NAME].strip() or "_"
        while own.lower() in map(str.lower, taken):
            own, position = f"{own[: _SHEET_NAME - 5]} {position}", position + 1
        taken.append(own)
    return taken[2:]


def _fill(sheet: Any, rows: Iterable[Sequence[object]], width: int) -> None:
    from openpyxl.styles import Font

    for number, row in enumerate(rows, 1):
        for place, value in enumerate(row, 1):
            cell = sheet.cell(number, place)
            if isinstance(value, str):  # never a formula; Excel reads _xHHHH_ as that character
                cell.value = re.sub(
                    r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)", lambda own: f"_x{ord(own[0]):04X}_", value
                )
                cell.data_type, cell.number_format = "s", "@"
            elif not pd.isna(value):
                cell.value = value
            if number == 1:
                cell.font, sheet.column_dimensions[cell.column_letter].width = Font(bold=True), width
    sheet.freeze_panes = "A2"


def workbook(prediction: str, correction: Correction) -> bytes:
    try:
        import openpyxl
    except ImportError:
        raise InputError("A workbook needs openpyxl: use sparkcal's extra 'excel'.") from None
    book, names, content = openpyxl.Workbook(), _sheet_names(own.name for own in correction.tables), BytesIO()
    book.active.title = "Repair"
    rows: list[Sequence[object]] = [
        ("rule", "factor", "sheet"),
        (BASE_RULE, correction.base),
        *_limits(correction),
    ]
    rows += [(str(rule), rule.factor) for rule in correction.rules]
    rows += [(table.name, None, name) for table, name in zip(correction.tables, names, strict=True)]
    _fill(book.active, [*rows, (), (f"A repair of {prediction}. {_READING}",)], 32)
    for table, name in zip(correction.tables, names, strict=True):
        frame = as_frame(table)
        _fill(book.create_sheet(name), [list(frame), *frame.itertuples(index=False)], 20)
    book.save(content)
    return content.getvalue()
