"""Decides each text column's type from all of its cells, and converts it. Never guesses in silence."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sparkcal.errors import InputError, count_of
from sparkcal.reading.dates import read_dates, unclear_order
from sparkcal.reading.evidence import DATE_FORMS, FORMS, GROUP_MARKS, NUMBER_FORMS, Evidence, matches
from sparkcal.reading.money import PERCENT, POINT_CURRENCIES, undressed
from sparkcal.reading.request import Request, among

_OTHER = {"point": "comma", "comma": "point", "dmy": "mdy", "mdy": "dmy"}
ARROW_TYPES = {
    "text": pa.string(),
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "point": pa.float64(),
    "comma": pa.float64(),
    "timestamp": pa.timestamp("us"),
    "dmy": pa.date32(),
    "mdy": pa.date32(),
}


class _UnclearError(InputError):
    """Fatal for a column that must be typed; any other column stays text."""


@dataclass(frozen=True)
class _Column:
    name: str
    evidence: Evidence
    request: Request

    def _decimal_mark(self, of_file: str | None) -> str:
        evidence, chosen = self.evidence, self.request.settings.decimal
        used = [mark for mark in ("point", "comma") if evidence.count(mark)]
        if chosen and evidence.count(_OTHER[chosen]):
            example = evidence.example(_OTHER[chosen])
            raise _UnclearError(f"{self.name!r} holds {example!r}, which does not fit --decimal {chosen}.")
        if len(used) == 2:
            examples = f"{evidence.example('point')!r} and {evidence.example('comma')!r}"
            raise _UnclearError(f"{self.name!r} mixes decimal points and commas, as in {examples}. Use one.")
        ambiguous = ("point or thousands", "comma or thousands")
        if mark := chosen or next(iter(used), None):
            return mark
        if not evidence.count(*ambiguous):
            return "point"
        if any(evidence.units) and (mark := self._mark_by_unit(of_file)):
            return mark
        if of_file is None or any(evidence.units):
            raise _UnclearError(
                f"In {self.name!r}, {evidence.example(*ambiguous)!r} may have a decimal mark or a thousands "
                "separator. Say which with --decimal point or --decimal comma."
            )
        if evidence.count(f"{_OTHER[of_file]} or thousands"):
            example = evidence.example(f"{_OTHER[of_file]} or thousands")
            self.request.notes.append(
                f"In {self.name!r}, {example!r} was read as thousands, since the file has decimal {of_file}s."
            )
        return of_file

    def _mark_by_unit(self, of_file: str | None) -> str | None:
        """Money seldom has three decimals, and a percentage seldom thousands. None if the file says otherwise."""
        marks = [mark for mark in ("point", "comma") if self.evidence.count(f"{mark} or thousands")]
        if len(marks) == 2:
            return None
        if set(self.evidence.units) & set(POINT_CURRENCIES):
            return "point" if marks == ["comma"] or of_file != "comma" else None
        likely = marks[0] if PERCENT in self.evidence.units else _OTHER[marks[0]]
        return likely if of_file in (None, likely) else None

    def _dressed_kind(self, decimal_of_file: str | None) -> str:
        units = self.evidence.units
        mixed = list(units.values()) if PERCENT in units else [cell for unit, cell in units.items() if unit]
        if len(mixed) > 1:
            raise _UnclearError(
                f"{self.name!r} mixes units or currencies, as in {mixed[0]!r} and {mixed[1]!r}. Use one."
            )
        mark = self._decimal_mark(decimal_of_file)
        shown = self.evidence.dressed
        number = convert(self.name, pa.chunked_array([[shown]]), mark)[0].as_py()
        self.request.notes.append(f"{self.name!r} was read as numbers: {shown!r} as {number:.12g}.")
        return mark

    def _date_order(self) -> str:
        evidence, chosen = self.evidence, self.request.settings.date_order
        used = {order for order in ("dmy", "mdy") if evidence.count(order)} | ({chosen} if chosen else set())
        if len(used) == 2 or (not used and evidence.count("dmy or mdy")):
            example = evidence.example("dmy or mdy", _OTHER.get(chosen or "", "mdy"))
            raise _UnclearError(unclear_order(self.name, example))
        return next(iter(used), "dmy")

    def _refuse_odd_cells(self, forms: tuple[str, ...], kind: str) -> None:
        others = [form for form in FORMS if form not in forms]
        if not (odd := self.evidence.count(*others)):
            return
        found = f"{self.name!r} holds {kind}, but not in {count_of(odd, 'cell')}, such as "
        found += repr(self.evidence.example(*others))
        if kind == "numbers" and among(self.name, self.request.droppable):
            self.request.notes.append(f"{found}; those count as missing.")
            return
        raise _UnclearError(
            f"{found}. Mend it, name that spelling with --missing, or name a column of codes with --categorical."
        )

    def kind(self, decimal_of_file: str | None) -> str:
        evidence, cells = self.evidence, self.evidence.counts.total()
        if not cells:
            return "point"
        if evidence.count("boolean") == cells:
            return "boolean"
        if 2 * evidence.count(*NUMBER_FORMS) >= cells:
            if evidence.count("padded") and not evidence.count(*NUMBER_FORMS[2:]) and not any(evidence.units):
                if among(self.name, self.request.typed):
                    example = evidence.example("padded")
                    self.request.notes.append(f"{self.name!r} was read as codes, since it holds {example!r}.")
                return "text"
            self._refuse_odd_cells(NUMBER_FORMS, "numbers")
            if evidence.dressed:
                return self._dressed_kind(decimal_of_file)
            return "integer" if evidence.count("integer") == cells else self._decimal_mark(decimal_of_file)
        if 2 * evidence.count(*DATE_FORMS) >= cells:
            if evidence.count("timestamp"):
                self._refuse_odd_cells(("ymd", "timestamp"), "dates")
                return "timestamp"
            self._refuse_odd_cells(DATE_FORMS, "dates")
            return self._date_order()
        return "text"


def _decimal_of_file(evidence: list[Evidence], delimiter: str) -> str | None:
    numeric = [found for found in evidence if 2 * found.count(*NUMBER_FORMS) >= found.counts.total()]
    numeric = [found for found in numeric if not any(found.units)]  # money may follow its own custom
    used = [mark for mark in ("point", "comma") if any(found.count(mark) for found in numeric)]
    if not used and delimiter == "," and not any(found.count("comma or thousands") for found in numeric):
        return "point"
    return used[0] if len(used) == 1 else None


def decide_kinds(evidence: Mapping[str, Evidence], delimiter: str, request: Request) -> dict[str, str]:
    telling = [name for name in evidence if request.wants(name) and not among(name, request.labels)]
    decimal = _decimal_of_file([evidence[name] for name in telling or evidence], delimiter)
    kinds = dict.fromkeys(evidence, "text")
    for name, found in evidence.items():
        try:
            # In a key, a label, or a column that is only passed on, "$5" and "(12)" are text.
            is_text = among(name, request.codes) or (request.with_rest and not request.wants(name))
            if not is_text and (among(name, request.typed) or not found.dressed):
                kinds[name] = _Column(name, found, request).kind(decimal)
            if kinds[name] in ("point", "comma") and among(name, request.labels):
                kinds[name] = "text"
        except _UnclearError as unclear:
            if among(name, request.typed):
                raise
            if not among(name, request.columns):
                request.notes.append(f"Kept as text: {unclear}")
    return kinds


def _dates(name: str, cells: pa.ChunkedArray, order: str) -> pa.ChunkedArray:
    distinct = pc.unique(cells.drop_null())
    days = read_dates(name, distinct.to_pylist(), order)
    if impossible := sorted(set(distinct.to_pylist()) - set(days)):
        raise InputError(f"{name!r} holds a date that cannot exist: {impossible[0]!r}.")
    at = pc.index_in(cells, value_set=pa.array(list(days), pa.string()))
    return pc.take(pa.array(list(days.values()), pa.date32()), at)


def convert(name: str, cells: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    if kind == "integer":
        cells = pc.utf8_ltrim(cells, "+")
    elif kind in ("point", "comma"):
        cells, units = undressed(cells.combine_chunks())
        cells = pc.if_else(matches(cells, NUMBER_FORMS), cells, None)
        cells = pc.replace_substring_regex(cells, f"^[+]|[{GROUP_MARKS}{',' if kind == 'point' else '.'}]", "")
        exponents = pc.if_else(pc.equal(units, PERCENT), "e-2", "")
        cells = pa.chunked_array(
            [pc.binary_join_element_wise(pc.replace_substring(cells, ",", "."), exponents, "")]
        )
    elif kind in ("dmy", "mdy"):
        cells = _dates(name, cells, kind)
    try:
        return cells.cast(ARROW_TYPES[kind])
    except pa.ArrowInvalid as error:
        raise InputError(f"{name!r} holds a value that cannot exist: {error}.") from error
