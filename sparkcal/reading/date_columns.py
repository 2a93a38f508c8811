"""Reads a table's dates as day numbers, whatever their type. Each distinct value is read once, on the driver."""

import json
from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.core.dates import TIME_OF_DAY, day_number, read_dates
from sparkcal.core.errors import InputError
from sparkcal.core.periods import MONTHS_IN, span_of
from sparkcal.reading import columns
from sparkcal.reading.midnights import Times, zone_of_midnights

_PREFIX = "_sparkcal day "
_MAX_DISTINCT_DAYS = 200_000
_PERIODS_PER_YEAR = {unit: 12 // months for unit, months in MONTHS_IN.items()}
_UTC_TIME = r"[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|\+00(?::?00)?)$"
_MIDNIGHT = r"^(00:0[01]|23:59)"  # covers also start at 00:01, and end at 23:59


def _working_name(frame: DataFrame, name: str, end: str) -> str:
    """The name of a working column for the dates in `name`. `end` is "first", "last" or "cell"."""
    return f"{_PREFIX}{end} {columns.field(frame, name).name.encode().hex()}"


def _cell_and_time(frame: DataFrame, name: str) -> tuple[Column, Column]:
    """Splits a date column into the text of its day and the text of its time.

    The time is kept only where it may not be in the cover's own zone: in a timestamp, or in text marked as UTC.
    """
    if isinstance(columns.field(frame, name).dataType, T.TimestampType):
        moment = columns.local_time(frame, name).cast("string")
        return F.substring_index(moment, " ", 1), F.substring_index(moment, " ", -1)
    cell = F.trim(columns.text(frame, name))
    has_time = cell.contains(":")
    may_end_in_time = has_time | cell.substr(6, 1).isin(".", ",")  # a serial number's fraction is its time
    day = F.when(may_end_in_time, F.regexp_replace(cell, TIME_OF_DAY, "")).otherwise(cell)
    return day, F.when(has_time, F.regexp_extract(cell, _UTC_TIME, 1)).otherwise("")


def _distinct_days(frame: DataFrame, name: str) -> tuple[list[str], bool]:
    """The column's distinct days as they are written, and whether any has a time other than midnight."""
    cell, time = _cell_and_time(frame, name)
    is_not_midnight = (time != "") & ~time.rlike(_MIDNIGHT)
    timed = frame.select(cell.alias("cell"), is_not_midnight.alias("has_time"))
    rows = timed.where("cell != ''").groupBy("cell").agg(F.max("has_time")).take(_MAX_DISTINCT_DAYS + 1)
    if len(rows) > _MAX_DISTINCT_DAYS:
        raise InputError(
            f"{name!r} holds more than {_MAX_DISTINCT_DAYS:,} different values, so they are not dates."
        )
    return [text for text, _ in rows], any(has_time for _, has_time in rows)


def _day_spans(
    name: str, cells: list[str], order: str | None, notes: list[str], periods: bool
) -> dict[str, tuple[int, int]]:
    """The numbers of the first and last day of each cell that is a date or, with `periods`, a period."""
    days = read_dates(name, cells, order, notes)
    spans = {cell: (day, day) for cell, day in days.items()}
    if periods:
        for cell in cells:
            if cell not in days and (span := span_of(cell)):
                spans[cell] = span
    return {cell: (day_number(first), day_number(last)) for cell, (first, last) in spans.items()}


def _times_of(frame: DataFrame, name: str, day: Column) -> Times:
    """The column's times, in the form that the search for another zone's midnights needs."""
    declared = columns.field(frame, name)
    _, time = _cell_and_time(frame, name)
    if isinstance(declared.dataType, T.TimestampType):
        seconds = F.unix_seconds(F.col(columns.quoted(declared.name)))
    else:
        minutes = 60 * time.substr(1, 2).cast("long") + time.substr(4, 2).cast("long")
        seconds = F.when(time != "", 86_400 * day.cast("long") + 60 * minutes)
    return Times(seconds, day, time.rlike(_MIDNIGHT))


def _needs_no_reading(frame: DataFrame, name: str) -> bool:
    """Whether the column's type gives its days beyond doubt, so that it needs no working columns."""
    declared = columns.field(frame, name)
    has_own_zone = declared.metadata.get(columns.ZONE_KEY, "UTC") != "UTC"
    return has_own_zone or isinstance(declared.dataType, T.DateType | T.TimestampNTZType)


def _with_day_columns(
    frame: DataFrame, name: str, order: str | None, notes: list[str], periods: bool
) -> DataFrame:
    """Adds the first and last day of each value in one column, by a join to its distinct values."""
    first, last, key = (_working_name(frame, name, end) for end in ("first", "last", "cell"))
    cells, has_times = _distinct_days(frame, name)
    spans = _day_spans(name, cells, order, notes, periods)
    spans_as_map = F.from_json(F.lit(json.dumps(spans)), "map<string,array<int>>")
    lookup = frame.sparkSession.range(1).select(F.explode(spans_as_map))
    lookup = lookup.select("key", F.col("value")[0], F.col("value")[1]).toDF(key, first, last)
    cell, _ = _cell_and_time(frame, name)
    frame = frame.join(F.broadcast(lookup), cell == F.col(key), "left").drop(key)

    times = _times_of(frame, name, F.col(first))
    if has_times and (zone := zone_of_midnights(frame, name, times, notes)):
        moved_by = times.day_in(zone) - F.col(first)
        frame = frame.withColumns({first: F.col(first) + moved_by, last: F.col(last) + moved_by})
    return frame


def with_days(
    frame: DataFrame, names: Iterable[str | None], order: str | None, notes: list[str], *, periods: bool = False
) -> DataFrame:
    """Adds the working columns that `day` needs. With `periods`, a label such as 2024-Q1 has days too."""
    for name in filter(None, names):
        is_read = _working_name(frame, name, "first") in frame.columns
        if not (_needs_no_reading(frame, name) or is_read):
            frame = _with_day_columns(frame, name, order, notes, periods)
    return frame


def without_days(frame: DataFrame) -> DataFrame:
    """Drops the working columns that `with_days` added."""
    return frame.drop(*(name for name in frame.columns if name.startswith(_PREFIX)))


def day(frame: DataFrame, name: str, end: str = "first") -> Column:
    """A column's dates as days since 1970, or null for a value that is no date.

    The frame must come from `with_days`. For a period such as 2024-Q1, `end` chooses its "first" or "last" day.
    """
    if _needs_no_reading(frame, name):
        return F.unix_date(columns.local_time(frame, name).cast("date"))
    return F.col(_working_name(frame, name, end))


def period_number(days: Column, unit: str) -> Column:
    """The number of the period that each day lies in, counted from the year 0 as in `periods.number_of`."""
    date = F.date_from_unix_date(days)
    within = {"month": F.month(date), "quarter": F.quarter(date), "year": F.lit(1)}[unit]
    return F.year(date) * _PERIODS_PER_YEAR[unit] + within - 1


def first_day(number: Column, unit: str) -> Column:
    """The first day of the period with this number, in days since 1970."""
    return F.unix_date(F.add_months(F.date_from_unix_date(F.lit(0)), number * MONTHS_IN[unit] - 1970 * 12))


def days_in_year(number: Column, unit: str) -> Column:
    """The number of days in the year that a period lies in."""
    year = (number / _PERIODS_PER_YEAR[unit]).cast("int")
    is_leap_year = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    return 365 + is_leap_year.cast("int")


def period_label(number: Column, unit: str) -> Column:
    """The label of the period with this number, such as 2026-12, 2026-Q4 or 2026."""
    year = (number / _PERIODS_PER_YEAR[unit]).cast("int")
    part = (number % _PERIODS_PER_YEAR[unit] + 1).cast("string")
    within = {"month": [F.lit("-"), F.lpad(part, 2, "0")], "quarter": [F.lit("-Q"), part], "year": []}[unit]
    return F.concat(year.cast("string"), *within)


def period(frame: DataFrame, name: str, unit: str | None) -> Column:
    """Each row's period as a label, or null if it has none. With a `unit`, the column's dates are labelled."""
    if unit:
        return period_label(period_number(day(frame, name), unit), unit)
    if columns.feature_kind(frame, name, categorical=False) == "date":
        raise InputError(f"{name!r} holds dates. Say how long a period is with time_unit: month, quarter or year.")
    if columns.is_fractional(frame, name):  # as a number, 12.2020 has lost its last zero
        return F.regexp_replace(columns.identifier(frame, name), r"^(\d\d?\.20[12])$", "$10")
    return columns.identifier(frame, name)
