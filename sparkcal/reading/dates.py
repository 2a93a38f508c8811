"""The one reader of dates: in files, in tables and in settings. A time belongs to the day that is written."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

from sparkcal.errors import InputError

EPOCH = date(1970, 1, 1)
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
TIME_OF_DAY = (
    r"(?:[ T:]|, ) *\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?(?i:[ap]m))?"
    r"(?: ?(?:[A-Z]{1,5}|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?))?$|(?<=^\d{5})[.,]\d+$"
)
MONTH_NAME = rf"(?i:{'|'.join(name[:3] for name in MONTHS)})[A-Za-z]*"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|2\d|99)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>{MONTH_NAME})\.?[-/ ]?{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ](?P<month>{MONTH_NAME})[-/ ](?P<day>\d\d?)",
        rf"(?P<month>{MONTH_NAME})\.?[- ](?P<day>\d\d?),?[- ]{_YEAR}",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
        r"(?P<first>\d\d?)(?P<second>\d\d)(?P<year>(?:19|20|99)\d\d)",
    )
]
_EXCEL_ZERO = date(1899, 12, 30)
_SERIALS = range(25_569, 80_000)  # from 1970, so that the day counts of SAS and Unix are refused
_LAST_SERIAL = 2_958_465


def day_number(day: date) -> int:
    return (day - EPOCH).days


def date_of(number: float) -> date:
    return EPOCH + timedelta(number)


def month_number(word: str) -> int | None:
    return next((n for n, name in enumerate(MONTHS, 1) if len(word) > 2 and name.startswith(word.lower())), None)


def full_year(digits: str) -> int:
    """Two digits stand for 1950 to 2049."""
    return int(digits) if len(digits) > 2 else 1950 + (int(digits) - 50) % 100


@dataclass(frozen=True)
class _Reading:
    dmy: date | None = None
    mdy: date | None = None
    guess: str | None = None  # what had to be assumed


def _date(year: int, month: str, day: str) -> date | None:
    try:
        return date(year, int(month) if month.isdigit() else month_number(month) or 0, int(day))
    except ValueError:
        return None


def _read(cell: str) -> _Reading:
    text = re.sub(rf"{TIME_OF_DAY}|(?<=^\d{{8}})\.0+$", "", cell.strip())
    if (
        text.isascii()
        and text.isdigit()
        and len(text) < 8
        and (int(text) in _SERIALS or int(text) == _LAST_SERIAL)
    ):
        day = _EXCEL_ZERO + timedelta(int(text))
        return _Reading(day, day, "Excel's serial numbers")
    if not (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        return _Reading()
    parts, year = found.groupdict(), full_year(found["year"])
    guess = "years of two digits, from 1950 to 2049" if len(found["year"]) == 2 else None
    if "first" in parts:
        first, second = parts["first"], parts["second"]
        return _Reading(_date(year, second, first), _date(year, first, second), guess)
    known = _date(year, parts["month"], parts["day"])
    return _Reading(known, known, guess)


def unclear_order(name: str, example: str) -> str:
    return (
        f"In {name!r}, it is not clear whether the day or the month comes first, as in {example!r}. "
        "Use one order, and say which with date_order (--date-order dmy or --date-order mdy)."
    )


def read_dates(
    name: str, cells: Iterable[str], order: str | None = None, notes: list[str] | None = None
) -> dict[str, date]:
    """Those of a column's distinct cells that are dates. Its other cells show whether the day comes first."""
    readings = {cell: _read(cell) for cell in sorted(cells)}
    telling = {cell: own for cell, own in readings.items() if own.dmy != own.mdy}
    shown = {"dmy" if own.dmy else "mdy": cell for cell, own in telling.items() if not (own.dmy and own.mdy)}
    orders = set(shown) | ({order} if order else set())
    if telling and len(orders) != 1:
        against = [cell for own, cell in shown.items() if own != order]
        raise InputError(unclear_order(name, (against or list(telling))[0]))
    days = {cell: day for cell, own in readings.items() if (day := own.mdy if orders == {"mdy"} else own.dmy)}
    guesses = {readings[cell].guess: cell for cell in days}
    for guess, cell in guesses.items():
        if guess and notes is not None:
            notes.append(f"{name!r} was read with {guess}: {cell!r} as {days[cell]}.")
    return days
