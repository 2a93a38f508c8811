"""Decides each text column's type from all of its cells, and converts it.

Whatever has to be guessed is either refused or told in the request's notes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.core.dates import choose_order, read_dates
from sparkcal.core.errors import InputError, count_of
from sparkcal.reading.cell_forms import (
    DATE_FORMS,
    FORMS,
    GROUP_MARKS,
    NON_INTEGER_FORMS,
    NUMBER_FORMS,
    CellForms,
    has_form,
    without_missing_words,
)
from sparkcal.reading.money import PERCENT, POINT_CURRENCIES, strip_units
from sparkcal.reading.request import Request, is_among

_OPPOSITE = {"point": "comma", "comma": "point"}
_DECIMAL_MARKS = ("point", "comma")
_DATE_ORDERS = ("dmy", "mdy")
# By the kind of a column. A kind of number names its decimal mark, and a kind of date its order.
ARROW_TYPES = {
    "text": pa.string(),
    "levels": pa.string(),  # text in which a word such as NA is a level, and not a missing value
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "point": pa.float64(),
    "comma": pa.float64(),
    "timestamp": pa.timestamp("us"),
    "dmy": pa.date32(),
    "mdy": pa.date32(),
}


class _UnclearError(InputError):
    """A column's type is in doubt. That is fatal if the column must be typed; any other column stays text."""


@dataclass(frozen=True)
class _Column:
    """A text column whose kind is to be decided."""

    name: str
    forms: CellForms
    request: Request

    def kind(self, file_mark: str | None) -> str:
        """The column's key in ARROW_TYPES. `file_mark` is the file's decimal mark, if that is clear."""
        cells = self.forms.counts.total()
        if not cells:
            return "point"
        if self.forms.count("boolean") == cells:
            return "boolean"
        if 2 * self.forms.count(*NUMBER_FORMS) >= cells:
            return self._number_kind(file_mark)
        if 2 * self.forms.count(*DATE_FORMS) >= cells:
            return self._date_kind()
        return "text"

    def _number_kind(self, file_mark: str | None) -> str:
        """The kind of a column that mostly holds numbers. Whole numbers with leading zeros are codes."""
        forms = self.forms
        if forms.count("padded") and not forms.count(*NON_INTEGER_FORMS) and not any(forms.units):
            if is_among(self.name, self.request.typed):
                example = forms.example("padded")
                self.request.notes.append(f"{self.name!r} was read as codes, since it holds {example!r}.")
            return "text"
        self._refuse_odd_cells(NUMBER_FORMS, "numbers")
        if forms.formatted_example:
            return self._formatted_number_kind(file_mark)
        if forms.count("integer") == forms.counts.total():
            return "integer"
        return self._decimal_mark(file_mark)

    def _formatted_number_kind(self, file_mark: str | None) -> str:
        """The decimal mark of a column of money or percentages. A mix of units is refused."""
        units = self.forms.units
        # A bare number may stand among amounts of money, but not among percentages.
        unit_examples = [cell for unit, cell in units.items() if unit or PERCENT in units]
        if len(unit_examples) > 1:
            first, second, *_ = unit_examples
            raise _UnclearError(
                f"{self.name!r} mixes units or currencies, as in {first!r} and {second!r}. Use one."
            )
        mark = self._decimal_mark(file_mark)
        example = self.forms.formatted_example
        number = convert(self.name, pa.chunked_array([[example]]), mark)[0].as_py()
        self.request.notes.append(f"{self.name!r} was read as numbers: {example!r} as {number:.12g}.")
        return mark

    def _decimal_mark(self, file_mark: str | None) -> str:
        """The column's decimal mark: by the setting, else by its cells, else by its unit or the file's mark."""
        forms, chosen = self.forms, self.request.settings.decimal
        used = [mark for mark in _DECIMAL_MARKS if forms.count(mark)]
        if chosen and forms.count(_OPPOSITE[chosen]):
            example = forms.example(_OPPOSITE[chosen])
            raise _UnclearError(f"{self.name!r} holds {example!r}, which does not fit --decimal {chosen}.")
        if len(used) == 2:
            examples = f"{forms.example('point')!r} and {forms.example('comma')!r}"
            raise _UnclearError(f"{self.name!r} mixes decimal points and commas, as in {examples}. Use one.")
        if chosen:
            return chosen
        if used:
            return used[0]

        ambiguous = ("point or thousands", "comma or thousands")
        if not forms.count(*ambiguous):
            return "point"
        if any(forms.units) and (mark := self._mark_by_unit(file_mark)):
            return mark
        if file_mark is None or any(forms.units):
            raise _UnclearError(
                f"In {self.name!r}, {forms.example(*ambiguous)!r} may have a decimal mark or a thousands "
                "separator. Say which with --decimal point or --decimal comma."
            )
        read_as_thousands = f"{_OPPOSITE[file_mark]} or thousands"
        if forms.count(read_as_thousands):
            example = forms.example(read_as_thousands)
            self.request.notes.append(
                f"In {self.name!r}, {example!r} was read as thousands, since the file has decimal {file_mark}s."
            )
        return file_mark

    def _mark_by_unit(self, file_mark: str | None) -> str | None:
        """The decimal mark that the unit suggests for a cell such as "$1,234". None if the file contradicts it.

        Money seldom has three decimals, and a percentage seldom has thousands.
        """
        marks = [mark for mark in _DECIMAL_MARKS if self.forms.count(f"{mark} or thousands")]
        if len(marks) == 2:
            return None
        [written] = marks
        if set(self.forms.units) & set(POINT_CURRENCIES):
            return "point" if written == "comma" or file_mark != "comma" else None
        likely = written if PERCENT in self.forms.units else _OPPOSITE[written]
        return likely if file_mark in (None, likely) else None

    def _date_kind(self) -> str:
        """The kind of a column that mostly holds dates: "timestamp", or the order of day and month."""
        if self.forms.count("timestamp"):
            self._refuse_odd_cells(("iso date", "timestamp"), "dates")
            return "timestamp"
        self._refuse_odd_cells(DATE_FORMS, "dates")
        try:
            return choose_order(self.name, self.forms.date_signs, self.request.settings.date_order)
        except InputError as refusal:
            raise _UnclearError(str(refusal)) from None

    def _refuse_odd_cells(self, allowed: tuple[str, ...], content: str) -> None:
        """Refuses cells of any form but the `allowed`. Among droppable numbers, they only count as missing."""
        odd_forms = [form for form in FORMS if form not in allowed]
        odd_cells = self.forms.count(*odd_forms)
        if not odd_cells:
            return
        example = self.forms.example(*odd_forms)
        problem = f"{self.name!r} holds {content}, but not in {count_of(odd_cells, 'cell')}, such as {example!r}"
        if content == "numbers" and is_among(self.name, self.request.droppable):
            self.request.notes.append(f"{problem}; those count as missing.")
            return
        raise _UnclearError(
            f"{problem}. Mend it, name that spelling with --missing, or name a column of codes with --categorical."
        )


