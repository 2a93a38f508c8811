"""A table's dates as day numbers, whatever their type. Each distinct value is read once, on the driver."""

import json
import re
from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.errors import InputError
from sparkcal.reading import columns
from sparkcal.reading.dates import TIME_OF_DAY, day_number, read_dates
from sparkcal.reading.periods import MONTHS_IN, span_of

_PREFIX = "_sparkcal day "
_MOST_DAYS = 200_000
_PER_YEAR = {unit: 12 // months for unit, months in MONTHS_IN.items()}
_UTC_TIME = r"[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|\+00(?::?00)?)$"
_MIDNIGHT_ELSEWHERE = r"(1[3-9]|2[0-2]):(00|15|30)(:00(\.0+)?)?|23:00(:00(\.0+)?)?"


def _added(frame: DataFrame, name: str, end: str) -> str:
    return f"{_PREFIX}{end} {columns.field(frame, name).name.encode().hex()}"


def _is_midnight_elsewhere(times: list[str]) -> bool:
    """Afternoon times that are all alike, but for summer time, are the next day's midnight in another zone."""
    if not times or not all(re.fullmatch(_MIDNIGHT_ELSEWHERE, time) for time in times):
        return False
    return int(max(times)[:2]) - int(min(times)[:2]) <= 1 and len({time[3:5] for time in times}) == 1


def _cell_and_time(frame: DataFrame, name: str) -> tuple[Column, Column]:
    """The time is kept only where it may not be that of the cover's own zone."""
    if isinstance(columns.field(frame, name).dataType, T.TimestampType):
        moment = columns.local_time(frame, name).cast("string")
        return F.substring_index(moment, " ", 1), F.substring_index(moment, " ", -1)
    cell = F.trim(columns.text(frame, name))
    has_time = cell.contains(":")
    may_end_in_one = has_time | cell.substr(6, 1).isin(".", ",")  # a serial number's fraction is its time
    day = F.when(may_end_in_one, F.regexp_replace(cell, TIME_OF_DAY, "")).otherwise(cell)
    return day, F.when(has_time, F.regexp_extract(cell, _UTC_TIME, 1)).otherwise("")


def _spans(
    frame: DataFrame, name: str, order: str | None, notes: list[str], periods: bool
) -> dict[str, tuple[int, int]]:
    cell, time = _cell_and_time(frame, name)
    groups = frame.select(cell.alias("cell"), time.alias("time")).where("cell != ''").groupBy("cell")
    found = groups.agg(F.min("time"), F.max("time")).take(_MOST_DAYS + 1)
    if len(found) > _MOST_DAYS:
        raise InputError(f"{name!r} holds more than {_MOST_DAYS:,} different values, so they are not dates.")
    cells, times = [row[0] for row in found], [time for row in found if row[0] < "2099" for time in row[1:]]
    if shift := int(_is_midnight_elsewhere(times)):
        notes.append(
            f"Every time in {name!r} is about {max(times)[:5]}, which was taken as the next day's midnight in "
            "another time zone. To settle it, give dates, or set spark.sql.session.timeZone to their zone."
        )
    days = read_dates(name, cells, order, notes)
    spans = {cell: (day_number(day) + shift, day_number(day) + shift) for cell, day in days.items()}
    labels = {cell: span for cell in cells if periods and cell not in days and (span := span_of(cell))}
    return spans | {cell: (day_number(first), day_number(last)) for cell, (first, last) in labels.items()}


def _is_plain(frame: DataFrame, name: str) -> bool:
    found = columns.field(frame, name)
    has_own_zone = found.metadata.get(columns.ZONE_KEY, "UTC") != "UTC"
    return has_own_zone or isinstance(found.dataType, T.DateType | T.TimestampNTZType)


def with_days(
    frame: DataFrame, names: Iterable[str | None], order: str | None, notes: list[str], *, periods: bool = False
) -> DataFrame:
    """Adds the working columns that `day` needs. With `periods`, a label such as 2024-Q1 has days too."""
    for name in filter(None, names):
        first, last, key = (_added(frame, name, end) for end in ("first", "last", "cell"))
        if _is_plain(frame, name) or first in frame.columns:
            continue
        spans = F.from_json(
            F.lit(json.dumps(_spans(frame, name, order, notes, periods))), "map<string,array<int>>"
        )
        table = frame.sparkSession.range(1).select(F.explode(spans))
        table = table.select("key", F.col("value")[0], F.col("value")[1]).toDF(key, first, last)
        frame = frame.join(F.broadcast(table), _cell_and_time(frame, name)[0] == F.col(key), "left").drop(key)
    return frame


def without_days(frame: DataFrame) -> DataFrame:
    return frame.drop(*(name for name in frame.columns if name.startswith(_PREFIX)))


def day(frame: DataFrame, name: str, end: str = "first") -> Column:
    """Days since 1970, of a frame from `with_days`: a period's "first" or "last". Null for what is no date."""
    if _is_plain(frame, name):
        return F.unix_date(columns.local_time(frame, name).cast("date"))
    return F.col(_added(frame, name, end))


def period_number(days: Column, unit: str) -> Column:
    """As `periods.number_of`."""
    date = F.date_from_unix_date(days)
    within = {"month": F.month(date), "quarter": F.quarter(date), "year": F.lit(1)}[unit]
    return F.year(date) * _PER_YEAR[unit] + within - 1


def first_day(number: Column, unit: str) -> Column:
    return F.unix_date(F.add_months(F.date_from_unix_date(F.lit(0)), number * MONTHS_IN[unit] - 1970 * 12))


def days_in_year(number: Column, unit: str) -> Column:
    """Of the year that a period lies in."""
    year = (number / _PER_YEAR[unit]).cast("int")
    return 365 + ((year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))).cast("int")


def period_label(number: Column, unit: str) -> Column:
    year, part = (number / _PER_YEAR[unit]).cast("int"), (number % _PER_YEAR[unit] + 1).cast("string")
    within = {"month": [F.lit("-"), F.lpad(part, 2, "0")], "quarter": [F.lit("-Q"), part], "year": []}[unit]
    return F.concat(year.cast("string"), *within)


def period(frame: DataFrame, name: str, unit: str | None) -> Column:
    """A label, such as 2026-Q4 for a date and the unit quarter. Null if there is none."""
    if unit:
        return period_label(period_number(day(frame, name), unit), unit)
    if columns.feature_kind(frame, name, categorical=False) == "date":
        raise InputError(f"{name!r} holds dates. Say how long a period is with time_unit: month, quarter or year.")
    if columns.is_fractional(frame, name):  # 12.2020 has lost its zero
        return F.regexp_replace(columns.identifier(frame, name), r"^(\d\d?\.20[12])$", "$10")
    return columns.identifier(frame, name)
