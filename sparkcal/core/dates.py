"""Reads dates, in files, tables and settings alike. A time belongs to the day that is written beside it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

from sparkcal.core.errors import InputError

EPOCH = date(1970, 1, 1)
ALWAYS, NEVER = (date.min - EPOCH).days, (date.max - EPOCH).days  # the days of an open start and an open end
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
TIME_OF_DAY = (
    r"(?:[ T:]|, ) *\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?(?i:[ap]m))?"
    r"(?: ?(?:[A-Z]{1,5}|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?))?$|(?<=^\d{5})[.,]\d+$"
)
_MONTH_WORDS = [name[:letters] for name in MONTHS for letters in range(3, len(name) + 1)]
_MONTH_NAME = rf"(?P<month>(?i:{'|'.join(_MONTH_WORDS)}))"
_UP_TO_31 = r"0?[1-9]|[12]\d|3[01]"
_DAY = rf"(?P<day>{_UP_TO_31})"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WITH_POINTS = re.compile(rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}")  # shows that the day comes first
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?P<year>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}",
        r"(?P<year>(?:19|2\d|99)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)",
        rf"{_DAY}\.?[-/ ]?{_MONTH_NAME}\.?[-/ ]?{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
        rf"{_MONTH_NAME}\.?[- ]{_DAY},?[- ]{_YEAR}",
        _WITH_POINTS,
        rf"(?P<first>{_UP_TO_31})[-/](?P<second>{_UP_TO_31})[-/]{_YEAR}",
        r"(?P<first>\d\d?)(?P<second>\d\d)(?P<year>(?:19|20|99)\d\d)",
    )
]
# The same forms as one pattern for Arrow. It leaves out years of two digits, since 10-11-12 may be a code.
WITH_FULL_YEAR = re.sub(r"\?P<\w+>", "", "|".join(form.pattern for form in _FORMS).replace(_YEAR, r"\d{4}"))
_EXCEL_ZERO = date(1899, 12, 30)
_SERIALS = range(25_569, 80_000)  # from 1970, so that the day counts of SAS and Unix are refused
_LAST_SERIAL = 2_958_465  # 31 December 9999


def day_number(day: date) -> int:
    """The number of days since 1 January 1970."""
    return (day - EPOCH).days


def date_of(number: float) -> date:
    """The date that lies `number` days after 1 January 1970."""
    return EPOCH + timedelta(number)


def month_number(word: str) -> int | None:
    """The number of a month, from its English name or at least its first three letters. Else None."""
    if len(word) < 3:
        return None
    return next((number for number, name in enumerate(MONTHS, 1) if name.startswith(word.lower())), None)


def full_year(digits: str) -> int:
    """The year that the digits stand for. Two digits stand for 1950 to 2049."""
    return int(digits) if len(digits) > 2 else 1950 + (int(digits) - 50) % 100


@dataclass(frozen=True)
class _Reading:
    """A cell's date if the day comes first, and if the month does. Either is None if no such date exists."""

    dmy: date | None = None
    mdy: date | None = None
    guess: str | None = None  # what had to be assumed


def _date_or_none(year: int, month: str, day: str) -> date | None:
    """The date, or None if it cannot exist. The month is given in digits or by its name."""
    try:
        return date(year, int(month) if month.isdigit() else month_number(month) or 0, int(day))
    except ValueError:
        return None


def _is_excel_serial(text: str) -> bool:
    is_short_number = text.isascii() and text.isdigit() and len(text) < 8
    return is_short_number and (int(text) in _SERIALS or int(text) == _LAST_SERIAL)


@lru_cache(maxsize=50_000)  # a large file repeats its dates in every batch
def _read_cell(cell: str) -> _Reading:
    """Reads a cell in both orders of day and month, by the first form that it matches."""
    text = re.sub(rf"{TIME_OF_DAY}|(?<=^\d{{8}})\.0+$", "", cell.strip())
    if _is_excel_serial(text):
        counted = _EXCEL_ZERO + timedelta(int(text))
        return _Reading(counted, counted, "Excel's serial numbers")
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not match:
        return _Reading()
    parts = match.groupdict()
    year = full_year(parts["year"])
    guess = "years of two digits, from 1950 to 2049" if len(parts["year"]) == 2 else None
    if "first" in parts:
        first, second = parts["first"], parts["second"]
        return _Reading(
            dmy=_date_or_none(year, second, first), mdy=_date_or_none(year, first, second), guess=guess
        )
    day = _date_or_none(year, parts["month"], parts["day"])
    return _Reading(dmy=day, mdy=None if match.re is _WITH_POINTS else day, guess=guess)


def signs_of_order(cells: Iterable[str]) -> dict[str, str]:
    """What cells show of the order of day and month, with an example of each sign.

    A cell that is a date in only one order shows "dmy" or "mdy". One that is two different dates shows "either".
    """
    signs = {}
    for cell in cells:
        reading = _read_cell(cell)
        if reading.dmy == reading.mdy:
            continue
        if reading.dmy and reading.mdy:
            signs["either"] = cell
        else:
            signs["dmy" if reading.dmy else "mdy"] = cell
    return signs


def choose_order(name: str, signs: Mapping[str, str], chosen: str | None) -> str:
    """A column's order, "dmy" or "mdy", by its signs and the setting. Refuses if that matters and is not clear."""
    if not signs:
        return chosen or "dmy"
    orders = [order for order in ("dmy", "mdy") if order in signs or order == chosen]
    if len(orders) == 1:
        return orders[0]
    example = next(signs[sign] for sign in ("mdy", "dmy", "either") if sign in signs and sign != chosen)
    raise InputError(
        f"In {name!r}, it is not clear whether the day or the month comes first, as in {example!r}. "
        "Use one order, and say which with date_order (--date-order dmy or --date-order mdy)."
    )


def read_dates(
    name: str, cells: Iterable[str], order: str | None = None, notes: list[str] | None = None
) -> dict[str, date]:
    """Reads a column's distinct cells as dates, and leaves out those that are none.

    A cell such as 13/01/2026 shows for the whole column that the day comes first. Guesses are added to `notes`.
    """
    readings = {cell: _read_cell(cell) for cell in sorted(cells)}
    is_month_first = choose_order(name, signs_of_order(readings), order) == "mdy"
    days = {}
    for cell, reading in readings.items():
        day = reading.mdy if is_month_first else reading.dmy
        if day:
            days[cell] = day
    example_by_guess = {readings[cell].guess: cell for cell in days}
    for guess, cell in example_by_guess.items():
        if guess and notes is not None:
            notes.append(f"{name!r} was read with {guess}: {cell!r} as {days[cell]}.")
    return days
