"""Estimates the pattern of late-reported claims from a claims table, for the book and for each group."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.claims.account import Development, Reported
from sparkcal.book.claims.closings import Closings
from sparkcal.book.claims.development import chain_ladder, late_reports_due, unseen_tail
from sparkcal.book.cover.window import Window, cover_of
from sparkcal.core.arrays import Floats
from sparkcal.core.dates import date_of
from sparkcal.core.errors import InputError
from sparkcal.core.periods import MONTHS_IN, label_of, number_of, span_of
from sparkcal.core.settings import AttachSettings
from sparkcal.reading.date_columns import day, first_day, period_number
from sparkcal.spark.batch import LATE_REPORTS, LATE_REPORTS_DUE

_OLDEST = 240  # periods
_USUAL_QUANTILE = 0.99
_LONE_REPORT_DAYS = 92  # a latest date so far beyond that quantile is a stray, and not the day of the extract
_MOST_GROUPS = 30
_UNFINISHED_SHARE = 0.03  # of the claims, reported in the last third of the delays
_MONTH_STRIDE = 32  # more than the days of any month


def with_valuation_date(claims: DataFrame, settings: AttachSettings, notes: list[str]) -> AttachSettings:
    """The settings with a valuation date, which is taken from the claims if report dates come without one.

    Report dates need it, because the age of each period counts up to it.
    """
    if settings.valuation_date or not settings.report_date:
        return settings
    days = [day(claims, name, "first" if name == settings.claim_date else "last") for name in settings.claim_dates]
    known = F.greatest(*days)
    latest, usual = claims.agg(F.max(known), F.percentile_approx(known, _USUAL_QUANTILE)).collect()[0]
    if latest is None or latest > usual + _LONE_REPORT_DAYS:
        raise InputError("The claims do not show when they were extracted. Name that day as valuation_date.")
    valued = date_of(max(latest, Window.of(settings).earn_to) if settings.earn_to else latest)
    notes.append(f"The claims were taken to be those reported by {valued}. If not, name valuation_date.")
    return replace(settings, valuation_date=str(valued))


def _is_later_in_its_period(days: Column, than: date, unit: str) -> Column:
    """True for a day that lies further into its period than the date `than` does. All ends of months are equal."""
    months, dates = MONTHS_IN[unit], F.date_from_unix_date(days)
    ends_a_month = (than + timedelta(1)).day == 1
    day_of_month = 31 if ends_a_month else than.day
    position = (F.month(dates) - 1) % months * _MONTH_STRIDE + F.dayofmonth(dates)
    return position > (than.month - 1) % months * _MONTH_STRIDE + day_of_month


def _pattern_unit(policies: DataFrame, settings: AttachSettings) -> str:
    """The unit of the pattern: `time_unit` if all rows cover whole periods, and otherwise months.

    A longer unit would not suit other rows, since cover late in a period has less reported than its average.
    """
    unit = settings.time_unit or "month"
    if unit == "month":
        return unit

    def starts_a_period(days: Column) -> Column:
        return days == first_day(period_number(days, unit), unit)

    start, end = cover_of(policies, settings)
    is_whole = starts_a_period(start) & (
        starts_a_period(end + 1) | starts_a_period(end) | (end >= Window.of(settings).last)
    )
    return unit if policies.where(~is_whole).isEmpty() else "month"


def with_pattern_groups(losses: DataFrame, settings: AttachSettings, notes: list[str]) -> DataFrame:
    """Adds each loss's `group` of `development_by`. It is null for all but the groups with the most claims."""
    if not settings.development_by:
        return losses.withColumn("group", F.lit(None).cast("string"))
    group = F.col("row")["group"]
    sizes = losses.where("shows_a_delay").groupBy(group.alias("group")).agg(F.sum("claims").alias("claims"))
    largest = [row["group"] for row in sizes.orderBy(F.desc("claims"), "group").take(_MOST_GROUPS + 1)]
    if len(largest) > _MOST_GROUPS:
        notes.append(
            f"The {_MOST_GROUPS} groups of {settings.development_by!r} with the most claims have their own "
            "pattern of reports. The others take the whole book's."
        )
    return losses.withColumn("group", F.when(group.isin(largest[:_MOST_GROUPS]), group))


def _place_in_a_triangle(window: Window, unit: str) -> dict[str, Column]:
    """The columns that place a loss in a triangle: its period's age, its delay, and whether it is late.

    Delays end on the valuation date's day of each period. A loss is late if it lies further into its period than
    the window's last day does.
    """
    valued, loss = date_of(window.valued), period_number(F.col("day"), unit)
    is_reported_late = _is_later_in_its_period(F.col("reported"), valued, unit)
    reported = period_number(F.col("reported"), unit) + is_reported_late.cast("int")
    return {
        f"{unit}_age": F.least(number_of(valued, unit) - loss, F.lit(_OLDEST)),
        f"{unit}_delay": F.least(F.greatest(reported - loss, F.lit(0)), F.lit(_OLDEST)),
        f"{unit}_is_late": _is_later_in_its_period(F.col("day"), date_of(window.last), unit),
    }


class _Triangles(NamedTuple):
    """Counts of claims by age and delay."""

    whole: Floats
    early: Floats  # only the losses up to the window's last day of each period


