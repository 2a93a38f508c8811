"""The days that count: the window of a review, and each row's cover within it."""

import json
from dataclasses import dataclass, replace
from datetime import date
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal import storage
from sparkcal.errors import InputError
from sparkcal.names import loose
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, with_days
from sparkcal.reading.dates import date_of, day_number, read_dates
from sparkcal.reading.periods import span_of
from sparkcal.settings import EARNED_EXPOSURE, EARNED_PERIOD, CoverSettings

METADATA_KEY = "sparkcal_earned"  # on the earned exposure, so that claims are later placed in the same window
FORMAT_VERSION = 1
ALWAYS, NEVER = day_number(date.min), day_number(date.max)
_PLACEHOLDERS_FROM = day_number(date(2099, 1, 1))
_BOUNDS = ("earn_from", "earn_to", "valuation_date")
AnySettings = TypeVar("AnySettings", bound=CoverSettings)


def _bound(settings: CoverSettings, name: str) -> int:
    is_start, text = name == "earn_from", getattr(settings, name)
    if not text:
        return ALWAYS if is_start else NEVER
    found = read_dates(name, [text], settings.date_order).get(text)
    if not (span := (found, found) if found else span_of(text)):
        raise InputError(f"The setting {name!r} must be a date, such as 2026-12-31, not {text!r}.")
    return day_number(span[0] if is_start else span[1])


@dataclass(frozen=True)
class Window:
    """In days since 1970."""

    first: int
    earn_to: int
    valued: int

    @classmethod
    def of(cls, settings: CoverSettings) -> "Window":
        window = cls(*(_bound(settings, name) for name in _BOUNDS))
        if window.first > window.last:
            raise InputError(f"earn_from, {date_of(window.first)}, is after the last day, {date_of(window.last)}.")
        return window

    @property
    def last(self) -> int:
        return min(self.earn_to, self.valued)

    @property
    def open_end(self) -> int:
        """The day up to which the totals of a row with no end are taken to run."""
        return self.earn_to if self.earn_to < NEVER else self.valued

    @property
    def metadata(self) -> dict[str, str]:
        days = zip(_BOUNDS, (self.first, self.earn_to, self.valued), strict=True)
        bounds = {name: str(date_of(own)) for name, own in days if ALWAYS < own < NEVER}
        return {METADATA_KEY: json.dumps({"format_version": FORMAT_VERSION, **bounds})}


def has_column(frame: DataFrame, name: str) -> bool:
    return name in map(loose, frame.columns)


def with_earlier_window(policies: DataFrame, settings: AnySettings) -> AnySettings:
    """For policies that are earned already. Their window is the one that `earn_exposure` left on them."""
    stored = columns.field(policies, EARNED_EXPOSURE).metadata.get(METADATA_KEY)
    bounds = json.loads(stored or "{}")
    if stored:
        storage.check_version(bounds.pop("format_version", None), FORMAT_VERSION, "The earned exposure")
    if bounds.keys() & {"earn_from", "earn_to"} and not settings.cover_start:
        raise InputError("These policies were earned in a window. Name cover_start, cover_end and claim_date.")
    found = replace(settings, **{name: own for name, own in bounds.items() if not getattr(settings, name)})
    earned, wanted = Window.of(replace(settings, **dict.fromkeys(_BOUNDS) | bounds)), Window.of(found)
    if earned.first != wanted.first or (earned.last != wanted.last if stored else settings.earn_to):
        raise InputError(
            f"The policies already have a column {EARNED_EXPOSURE!r}, which was not earned in this window. "
            "Drop or rename it, or leave the window out."
        )
    return found


def with_cover_days(policies: DataFrame, settings: CoverSettings, notes: list[str]) -> DataFrame:
    names = [settings.cover_start, settings.cover_end]
    if settings.cover_start and has_column(policies, EARNED_EXPOSURE) and has_column(policies, EARNED_PERIOD):
        names.append(EARNED_PERIOD)
    return with_days(policies, names, settings.date_order, notes, periods=True)


def cover_of(policies: DataFrame, settings: CoverSettings) -> tuple[Column, Column]:
    """The first and last day, of a frame from `with_cover_days`. Null if unreadable, and NEVER for an open end."""
    assert settings.cover_start
    start, end = (
        day(policies, settings.cover_start),
        day(policies, settings.cover_end or settings.cover_start, "last"),
    )
    if not settings.cover_end:
        return start, F.when(end > start, end)
    runs_on = columns.is_blank(policies, settings.cover_end) | (end >= _PLACEHOLDERS_FROM)
    return start, F.when(runs_on, NEVER).otherwise(end)


def earned_days(policies: DataFrame, settings: CoverSettings) -> tuple[Column, Column]:
    """The part of its cover that a row stands for, once it has been through `earn_exposure`."""
    (start, end), window = cover_of(policies, settings), Window.of(settings)
    firsts, lasts = [start, F.lit(window.first)], [end, F.lit(window.last)]
    if has_column(policies, EARNED_PERIOD):
        firsts.append(day(policies, EARNED_PERIOD))
        lasts.append(day(policies, EARNED_PERIOD, "last"))
    return F.greatest(*firsts), F.least(*lasts)
