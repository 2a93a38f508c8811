"""Sorts the cells of a text column by their form, such as integer or date, and counts each form."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.core.dates import WITH_FULL_YEAR, signs_of_order
from sparkcal.reading.money import strip_units

_MISSING = ("", "#n/a", "<na>")
_MISSING_UNLESS_A_LEVEL = ("na", "n/a", "nan", "null")  # NA is also Naples, and North America
GROUP_MARKS = " '\u2019\u00a0\u202f"  # separators of thousands, besides the point and the comma
_EXPONENT = r"([eE][+-]?\d+)?"
_MIDNIGHT = r"([ T]0?0:00(:00(\.0+)?)?)?"
_ISO_DATE = r"\d{4}-\d\d-\d\d"  # which Arrow can cast to a timestamp


def _decimal_pattern(mark: str, group: str) -> str:
    """The pattern of a number with the decimal `mark`, and `group` between its thousands."""
    grouped = rf"[1-9]\d{{0,2}}([{group}{GROUP_MARKS}]\d{{3}})+"
    return rf"[+-]?((\d+|{grouped})[{mark}]\d*|[{mark}]\d+|[1-9]\d{{0,2}}([{group}]\d{{3}}){{2,}}){_EXPONENT}"


# A cell has the first form that it matches.
FORMS = {
    "padded": r"0\d+|\d{19,}",
    "integer": r"[+-]?\d{1,18}",
    "plain": rf"[+-]?(\d+[eE][+-]?\d+|[1-9]\d{{0,2}}([{GROUP_MARKS}]\d{{3}})+|(?i:inf|infinity))",
    "point or thousands": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "comma or thousands": r"[+-]?[1-9]\d{0,2},\d{3}",
    "point": _decimal_pattern(".", ","),
    "comma": _decimal_pattern(",", "."),
    "iso date": rf"{_ISO_DATE}{_MIDNIGHT}",
    "timestamp": rf"{_ISO_DATE}[ T]\d\d:\d\d(:\d\d(\.\d{{1,6}})?)?",
    "date": rf"({WITH_FULL_YEAR}){_MIDNIGHT}",
    "boolean": "(?i:true|false)",
    "text": "(?s:.*)",
}
NON_INTEGER_FORMS = ("plain", "point or thousands", "comma or thousands", "point", "comma")
NUMBER_FORMS = ("padded", "integer", *NON_INTEGER_FORMS)
DATE_FORMS = ("iso date", "timestamp", "date")
_MAX_EXAMPLE_LENGTH = 80


def _without(cells: pa.ChunkedArray, words: Sequence[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), value_set=pa.array(words)), None, cells)


def clean_cells(cells: pa.ChunkedArray, further_missing: Sequence[str]) -> pa.ChunkedArray:
    """Trims the cells, and turns into null what is a missing value in any column."""
    missing = [*_MISSING, *(word.strip().lower() for word in further_missing)]
    return _without(pc.utf8_trim_whitespace(cells), missing)


def without_missing_words(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Turns words such as NA into null, for a column in which they cannot be levels."""
    return _without(cells, _MISSING_UNLESS_A_LEVEL)


def has_form(cells: pa.ChunkedArray, forms: Sequence[str]) -> pa.ChunkedArray:
    """Whether each cell matches any of the `forms`."""
    return pc.match_substring_regex(cells, "^(" + "|".join(FORMS[form] for form in forms) + ")$")


@dataclass(frozen=True)
class CellForms:
    """How many cells of a column have each form, with examples. Those of several partitions can be added."""

    counts: Counter[str] = field(default_factory=Counter)  # the number of cells of each form
    examples: dict[str, str] = field(default_factory=dict)  # a cell of each form
    units: dict[str, str] = field(default_factory=dict)  # an example of each currency, of "%", and of "" for none
    formatted_example: str | None = None  # an example of a number with a unit or an accountant's sign
    date_signs: dict[str, str] = field(default_factory=dict)  # as `signs_of_order` gives them

    @classmethod
    def of(cls, cells: pa.ChunkedArray) -> "CellForms":
        """Counts the forms of cells that `clean_cells` has cleaned. Each distinct cell is matched only once."""
        value_counts = pc.value_counts(without_missing_words(cells).drop_null())
        values = value_counts.field("values")
        bare, units = strip_units(values)
        unmatched = pa.table({"cell": values, "count": value_counts.field("counts"), "bare": bare, "unit": units})
        counts, examples, date_signs = Counter[str](), {}, {}
        numbers = unmatched.slice(0, 0)
        for form in FORMS:
            is_match = has_form(unmatched["bare"], [form])
            matching = unmatched.filter(is_match)
            if not len(matching):
                continue
            counts[form] = pc.sum(matching["count"]).as_py()
            examples[form] = matching["cell"][0].as_py()[:_MAX_EXAMPLE_LENGTH]
            if form in NUMBER_FORMS:
                numbers = pa.concat_tables([numbers, matching])
            if form == "date":
                date_signs = signs_of_order(matching["cell"].to_pylist())
            unmatched = unmatched.filter(pc.invert(is_match))

        formatted = numbers["cell"].filter(pc.not_equal(numbers["cell"], numbers["bare"]))
        formatted_example = formatted[0].as_py() if len(formatted) else None
        nonzero = numbers.filter(pc.match_substring_regex(numbers["bare"], "[1-9]"))
        by_unit = nonzero.group_by("unit", use_threads=False).aggregate([("cell", "min")]).to_pylist()
        unit_examples = {row["unit"]: row["cell_min"] for row in by_unit}
        return cls(counts, examples, unit_examples, formatted_example, date_signs)

    def __add__(self, other: "CellForms") -> "CellForms":
        examples, units = other.examples | self.examples, other.units | self.units
        formatted_example = self.formatted_example or other.formatted_example
        date_signs = other.date_signs | self.date_signs
        return CellForms(self.counts + other.counts, examples, units, formatted_example, date_signs)

    def count(self, *forms: str) -> int:
        """The number of cells that have any of the `forms`."""
        return sum(self.counts[form] for form in forms)

    def example(self, *forms: str) -> str:
        """A cell of the first of the `forms` that occurs."""
        return next(self.examples[form] for form in forms if form in self.examples)
