"""What the cells of a text column look like, counted so that partitions can be added up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.reading.dates import MONTH_NAME
from sparkcal.reading.money import undressed

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>")
GROUP_MARKS = " '\u2019\u00a0\u202f"
_EXPONENT = r"([eE][+-]?\d+)?"
_MIDNIGHT = r"([ T]0?0:00(:00(\.0+)?)?)?"
_DAY_OR_MONTH = r"(0?[1-9]|1[0-2])"
_DAY_ONLY = r"(1[3-9]|2\d|3[01])"


def _decimal(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}{GROUP_MARKS}]\d{{3}})+"
    return rf"[+-]?((\d+|{grouped})[{mark}]\d*|[{mark}]\d+|[1-9]\d{{0,2}}([{group}]\d{{3}}){{2,}}){_EXPONENT}"


# A cell has the first form that it matches.
FORMS = {
    "padded": r"0\d+|\d{19,}",
    "integer": r"[+-]?\d{1,18}",
    "plain": rf"[+-]?(\d+[eE][+-]?\d+|[1-9]\d{{0,2}}([{GROUP_MARKS}]\d{{3}})+|(?i:inf|infinity))",
    "point or thousands": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "comma or thousands": r"[+-]?[1-9]\d{0,2},\d{3}",
    "point": _decimal(".", ","),
    "comma": _decimal(",", "."),
    "ymd": rf"\d{{4}}[-/]\d\d?[-/]\d\d?{_MIDNIGHT}",
    "named month": rf"\d\d?[ -]?{MONTH_NAME}[ -]?\d{{4}}",
    "timestamp": r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?",
    "dmy": rf"(\d\d?\.\d\d?\.|{_DAY_ONLY}[-/]{_DAY_OR_MONTH}[-/])\d{{4}}{_MIDNIGHT}",
    "mdy": rf"{_DAY_OR_MONTH}[-/]{_DAY_ONLY}[-/]\d{{4}}{_MIDNIGHT}",
    "dmy or mdy": rf"{_DAY_OR_MONTH}[-/]{_DAY_OR_MONTH}[-/]\d{{4}}{_MIDNIGHT}",
    "boolean": "(?i:true|false)",
    "text": "(?s:.*)",
}
NUMBER_FORMS = tuple(FORMS)[:7]
DATE_FORMS = tuple(FORMS)[7:13]


def cleaned(cells: pa.ChunkedArray, further_missing: Sequence[str]) -> pa.ChunkedArray:
    cells = pc.utf8_trim_whitespace(cells)
    missing = pa.array([*MISSING, *(word.strip().lower() for word in further_missing)])
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), value_set=missing), None, cells)


def matches(cells: pa.ChunkedArray, forms: Sequence[str]) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, "^(" + "|".join(FORMS[form] for form in forms) + ")$")


@dataclass(frozen=True)
class Evidence:
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # an example of each currency, of "%", and of "" for none
    dressed: str | None = None  # an example of a number with a unit or an accountant's sign

    @classmethod
    def of(cls, cells: pa.ChunkedArray) -> "Evidence":
        counted = pc.value_counts(cells.drop_null())
        values = counted.field("values")
        bare, units = undressed(values)
        tally = pa.table({"cell": values, "count": counted.field("counts"), "bare": bare, "unit": units})
        counts, examples, numbers = Counter[str](), {}, tally.slice(0, 0)
        for form in FORMS:
            hits = matches(tally["bare"], [form])
            if len(own := tally.filter(hits)):
                counts[form], examples[form] = pc.sum(own["count"]).as_py(), own["cell"][0].as_py()[:80]
                numbers = pa.concat_tables([numbers, own]) if form in NUMBER_FORMS else numbers
                tally = tally.filter(pc.invert(hits))
        dressed = numbers["cell"].filter(pc.not_equal(numbers["cell"], numbers["bare"]))
        nonzero = numbers.filter(pc.match_substring_regex(numbers["bare"], "[1-9]"))
        by_unit = nonzero.group_by("unit", use_threads=False).aggregate([("cell", "min")]).to_pylist()
        shown = dressed[0].as_py() if len(dressed) else None
        return cls(counts, examples, {row["unit"]: row["cell_min"] for row in by_unit}, shown)

    def __add__(self, other: "Evidence") -> "Evidence":
        examples, units = other.examples | self.examples, other.units | self.units
        return Evidence(self.counts + other.counts, examples, units, self.dressed or other.dressed)

    def count(self, *forms: str) -> int:
        return sum(self.counts[form] for form in forms)

    def example(self, *forms: str) -> str:
        return next(self.examples[form] for form in forms if form in self.examples)
