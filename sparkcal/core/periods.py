"""Reads period labels such as 2026-Q4: their order in time, and the days that they cover."""

import math
import re
from calendar import monthrange
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from sparkcal.core.dates import full_year, month_number, read_dates
from sparkcal.core.errors import InputError

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
# A period's length, by the letter in its label: month, quarter or trimester, half or semester.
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


class _SortKey(NamedTuple):
    """What a label is sorted by. Labels of one form have the same text, and differ in their numbers."""

    text: str
    numbers: tuple[float, ...]


class _PartOfYear(NamedTuple):
    """A label such as 2026-Q4, taken apart."""

    mark: str  # such as "q" for a quarter; empty for a month
    year: int
    part: int


def _normalise(label: str) -> str:
    """The label in lower case, with m1 to m12 for the names of months, and a space for a run of separators."""

    def number_month(word: re.Match[str]) -> str:
        number = month_number(word.group())
        return f" m{number} " if number else word.group()

    numbered = re.sub("[a-z]+", number_month, label.lower())
    return re.sub(r"[\W_]{2,}|_", " ", numbered).strip()


def _year_and_part(text: str) -> _PartOfYear | None:
    """Takes a normalised label apart, by the first form that it matches."""
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not match:
        return None
    digits = match["year"]
    if len(digits) == 3:  # as a number, 12.2020 has lost its last zero
        digits += "0"
    mark = "" if match["mark"] == "m" else match["mark"]
    return _PartOfYear(mark, full_year(digits), int(match["part"]))


def span_of(label: str) -> tuple[date, date] | None:
    """The first and last day of a calendar year, half, quarter or month. None for any other label."""
    text = re.sub(r"(?<=^\d{4})\.0+$", "", _normalise(label))
    if re.fullmatch(rf"{_CENTURY}\d\d", text):
        return date(int(text), 1, 1), date(int(text), 12, 31)
    is_unclear = re.fullmatch(r"\d{5}|\d{4}\W\d", text)  # 2024.1 is a month or a quarter
    period = _year_and_part(text)
    if is_unclear or period is None or period.mark not in _MONTHS_BY_MARK:
        return None
    months = _MONTHS_BY_MARK[period.mark]
    last_month = period.part * months
    if not 1 <= last_month <= 12:
        return None
    _, last_day = monthrange(period.year, last_month)
    return date(period.year, last_month - months + 1, 1), date(period.year, last_month, last_day)


def contains(label: str, other: str) -> bool:
    """Whether the period `label` covers all of the period `other`. False if either has no known days."""
    outer, inner = span_of(label), span_of(other)
    if not (outer and inner):
        return False
    (outer_first, outer_last), (inner_first, inner_last) = outer, inner
    return outer_first <= inner_first and inner_last <= outer_last


def number_of(day: date, unit: str) -> int:
    """The number of the month, quarter or year that the day lies in, counted from the year 0."""
    return (12 * day.year + day.month - 1) // MONTHS_IN[unit]


