"""The one reader of period labels: their order in time, and the days that they cover."""

import math
import re
from calendar import monthrange
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date
from itertools import pairwise

from sparkcal.errors import InputError
from sparkcal.reading.dates import full_year, month_number, read_dates

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MONTHS_BY_MARK = {"": 1, "q": 3, "t": 3, "h": 6, "s": 6}
_CENTURY = "(?:19|20)"
_PART = r"(?P<mark>[a-z]*)(?P<part>\d\d?)"
# Read after month names have become m1 to m12. A short year needs a mark, or it could be the month.
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?P<year>{_CENTURY}\d\d)\W?{_PART}",
        rf"(?P<year>{_CENTURY}\d\d)\W?(?P<part>\d)(?P<mark>[qh])",
        rf"{_PART}\W?(?P<year>{_CENTURY}\d\d)",
        r"(?P<part>\d)(?P<mark>[qh])\W?(?P<year>\d\d|\d{4})",
        r"(?P<mark>[mqths])(?P<part>\d\d?)\W(?P<year>\d\d)",
        r"(?P<mark>[qh])(?P<part>\d)(?P<year>\d\d)",
        r"(?P<year>\d\d)\W?(?P<mark>[qh])(?P<part>\d)",
        r"(?P<mark>)(?P<part>\d\d?)\.(?P<year>20\d)",  # 12.2020, once it has been a number
    )
]
Key = tuple[str, tuple[float, ...]]  # labels of one form have the same text, and differ in their numbers


def _plain(label: str) -> str:
    def month(word: re.Match[str]) -> str:
        return f" m{number} " if (number := month_number(word[0])) else word[0]

    return re.sub(r"[\W_]{2,}|_", " ", re.sub("[a-z]+", month, label.lower())).strip()


def _year_and_part(text: str) -> tuple[str, int, int] | None:
    if not (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        return None
    year = full_year(found["year"].ljust(4, "0") if len(found["year"]) == 3 else found["year"])
    return "" if found["mark"] == "m" else found["mark"], year, int(found["part"])


def span_of(label: str) -> tuple[date, date] | None:
    """The first and last day of a calendar year, half, quarter or month."""
    text = re.sub(r"(?<=^\d{4})\.0+$", "", _plain(label))
    if re.fullmatch(rf"{_CENTURY}\d\d", text):
        return date(int(text), 1, 1), date(int(text), 12, 31)
    is_unclear = re.fullmatch(r"\d{5}|\d{4}\W\d", text)  # 2024.1 is a month or a quarter
    mark, year, part = _year_and_part(text) or ("?", 0, 0)
    months = _MONTHS_BY_MARK.get(mark, 0)
    if is_unclear or not 1 <= (last := part * months) <= 12:
        return None
    return date(year, last - months + 1, 1), date(year, last, monthrange(year, last)[1])


def contains(label: str, other: str) -> bool:
    outer, inner = span_of(label), span_of(other)
    return bool(outer and inner and outer[0] <= inner[0] and inner[1] <= outer[1])


def number_of(day: date, unit: str) -> int:
    """Periods since the year 0."""
    return (12 * day.year + day.month - 1) // MONTHS_IN[unit]


def label_of(number: int, unit: str) -> str:
    year, part = divmod(number, 12 // MONTHS_IN[unit])
    return {"month": f"{year}-{part + 1:02}", "quarter": f"{year}-Q{part + 1}", "year": f"{year}"}[unit]


def _as_part_of_a_year(label: str) -> Key | None:
    """A fiscal year orders like any other, except that its months do not start in January."""
    text = _plain(label)
    found = _year_and_part(text if "m" in text else re.sub(r"(?<![a-z])[fcua]y\W?", "", text))
    return (found[0], found[1:]) if found and (found[0] or 1 <= found[2] <= 12) else None


def _as_number(label: str) -> Key | None:
    with suppress(ValueError):
        return ("", (float(label),)) if math.isfinite(float(label)) else None
    return None


def _as_year_and_letter(label: str) -> Key | None:
    found = re.fullmatch(r"(\d{4})\W?([a-l])", _plain(label))
    return ("", (int(found[1]), ord(found[2]))) if found else None


def _as_numbered_words(label: str) -> Key | None:
    """Such as "month 9" or "2023/24". Of several numbers, the year must show."""
    text = _plain(label)
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2 and len(numbers[0]) < len(numbers[1]) == 4:
        numbers.reverse()
    if len(numbers) > 1 and len(numbers[0]) != 4:
        return None
    return re.sub(r"[\W\d]", "", text), tuple(map(int, numbers))


def _has_no_sure_start(labels: Collection[str]) -> bool:
    """Names of months alone. Only a run that is shorter than a year, and does not cross its end, is sure."""
    months = sorted(filter(None, (month_number(label.strip(" .")) for label in labels)))
    return len(months) == len(labels) and (len(months) == 12 or any(b - a > 1 for a, b in pairwise(months)))


def _sorted(labels: Collection[str], date_order: str | None) -> tuple[str, ...] | None:
    with suppress(InputError):
        if len(days := read_dates("", labels, date_order)) == len(set(days.values())) == len(labels):
            return tuple(sorted(days, key=days.__getitem__))
    readers: list[Callable[[str], Key | None]] = [_as_part_of_a_year, _as_number, _as_year_and_letter]
    for read in readers if _has_no_sure_start(labels) else [*readers, _as_numbered_words]:
        keys = {key: label for label in labels if (key := read(label))}
        if len(keys) == len(labels) and len({(text, len(numbers)) for text, numbers in keys}) == 1:
            return tuple(keys[key] for key in sorted(keys))
    return None


def _refuse_merged(labels: Collection[str], column: str) -> None:
    if any(re.fullmatch(r"\d{4}\.(9|11|12)", label) for label in labels) and all(
        re.fullmatch(r"\d{4}\.([1-9]|11|12)", label) for label in labels
    ):
        for merged in sorted(label for label in labels if label.endswith(".1")):
            raise InputError(
                f"{column!r} holds its periods as numbers, in which {merged} and {merged}0 are the same. "
                "Keep them as text, or give a date column and time_unit."
            )


def in_order(
    labels: Collection[str],
    given: Sequence[str],
    column: str,
    date_order: str | None = None,
    *,
    were_numbers: bool = False,
) -> tuple[str, ...]:
    """`given` is the order of an ordered category. Refuses where the order would be a guess."""
    if len(labels) < 2 or set(labels) <= set(given):
        return tuple(label for label in given or labels if label in labels) or tuple(labels)
    if were_numbers:
        _refuse_merged(labels, column)
    if found := _sorted(labels, date_order):
        return found
    shown = ", ".join(repr(label[:40]) for label in sorted(labels)[:4])
    raise InputError(
        f"The periods in {column!r} have no sure order: {shown}. Write them all alike and with the year, "
        "as in 2026-Q4, make them an ordered category, or give dates with time_unit or date_order."
    )


def in_likely_order(labels: Collection[str]) -> tuple[str, ...]:
    """For a history, which must take any label: failing a sure order, by their days or as 9 comes before 10."""

    def natural(label: str) -> list[tuple[str, int]]:
        return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", label)]

    spans = {label: span[::-1] for label in labels if (span := span_of(label))}
    by_days = len(spans) == len(labels) and sorted(labels, key=lambda label: (spans[label], label))
    return _sorted(labels, None) or tuple(by_days or sorted(labels, key=natural))
