"""The days that count: the window of a review, and each row's cover within it."""

import json
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from operator import and_
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.core.dates import ALWAYS, NEVER, date_of, day_number, read_dates
from sparkcal.core.errors import InputError
from sparkcal.core.periods import span_of
from sparkcal.core.settings import EARNED_EXPOSURE, EARNED_PERIOD, CoverSettings
from sparkcal.core.stored import check_version
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, with_days

METADATA_KEY = "sparkcal_earned"  # on the earned exposure, so that claims are later placed in the same window
FORMAT_VERSION = 1
_PLACEHOLDERS_FROM = day_number(date(2099, 1, 1))  # an end so late means that the cover runs on
_BOUNDS = ("earn_from", "earn_to", "valuation_date")
AnySettings = TypeVar("AnySettings", bound=CoverSettings)


def _bound(settings: CoverSettings, name: str) -> int:
    """The day that one of the `_BOUNDS` names. A period gives its first day to a start, and its last to an end."""
    is_start = name == "earn_from"
    text = getattr(settings, name)
    if not text:
        return ALWAYS if is_start else NEVER
    single_date = read_dates(name, [text], settings.date_order).get(text)
    span = (single_date, single_date) if single_date else span_of(text)
    if not span:
        raise InputError(f"The setting {name!r} must be a date, such as 2026-12-31, not {text!r}.")
    first, last = span
    return day_number(first if is_start else last)


@dataclass(frozen=True)
class Window:
    """The window of a review, in days since 1970. A bound that is not set is ALWAYS or NEVER."""

    first: int
    earn_to: int
    valued: int  # the valuation date

    @classmethod
    def of(cls, settings: CoverSettings) -> "Window":
        window = cls(*(_bound(settings, name) for name in _BOUNDS))
        if window.first > window.last:
            raise InputError(f"earn_from, {date_of(window.first)}, is after the last day, {date_of(window.last)}.")
        return window

    @property
    def last(self) -> int:
        """The last day that is earned."""
        return min(self.earn_to, self.valued)

    @property
    def open_end(self) -> int:
        """The day up to which the totals of a row with no end are taken to run."""
        return self.earn_to if self.earn_to < NEVER else self.valued

    @property
    def metadata(self) -> dict[str, str]:
        """The Spark metadata that records the window on a column of earned exposure."""
        days = zip(_BOUNDS, (self.first, self.earn_to, self.valued), strict=True)
        bounds = {name: str(date_of(day)) for name, day in days if ALWAYS < day < NEVER}
        return {METADATA_KEY: json.dumps({"format_version": FORMAT_VERSION, **bounds})}


def with_stored_window(policies: DataFrame, settings: AnySettings) -> AnySettings:
    """The settings, completed with the window that `earn_exposure` left on policies that are earned already.

    Refuses settings that name another window.
    """
    stored = columns.field(policies, EARNED_EXPOSURE).metadata.get(METADATA_KEY)
    bounds = json.loads(stored or "{}")
    if stored:
        check_version(bounds.pop("format_version", None), FORMAT_VERSION, "The earned exposure")
    if bounds.keys() & {"earn_from", "earn_to"} and not settings.cover_start:
        raise InputError("These policies were earned in a window. Name cover_start, cover_end and claim_date.")
    bounds_not_named = {name: bound for name, bound in bounds.items() if not getattr(settings, name)}
    completed = replace(settings, **bounds_not_named)
    stored_bounds = dict.fromkeys(_BOUNDS) | bounds
    earned = Window.of(replace(settings, **stored_bounds))
    wanted = Window.of(completed)
    ends_differ = earned.last != wanted.last if stored else bool(settings.earn_to)
    if earned.first != wanted.first or ends_differ:
        raise InputError(
            f"The policies already have a column {EARNED_EXPOSURE!r}, which was not earned in this window. "
            "Drop or rename it, or leave the window out."
        )
    return completed


def with_cover_days(policies: DataFrame, settings: CoverSettings, notes: list[str]) -> DataFrame:
    """The policies with their cover dates read, so that `day` and `cover_of` can be used on them."""
    names = [settings.cover_start, *settings.end_columns]
    if settings.cover_start and columns.has(policies, EARNED_EXPOSURE) and columns.has(policies, EARNED_PERIOD):
        names.append(EARNED_PERIOD)
    return with_days(policies, names, settings.date_order, notes, periods=True)


def end_in(policies: DataFrame, name: str) -> Column:
    """The last day that one column of ends gives. NEVER if empty or a placeholder, and null if unreadable."""
    end = day(policies, name, "last")
    return F.when(columns.is_blank(policies, name) | (end >= _PLACEHOLDERS_FROM), NEVER).otherwise(end)


def cover_of(policies: DataFrame, settings: CoverSettings) -> tuple[Column, Column]:
    """The first and last day of each row's cover, for a frame from `with_cover_days`.

    A day is null if it is unreadable, and an open end is NEVER.
    """
    assert settings.cover_start
    start = day(policies, settings.cover_start)
    if not settings.cover_end:
        end_of_period = day(policies, settings.cover_start, "last")
        return start, F.when(end_of_period > start, end_of_period)
    ends = [end_in(policies, name) for name in settings.end_columns]
    if len(ends) == 1:
        return start, ends[0]
    return start, F.when(reduce(and_, (end.isNotNull() for end in ends)), F.least(*ends))


def earned_days(policies: DataFrame, settings: CoverSettings) -> tuple[Column, Column]:
    """The first and last day that a row stands for, once it has been through `earn_exposure`."""
    start, end = cover_of(policies, settings)
    window = Window.of(settings)
    firsts, lasts = [start, F.lit(window.first)], [end, F.lit(window.last)]
    if columns.has(policies, EARNED_PERIOD):
        firsts.append(day(policies, EARNED_PERIOD))
        lasts.append(day(policies, EARNED_PERIOD, "last"))
    return F.greatest(*firsts), F.least(*lasts)