def label_of(number: int, unit: str) -> str:
    """The label of the period with this number, such as 2026-12, 2026-Q4 or 2026."""
    year, part = divmod(number, 12 // MONTHS_IN[unit])
    return {"month": f"{year}-{part + 1:02}", "quarter": f"{year}-Q{part + 1}", "year": f"{year}"}[unit]


def _as_part_of_a_year(label: str) -> _SortKey | None:
    """The sort key of a label such as 2026-Q4 or FY26 H1.

    A fiscal year sorts like any other, unless it has months, since those do not start in January.
    """
    text = _normalise(label)
    if "m" not in text:
        text = re.sub(r"(?<![a-z])[fcua]y\W?", "", text)  # fiscal, calendar, underwriting or accident year
    period = _year_and_part(text)
    if period and (period.mark or 1 <= period.part <= 12):
        return _SortKey(period.mark, (period.year, period.part))
    return None


def _as_number(label: str) -> _SortKey | None:
    """The sort key of a label that is a finite number."""
    with suppress(ValueError):
        return _SortKey("", (float(label),)) if math.isfinite(float(label)) else None
    return None


def _as_year_and_letter(label: str) -> _SortKey | None:
    """The sort key of a label such as 2026A."""
    match = re.fullmatch(r"(\d{4})\W?([a-l])", _normalise(label))
    if not match:
        return None
    year, letter = match.groups()
    return _SortKey("", (int(year), ord(letter)))


def _as_numbered_words(label: str) -> _SortKey | None:
    """The sort key of a label such as "month 9" or "2023/24". Of several numbers, one must clearly be the year."""
    text = _normalise(label)
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2 and len(numbers[0]) < len(numbers[1]) == 4:
        numbers.reverse()
    if len(numbers) > 1 and len(numbers[0]) != 4:
        return None
    return _SortKey(re.sub(r"[\W\d]", "", text), tuple(map(int, numbers)))


def _has_no_sure_start(labels: Collection[str]) -> bool:
    """Whether the labels are names of months alone, of which any might be the first.

    Only a run of months that is shorter than a year, and does not cross its end, has a sure start.
    """
    months = sorted(filter(None, (month_number(label.strip(" .")) for label in labels)))
    has_gap = any(later - earlier > 1 for earlier, later in pairwise(months))
    return len(months) == len(labels) and (len(months) == 12 or has_gap)


def _sure_order(labels: Collection[str], date_order: str | None) -> tuple[str, ...] | None:
    """The labels in order of time, if one way of reading fits them all and tells them apart. Else None."""
    with suppress(InputError):
        days = read_dates("", labels, date_order)
        if len(days) == len(set(days.values())) == len(labels):
            return tuple(sorted(days, key=days.__getitem__))
    readers: list[Callable[[str], _SortKey | None]] = [_as_part_of_a_year, _as_number, _as_year_and_letter]
    if not _has_no_sure_start(labels):
        readers.append(_as_numbered_words)
    for read in readers:
        label_by_key = {key: label for label in labels if (key := read(label))}
        forms = {(key.text, len(key.numbers)) for key in label_by_key}
        if len(label_by_key) == len(labels) and len(forms) == 1:
            return tuple(label_by_key[key] for key in sorted(label_by_key))
    return None


def _refuse_merged(labels: Collection[str], column: str) -> None:
    """Refuses months that were stored as numbers, where January, 2024.1, and October, 2024.10, have merged."""
    has_late_month = any(re.fullmatch(r"\d{4}\.(9|11|12)", label) for label in labels)
    are_all_months = all(re.fullmatch(r"\d{4}\.([1-9]|11|12)", label) for label in labels)
    merged = min((label for label in labels if label.endswith(".1")), default=None)
    if has_late_month and are_all_months and merged:
        raise InputError(
            f"{column!r} holds its periods as numbers, in which {merged} and {merged}0 are the same. "
            "Keep them as text, or give a date column and time_unit."
        )


def in_order(
    labels: Collection[str],
    category_order: Sequence[str],
    column: str,
    date_order: str | None = None,
    *,
    were_numbers: bool = False,
) -> tuple[str, ...]:
    """Sorts a column's period labels by time, and refuses where their order would be a guess.

    `category_order` holds the column's levels if it is an ordered category. It decides if it has all the
    labels.
    """
    if len(labels) < 2 or set(labels) <= set(category_order):
        return tuple(label for label in category_order or labels if label in labels) or tuple(labels)
    if were_numbers:
        _refuse_merged(labels, column)
    if ordered := _sure_order(labels, date_order):
        return ordered
    examples = ", ".join(repr(label[:40]) for label in sorted(labels)[:4])
    raise InputError(
        f"The periods in {column!r} have no sure order: {examples}. Write them all alike and with the year, "
        "as in 2026-Q4, make them an ordered category, or give dates with time_unit or date_order."
    )


def in_likely_order(labels: Collection[str]) -> tuple[str, ...]:
    """Sorts period labels by time and never refuses, since a history must take any label.

    If there is no sure order, they are sorted by their last days or else by their text, with 9 before 10.
    """

    def natural_key(label: str) -> list[tuple[str, int]]:
        return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", label)]

    ends_and_starts = {}
    for label in labels:
        if span := span_of(label):
            first, last = span
            ends_and_starts[label] = (last, first)
    if ordered := _sure_order(labels, None):
        return ordered
    if len(ends_and_starts) == len(labels):
        return tuple(sorted(labels, key=lambda label: (ends_and_starts[label], label)))
    return tuple(sorted(labels, key=natural_key))