@dataclass(frozen=True)
class Delays:
    """Counts of claims by `peril`, `group`, age and delay, both in months and in the unit of the pattern."""

    cells: pd.DataFrame
    unit: str
    settings: AttachSettings

    @classmethod
    def of(cls, losses: DataFrame, policies: DataFrame, settings: AttachSettings) -> "Delays":
        """Counts the delays of `losses` that have a `day` of loss, a day `reported` and a number of `claims`."""
        window, unit = Window.of(settings), _pattern_unit(policies, settings)
        places = _place_in_a_triangle(window, "month") | _place_in_a_triangle(window, unit)
        cells = losses.withColumns(places).groupBy("peril", "group", *places).agg(F.sum("claims").alias("claims"))
        return cls(pd.DataFrame(cells.collect(), columns=cells.columns), unit, settings)

    def of_peril(self, peril: int | None) -> "Delays":
        """The delays of one peril, or of all claims for None."""
        return self if peril is None else replace(self, cells=self.cells[self.cells["peril"] == peril])

    @property
    def groups(self) -> list[str]:
        return sorted(self.cells["group"].dropna().unique())

    def _triangles(self, unit: str, group: str | None = None) -> _Triangles:
        """The triangles of one group, or of the book for None."""
        ages = min(self.cells[f"{unit}_age"].max() + 1, _OLDEST)
        cells = self.cells if group is None else self.cells[self.cells["group"] == group]
        cells = cells[cells[f"{unit}_age"] < ages]
        triangles = np.zeros((2, ages, ages))
        places = tuple(cells[f"{unit}_{name}"].to_numpy(int) for name in ("is_late", "age", "delay"))
        np.add.at(triangles, places, cells["claims"].to_numpy())
        early, late = triangles
        return _Triangles(whole=early + late, early=early)

    def _periods(self, unit: str, group: str | None = None) -> list[Reported]:
        """The reported share of each period, oldest first, for one group or for the book.

        The last period may be cut short, so its share is that of the same part of the earlier ones.
        """
        window = Window.of(self.settings)
        whole, early = self._triangles(unit, group)
        if group is None:
            shares, errors = chain_ladder(whole)
            early_shares, early_errors = chain_ladder(early)
            tail = 0.0
        else:
            book = self._triangles(unit)
            shares, errors = chain_ladder(whole, book.whole)
            early_shares, early_errors = chain_ladder(early, book.early)
            tail = unseen_tail(whole, shares)
        counts = whole.sum(axis=1)

        now, ages = number_of(date_of(window.valued), unit), len(whole)
        newest = min(now - number_of(date_of(window.last), unit), ages - 1)  # the age of the window's last period
        shares[newest] = early_shares[newest]
        errors[newest] = early_errors[newest]
        counts[newest] = early[newest].sum()
        errors = np.hypot(errors, tail)
        return [
            Reported(
                period=label_of(now - age, unit), claims=int(counts[age]), share=shares[age], error=errors[age]
            )
            for age in reversed(range(newest, ages))
        ]

    def pattern(self, closings: Closings | None) -> Development | None:
        """The development pattern, adjusted for any `closings`. None if there are no claims."""
        if self.cells.empty:
            return None
        has_earlier_periods = self.cells[f"{self.unit}_age"].max() != 0
        unit = self.unit if has_earlier_periods else "month"
        shares = chain_ladder(self._triangles(unit).whole).shares
        still_coming = 1.0
        if len(shares) > 1:
            two_thirds_of_the_delays = (len(shares) - 2) * 2 // 3
            still_coming = 1 - shares[two_thirds_of_the_delays]
        groups = self.groups if self.settings.development_by else ()
        return Development(
            unit=unit,
            longest_delay=len(shares) - 1,
            is_unfinished=bool(still_coming > _UNFINISHED_SHARE),
            periods=_with_closings(self._periods(unit), closings),
            has_closings=closings is not None,
            monthly_shares={month.period: month.share for month in self._periods("month") if month.share < 1},
            by=self.settings.development_by,
            groups={name: _with_closings(self._periods(unit, name), closings) for name in groups},
        )

    def hazards(self) -> dict[str | None, list[float]]:
        """The `late_reports_due` by months of delay, for each group and, under None, for the book."""
        if self.cells.empty:
            return {}
        book = self._triangles("month").whole
        shares: dict[str | None, Floats] = {None: chain_ladder(book).shares}
        for name in self.groups:
            shares[name] = chain_ladder(self._triangles("month", name).whole, book).shares
        return {name: late_reports_due(values).round(9).tolist() for name, values in shares.items()}


def _with_closings(periods: list[Reported], closings: Closings | None) -> tuple[Reported, ...]:
    """The periods, adjusted for claims that will close at nothing. Those raise a share, perhaps above 1."""
    if closings is None:
        return tuple(periods)
    adjusted = []
    for period in periods:
        first_month, last_month = (number_of(day, "month") for day in span_of(period.period) or ())
        lasting, error = closings.between(first_month, last_month)
        adjusted.append(replace(period, share=period.share / lasting, error=math.hypot(period.error, error)))
    return tuple(adjusted)


def late_reports(by_peril: Sequence[Delays], settings: AttachSettings) -> dict[str, Column]:
    """Two columns for the losses: the claims reported after their month of loss, and the number expected to be."""
    tables = {}
    for peril, delays in enumerate(by_peril):
        for group, hazards in delays.hazards().items():
            name = f"{peril}" if group is None else f"{peril} {group}"
            tables[name] = hazards
    by_name = F.from_json(F.lit(json.dumps(tables)), "map<string,array<double>>")
    table = F.try_element_at(by_name, F.concat_ws(" ", F.col("peril").cast("string"), "group"))
    place = _place_in_a_triangle(Window.of(settings), "month")
    age, delay = place["month_age"], place["month_delay"]

    def due_up_to(months: Column) -> Column:
        return F.try_element_at(table, F.greatest(F.least(months + 1, F.size(table)), F.lit(1)))

    return {
        LATE_REPORTS: F.col("claims") * (delay > 0).cast("int"),
        LATE_REPORTS_DUE: F.col("claims") * (due_up_to(age) - due_up_to(delay - 1)),
    }
