"""Earns cover day by day in pandas: the oracle for the library's earning, and the studies' way round Spark."""

import numpy as np
import pandas as pd

from sparkcal.core.arrays import Floats, divide
from sparkcal.spark.batch import REPORTED, REPORTED_ERROR

_CALENDAR = pd.date_range("2020-01-01", "2026-12-31")
_MONTH_OF_EACH_DAY = _CALENDAR.strftime("%Y-%m")


def _sum_over_days(rows: pd.DataFrame, daily: Floats) -> Floats:
    running = np.cumsum(np.append(0.0, daily))
    first, last = ((rows[name] - _CALENDAR[0]).dt.days for name in ("first", "last"))
    return running[last + 1] - running[first]


def earned(policies: pd.DataFrame, ends: list[str], earn_from: str | None, earn_to: str | None) -> pd.DataFrame:
    """The policies with cover in the window, with its `first` and `last` day and their `earned_exposure`."""
    first = policies["start"].clip(lower=pd.Timestamp(earn_from or _CALENDAR[0]))
    last = policies[ends].min(axis=1).clip(upper=pd.Timestamp(earn_to or _CALENDAR[-1]))
    rows = policies.assign(first=first, last=last).query("first <= last")
    return rows.assign(earned_exposure=_sum_over_days(rows, 1 / (365 + _CALENDAR.is_leap_year)))


def with_reported_shares(rows: pd.DataFrame, pattern: pd.DataFrame) -> pd.DataFrame:
    """Adds to earned rows the share of their claims that is reported, and its relative error.

    The `pattern` has a `share` and an `error` for each month, such as 2024-12. Other months are complete.
    """
    daily = pattern.reindex(_MONTH_OF_EACH_DAY)
    share, error = daily["share"].fillna(1), daily["error"].fillna(0)
    days, reported = _sum_over_days(rows, np.ones(len(daily))), _sum_over_days(rows, share)
    errors = divide(_sum_over_days(rows, share * error), reported)
    return rows.assign(**{REPORTED: reported / days, REPORTED_ERROR: errors})