def _file_decimal_mark(columns: list[CellForms], delimiter: str) -> str | None:
    """The decimal mark of the file as a whole. None if its columns show both marks, or nothing shows one."""
    numeric = [forms for forms in columns if 2 * forms.count(*NUMBER_FORMS) >= forms.counts.total()]
    numeric = [forms for forms in numeric if not any(forms.units)]  # money may follow its own custom
    used = [mark for mark in _DECIMAL_MARKS if any(forms.count(mark) for forms in numeric)]
    if not used and delimiter == "," and not any(forms.count("comma or thousands") for forms in numeric):
        return "point"
    return used[0] if len(used) == 1 else None


def _kind_of(column: _Column, file_mark: str | None) -> str:
    """The column's kind. No note and no error shows a cell of a protected column."""
    name, request = column.name, column.request
    if not is_among(name, request.protected):
        return column.kind(file_mark)
    try:
        return replace(column, request=replace(request, notes=[])).kind(file_mark)
    except _UnclearError:
        raise _UnclearError(
            f"{name!r} must hold numbers that are all written alike. It is protected, so no cell is shown. Look "
            "for text among them, and see --decimal and --missing."
        ) from None


def decide_kinds(columns: Mapping[str, CellForms], delimiter: str, request: Request) -> dict[str, str]:
    """Decides the kind of each column, as a key of ARROW_TYPES."""
    in_use = [name for name in columns if request.wants(name) and not is_among(name, request.labels)]
    file_mark = _file_decimal_mark([columns[name] for name in in_use or columns], delimiter)
    kinds = dict.fromkeys(columns, "text")
    for name, forms in columns.items():
        try:
            # In a key, a label, or a column that is only passed on, "$5" and "(12)" are text.
            is_text = is_among(name, request.codes) or (request.with_rest and not request.wants(name))
            if not is_text and (is_among(name, request.typed) or not forms.formatted_example):
                kinds[name] = _kind_of(_Column(name, forms, request), file_mark)
            if kinds[name] in _DECIMAL_MARKS and is_among(name, request.labels):
                kinds[name] = "text"
        except _UnclearError as unclear:
            if is_among(name, request.typed):
                raise
            if not is_among(name, request.columns):
                request.notes.append(f"Kept as text: {unclear}")
        if kinds[name] == "text" and not is_among(name, request.numbers | request.keys_and_dates):
            kinds[name] = "levels"
    return kinds


def _parse_dates(name: str, cells: pa.ChunkedArray, order: str) -> pa.ChunkedArray:
    """Converts text to dates, reading each distinct cell once."""
    distinct = pc.unique(cells.drop_null())
    days = read_dates(name, distinct.to_pylist(), order)
    if impossible := sorted(set(distinct.to_pylist()) - set(days)):
        raise InputError(f"{name!r} holds a date that cannot exist: {impossible[0]!r}.")
    positions = pc.index_in(cells, value_set=pa.array(list(days), pa.string()))
    return pc.take(pa.array(list(days.values()), pa.date32()), positions)


def _normalise_numbers(cells: pa.ChunkedArray, decimal_mark: str) -> pa.ChunkedArray:
    """Rewrites numbers as Arrow can cast them: "1.234,5 %" becomes "1234.5e-2". Other cells become null."""
    bare, units = strip_units(cells.combine_chunks())
    numbers = pc.if_else(has_form(bare, NUMBER_FORMS), bare, None)
    thousands_mark = "," if decimal_mark == "point" else "."
    ungrouped = pc.replace_substring_regex(numbers, f"^[+]|[{GROUP_MARKS}{thousands_mark}]", "")
    with_points = pc.replace_substring(ungrouped, ",", ".")
    exponents = pc.if_else(pc.equal(units, PERCENT), "e-2", "")
    return pa.chunked_array([pc.binary_join_element_wise(with_points, exponents, "")])


def convert(name: str, cells: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    """Converts a column's cleaned cells to the Arrow type of its `kind`."""
    if kind != "levels":
        cells = without_missing_words(cells)
    if kind == "integer":
        cells = pc.utf8_ltrim(cells, "+")
    elif kind in _DECIMAL_MARKS:
        cells = _normalise_numbers(cells, kind)
    elif kind in _DATE_ORDERS:
        cells = _parse_dates(name, cells, kind)
    try:
        return cells.cast(ARROW_TYPES[kind])
    except pa.ArrowInvalid as error:
        raise InputError(f"{name!r} holds a value that cannot exist: {error}.") from error
