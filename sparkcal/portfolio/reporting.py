"""Claims not yet reported: the pattern of a claims table or of the user, and each row's share under it."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.errors import InputError
from sparkcal.portfolio.development import chain_ladder
from sparkcal.portfolio.profile import Development, Reported
from sparkcal.portfolio.window import Window, cover_of
from sparkcal.reading.date_columns import day, first_day, period_number
from sparkcal.reading.dates import date_of, day_number
from sparkcal.reading.periods import MONTHS_IN, label_of, number_of, span_of
from sparkcal.settings import AttachSettings

_OLDEST = 240  # periods
_LONE_REPORT_DAYS = 92


def with_valuation_date(claims: DataFrame, settings: AttachSettings, notes: list[str]) -> AttachSettings:
    """Ages count up to it, so report dates need one."""
    if settings.valuation_date or not settings.report_date:
        return settings
    known = F.greatest(*(day(claims, name) for name in settings.claim_dates))
    latest, usual = claims.agg(F.max(known), F.percentile_approx(known, 0.99)).collect()[0]
    if latest is None or latest > usual + _LONE_REPORT_DAYS:
        raise InputError("The claims do not show when they were extracted. Name that day as valuation_date.")
    valued = date_of(max(latest, Window.of(settings).earn_to) if settings.earn_to else latest)
    notes.append(f"The claims were taken to be those reported by {valued}. If not, name valuation_date.")
    return replace(settings, valuation_date=str(valued))


def _is_later_in_its_period(days: Column, than: date, unit: str) -> Column:
    months, dates = MONTHS_IN[unit], F.date_from_unix_date(days)
    last_day = 31 if (than + timedelta(1)).day == 1 else than.day
    return (F.month(dates) - 1) % months * 32 + F.dayofmonth(dates) > (than.month - 1) % months * 32 + last_day


def _unit(policies: DataFrame, settings: AttachSettings) -> str:
    """Months, unless all rows cover whole periods. Cover late in a period has less reported than its average."""
    if (unit := settings.time_unit or "month") == "month":
        return unit

    def starts_one(days: Column) -> Column:
        return days == first_day(period_number(days, unit), unit)

    start, end = cover_of(policies, settings)
    is_whole = starts_one(start) & (starts_one(end + 1) | starts_one(end) | (end >= Window.of(settings).last))
    return unit if policies.where(~is_whole).isEmpty() else "month"


def estimated(losses: DataFrame, policies: DataFrame, settings: AttachSettings) -> Development | None:
    """From rows with a `day` of loss, a day `reported` and a number of `claims`.

    Delays end on the valuation date's day of each period. The last period may be cut short, so its share is
    that of the same part of the earlier ones.
    """
    window, earliest = Window.of(settings), losses.agg(F.min("day")).collect()[0][0]
    if earliest is None:
        return None
    valued, last, unit = date_of(window.valued), date_of(window.last), _unit(policies, settings)
    unit = unit if number_of(date_of(earliest), unit) < number_of(valued, unit) else "month"
    now, loss = number_of(valued, unit), period_number(F.col("day"), unit)
    reported = period_number(F.col("reported"), unit) + _is_later_in_its_period(
        F.col("reported"), valued, unit
    ).cast("int")
    cells = losses.where(now - loss < _OLDEST).groupBy(
        now - loss, reported - loss, _is_later_in_its_period(F.col("day"), last, unit)
    )
    ages = min(now - number_of(date_of(earliest), unit) + 1, _OLDEST)
    triangles = np.zeros((2, ages, ages))
    for age, delay, is_late, claims in cells.agg(F.sum("claims")).collect():
        triangles[int(is_late), age, delay] = claims
    (shares, errors), newest = chain_ladder(triangles.sum(axis=0)), min(now - number_of(last, unit), ages - 1)
    counts = triangles.sum(axis=(0, 2))
    shares[newest], errors[newest] = (values[newest] for values in chain_ladder(triangles[0]))
    counts[newest] = triangles[0, newest].sum()
    periods = [
        Reported(period=label_of(now - age, unit), claims=int(counts[age]), share=shares[age], error=errors[age])
        for age in reversed(range(newest, ages))
    ]
    still_coming = 1 - chain_ladder(triangles.sum(axis=0))[0][(ages - 2) * 2 // 3] if ages > 1 else 1.0
    return Development(unit=unit, longest_delay=ages - 1, is_unfinished=bool(still_coming > 0.03), periods=periods)


def given(shares: Sequence[float], labels: Sequence[str]) -> Development:
    """The `labels` are in order of time, and the `shares` start with the latest."""
    padded = [*shares, *[1.0] * len(labels)][: len(labels)][::-1]
    periods = [
        Reported(period=label, claims=None, share=share, error=0.0)
        for label, share in zip(labels, padded, strict=True)
    ]
    return Development(unit=None, longest_delay=None, is_unfinished=False, periods=periods)


def share_by_label(pattern: Development, label: Column) -> Column:
    shares = {own["period"]: own["share"] for own in pattern["periods"] if own["share"] != 1}
    return F.coalesce(
        F.try_element_at(F.from_json(F.lit(json.dumps(shares)), "map<string,double>"), label), F.lit(1.0)
    )


def share_by_days(pattern: Development, first: Column, last: Column) -> tuple[Column, Column]:
    """The mean share of a row's days, and its relative standard error."""
    spans = [(span, own) for own in pattern["periods"] if (span := span_of(own["period"]))]
    origin, lengths = day_number(spans[0][0][0]), [(end - start).days + 1 for (start, end), _ in spans]

    def mean(values: list[float]) -> Column:
        running = np.cumsum([0.0, *np.repeat(values, lengths)]).tolist()
        table = F.from_json(F.lit(json.dumps(running)), "array<double>")
        before, after = (
            table[F.least(F.greatest(own - origin, F.lit(0)), F.lit(len(running) - 1))]
            for own in (first, last + 1)
        )
        return F.try_divide(after - before, last + 1 - first)

    share = 1 - mean([1 - own["share"] for _, own in spans])
    return share, F.try_divide(mean([own["share"] * own["error"] for _, own in spans]), share)
