"""Recognises days that were stored as the midnights of another time zone.

1 April in London is 31 March at 23:00 in UTC. Read as it stands, it would fall into the quarter before.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.core.arrays import Integers

_MAX_DISTINCT_MINUTES = 60_000  # a zone has one midnight a day
_LAST_MINUTE = 68 * 365 * 24 * 60  # 2037, where some tables of summer time end
_SURE_SHARE = 0.9  # if this share of the times are midnights in a zone, the days are taken there
_SUSPECT_SHARE = 0.5  # from this share on, the user is warned
_MINUTES_A_DAY = 24 * 60
# One zone for each rule of summer time and each odd offset, and then the offsets of whole hours.
_ZONES = (
    *(f"Europe/{city}" for city in ("London", "Paris", "Athens", "Istanbul", "Moscow")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage", "Halifax")),
    *(f"America/{city}" for city in ("St_Johns", "Mexico_City", "Sao_Paulo", "Santiago", "Asuncion")),
    *(f"Asia/{city}" for city in ("Jerusalem", "Beirut", "Amman", "Tehran", "Kabul", "Kolkata", "Kathmandu")),
    *(f"Asia/{city}" for city in ("Yangon", "Singapore", "Tokyo")),
    *(f"Australia/{city}" for city in ("Sydney", "Adelaide", "Darwin")),
    *("Pacific/Auckland", "Pacific/Fiji", "Atlantic/Azores", "Africa/Cairo", "Africa/Casablanca"),
    *(f"Etc/GMT{hours:+d}" for hours in range(-14, 13)),
)
_REMEDY = "To settle it, give dates, or set spark.sql.session.timeZone to their zone."


@dataclass(frozen=True)
class Times:
    """A column of times, as three Spark expressions."""

    seconds: Column  # since 1970 in UTC; null where the zone is not known
    day: Column  # on the clock that they were read by
    is_midnight: Column  # on that clock

    def day_in(self, zone: str) -> Column:
        """Each time's day in the `zone`. A midnight, or a time whose own zone is unknown, keeps its day."""
        in_utc = F.expr("TIMESTAMP_NTZ '1970-01-01'") + F.expr("INTERVAL '1' SECOND") * self.seconds
        there = F.unix_date(F.convert_timezone(F.lit("UTC"), F.lit(zone), in_utc).cast("date"))
        return F.when(self.seconds.isNotNull() & ~self.is_midnight, there).otherwise(self.day)


def _possible_midnights(frame: DataFrame, times: Times) -> tuple[pd.DataFrame, int]:
    """Counts the rows by minute where that could be a midnight somewhere, and all rows that have a time.

    Zones differ by quarters of an hour, so those are the times within a minute of a quarter of an hour.
    """
    minute = F.floor(times.seconds / 60).alias("minute")
    timed = frame.select(minute, times.day.alias("day"), times.is_midnight.alias("is_midnight"))
    timed = timed.where(F.col("minute").between(0, _LAST_MINUTE))
    near = timed.where((F.col("minute") + 1) % 15 <= 2).groupBy("minute", "day", "is_midnight").count()
    commonest = near.orderBy(F.desc("count"), "minute").take(_MAX_DISTINCT_MINUTES)
    return pd.DataFrame(commonest, columns=["minute", "day", "is_midnight", "rows"]), timed.count()


def _local_minutes(minutes: pd.Series, zone: str) -> Integers:
    """Converts minutes since 1970 in UTC to those on the zone's clock."""
    local = pd.to_datetime(minutes, unit="m", utc=True).dt.tz_convert(zone).dt.tz_localize(None)
    return local.to_numpy().astype("datetime64[m]").astype(np.int64)


def _zone_name(zone: str) -> str:
    """A zone's name for a message. The sign in a name such as Etc/GMT+5 is the opposite of its offset."""
    return f"UTC{-int(zone.removeprefix('Etc/GMT')):+d}" if zone.startswith("Etc/") else zone


def zone_of_midnights(frame: DataFrame, name: str, times: Times, notes: list[str]) -> str | None:
    """The zone in which the column's times are midnights, if that is clear and changes any day. Else None.

    The notes tell of a zone that is taken, and of one that is only suspected.
    """
    candidates, total = _possible_midnights(frame, times)
    if candidates.empty:
        return None
    rows, day = candidates["rows"].to_numpy(), candidates["day"].to_numpy()
    is_own_midnight = candidates["is_midnight"].to_numpy(bool)
    midnights, moved = {}, {}  # by zone: the rows at its midnight, and those whose day it would change
    for zone in _ZONES:
        local = _local_minutes(candidates["minute"], zone)
        is_midnight = (local + 1) % _MINUTES_A_DAY <= 2  # 23:59, 00:00 or 00:01
        midnights[zone] = rows[is_midnight].sum()
        moved[zone] = rows[is_midnight & ~is_own_midnight & (local // _MINUTES_A_DAY != day)].sum()
    most = max(midnights.values())
    best_zones = [zone for zone in _ZONES if midnights[zone] == most]
    moving_zones = [zone for zone in best_zones if moved[zone]]
    if not moving_zones or most < _SUSPECT_SHARE * total or most <= rows[is_own_midnight].sum():
        return None
    zone = moving_zones[0]
    if most < _SURE_SHARE * total or len(moving_zones) < len(best_zones):
        notes.append(
            f"The times in {name!r} may be midnights in another time zone, such as {_zone_name(zone)}. "
            f"They were read as they stand, so {moved[zone]:,} of them may be a day off. {_REMEDY}"
        )
        return None
    notes.append(
        f"The times in {name!r} are midnights in another time zone, such as {_zone_name(zone)}, so their days "
        f"were taken there. That moved {moved[zone]:,} of them by a day. {_REMEDY}"
    )
    return zone
