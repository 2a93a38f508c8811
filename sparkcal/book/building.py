"""Builds the rows under review from the tables as they are held: attaches claims, earns, filters and develops."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book import checks
from sparkcal.book.claims import reported_shares
from sparkcal.book.claims.account import Development
from sparkcal.book.claims.attaching import Claims, attach
from sparkcal.book.claims.reconciliation import reconciliation_of
from sparkcal.book.claims.transactions import Perils
from sparkcal.book.cover.earned_columns import refuse_repeated_totals
from sparkcal.book.cover.earning import Covers, years_between
from sparkcal.book.cover.survey import CoverSurvey, is_cut, survey_covers
from sparkcal.book.cover.window import cover_of, earned_days, with_cover_days, with_stored_window
from sparkcal.book.filtering import Filter
from sparkcal.book.profile import Earning, LeftOut
from sparkcal.core import progress
from sparkcal.core.dates import NEVER, date_of
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.names import normalise_name
from sparkcal.core.options import names_of
from sparkcal.core.periods import in_order, label_of, number_of
from sparkcal.core.settings import (
    EARNED_EXPOSURE,
    EARNED_PERIOD,
    MAX_PERIODS,
    EarnSettings,
    Settings,
)
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, period, with_days
from sparkcal.reading.frames import Table
from sparkcal.spark.caching import cache_unless_plain


@dataclass(frozen=True)
class Book:
    """The rows under review, still in the user's columns, with an account of how they were made."""

    frame: DataFrame
    earning: Earning | None = None
    left_out: list[LeftOut] = field(default_factory=list)
    development: Development | None = None
    reported: tuple[Column, ...] = ()  # each row's share and, if that is estimated, its relative error
    signs: dict[str, str] = field(default_factory=dict)  # the evidence for each doubt, by its code
    days: tuple[Column, Column] | None = None  # the first and last day that each row earns
    cuts: tuple[int, ...] = ()  # of the split, which the parts of a tariff share


def _earn_settings(settings: Settings) -> EarnSettings:
    """The review's settings for earning the exposure."""
    names_exposure = settings.family != "gamma" and (settings.exposure or EARNED_EXPOSURE) != EARNED_EXPOSURE
    if settings.exposure_unit != "years" and not names_exposure:
        raise InputError(f"{EARNED_EXPOSURE} is in years. Leave exposure_unit out.")
    if EARNED_PERIOD in settings.columns and not settings.time_unit:
        raise InputError(f"{EARNED_PERIOD} needs time_unit: month, quarter or year.")
    overrides = {"time_unit": settings.cut_unit, "exposure": settings.exposure if names_exposure else None}
    return EarnSettings.pick(vars(settings) | overrides)


def _claims_in_columns(policies: DataFrame, settings: Settings, perils: Perils | None) -> Column:
    """The claims that a row holds in its own columns. Of a tariff's, it is the largest in size."""
    if perils is None:
        return checks.response_of(policies, settings)
    sizes = (F.abs(F.nanvl(columns.number(policies, name), F.lit(0.0))) for name in perils.claim_columns)
    return F.greatest(F.lit(0.0), *sizes)


def _surveyed(covers: Covers, settings: Settings, response: Column) -> CoverSurvey:
    """Checks the cover dates, and surveys what they earn. `response` is the claims that a row holds already."""
    progress.begin("Checking the cover dates")
    hint = (
        "Give the claims as a table with claim_date, or leave out time_unit and the window. "
        "If the totals are as at the window's last day, name that as valuation_date."
    )
    rule = checks.Rule(
        settings.response,
        "is a row's total, which cannot be cut by period",
        is_cut(covers) & (response != 0),
        hint,
        False,
    )
    if settings.family == "bernoulli":
        is_part = is_cut(covers) | (covers.earns & (covers["end"] > covers.window.last))
        rule = checks.Rule(
            str(settings.cover_start), "must keep a yes/no row whole", is_part, "Use family poisson.", False
        )
    cover_survey = survey_covers(covers, settings.policy_columns, response, [rule])
    if settings.time and (unit := settings.cut_unit) and len(_labels(cover_survey, unit)) > MAX_PERIODS:
        raise InputError(
            f"The cover makes more than {MAX_PERIODS} periods. Take a longer time_unit, or a later earn_from."
        )
    return cover_survey


def _labels(cover_survey: CoverSurvey, unit: str) -> list[str]:
    """The labels of the periods from the first day earned to the last."""
    first, last = (number_of(date_of(day), unit) for day in (cover_survey.first, cover_survey.last))
    return [label_of(number, unit) for number in range(first, last + 1)]


def _spread(pieces: DataFrame, covers: Covers, settings: Settings, perils: Perils | None) -> DataFrame:
    """Shares a row's own exposure and its total prices among the pieces that it was cut into."""
    totals = [*names_of(covers.settings.exposure)]
    if settings.prediction_unit == "total" and settings.family != "gamma":
        prices = {*settings.predictions, *names_of(settings.benchmark), *names_of(settings.current_premium)}
        totals += prices - set(perils.severities if perils else ())
    if not totals:  # Spark Connect refuses an empty mapping
        return pieces
    return pieces.withColumns(
        {columns.field(pieces, name).name: columns.number(pieces, name) * covers["share"] for name in totals}
    )


def _signs_of_part_years(policies: DataFrame, settings: Settings) -> dict[str, str]:
    """The evidence that rows are taken for whole years though their cover dates say otherwise."""
    is_yearly = settings.family in ("poisson", "tweedie") and settings.prediction_unit == "rate"
    if settings.exposure or not (is_yearly and settings.cover_end):
        return {}
    start, end = cover_of(policies, settings)
    years_off = F.when(end == NEVER, 1.0).otherwise(F.abs(years_between(start, end) - 1))
    [(mean_years_off, rows)] = policies.agg(F.avg(years_off), F.count_if(years_off > 0.02)).collect()
    evidence = f"The cover dates of {count_of(rows, 'row')} do not make a year, and no exposure is named"
    return {"part_years": evidence} if rows and mean_years_off > 0.01 else {}


def _with_time_read(frame: DataFrame, settings: Settings, notes: list[str]) -> DataFrame:
    """Reads the time column as dates, where `time_unit` asks for that."""
    if not (settings.time and settings.date_unit):
        return frame
    frame = with_days(frame, [settings.time], settings.date_order, notes)
    if frame.where(day(frame, settings.time).isNotNull()).isEmpty() and not frame.isEmpty():
        raise InputError(
            f"time_unit is for dates, and {settings.time!r} holds none. If it holds labels, leave time_unit out."
        )
    return frame


def _with_given_pattern(book: Book, settings: Settings, cover_survey: CoverSurvey | None) -> Book:
    """Allows for late-reported claims by the reporting pattern that the user gave."""
    name = EARNED_PERIOD if settings.cut_unit else str(settings.time)
    label = period(book.frame, name, None if settings.cut_unit else settings.date_unit)
    if cover_survey and settings.cut_unit:
        labels = tuple(_labels(cover_survey, settings.cut_unit))
    else:
        rows = book.frame.select(label.alias("label")).dropna().distinct().take(MAX_PERIODS + 1)
        seen = [row["label"] for row in rows]
        labels = in_order(seen, columns.order(book.frame, name), name, settings.date_order)
    pattern = reported_shares.pattern_from_shares(settings.development, labels)
    return replace(book, development=pattern, reported=(reported_shares.share_by_label(pattern, label),))


def book_of(
    policies: DataFrame,
    claims: Table | None,
    settings: Settings,
    chosen: Filter,
    notes: list[str],
    cleanup: ExitStack,
    perils: Perils | None = None,
) -> Book:
    """Builds the book from its policies and, if they are held apart, its claims.

    `chosen` holds the conditions on the columns that are added here, so it is applied last.
    """
    losses = None
    if claims is not None:
        losses = Claims.of(claims, policies, settings.attach_settings(), notes, cleanup, perils)
    frame = with_cover_days(policies, settings, notes)
    is_earned = columns.has(policies, EARNED_EXPOSURE)
    if losses:
        bounds = {name: getattr(losses.settings, name) for name in ("earn_from", "earn_to", "valuation_date")}
        settings = replace(settings, **bounds)
    elif is_earned and settings.cover_start:
        settings = with_stored_window(policies, settings)
    signs = _signs_of_part_years(frame, settings)
    cover_survey, days = None, None
    if settings.earns and not is_earned:
        earning = _earn_settings(settings)
        keys = {*settings.policy_columns, *names_of(settings.claims_on)}
        attached = attach(frame, losses, notes, cleanup, earning.time_unit) if losses else None
        covers = Covers.of(attached.frame if attached else frame, earning, sorted(keys))
        covers = replace(covers, frame=cache_unless_plain(covers.frame, cleanup))  # before the rows multiply
        response = F.lit(0.0) if losses else _claims_in_columns(covers.frame, settings, perils)
        cover_survey = _surveyed(covers, settings, response)
        frame = _spread(covers.pieces(), covers, settings, perils)
        days = (covers["first"], covers["last"])
        if attached:
            frame = frame.select("*", *attached.columns(covers["period"] if earning.time_unit else None))
        notes += cover_survey.notes
    elif losses:
        attached = attach(frame, losses, notes, cleanup)
        frame = attached.frame.select("*", *attached.columns())
    if settings.cover_start and not days:
        days = earned_days(frame, settings)
    refuse_repeated_totals(frame, settings)
    book = Book(_with_time_read(chosen.apply(frame), settings, notes), signs=signs, days=days)
    if cover_survey:
        book = replace(
            book,
            earning=Earning(cover_survey.rows, cover_survey.first, cover_survey.last),
            left_out=cover_survey.left_out,
        )
    return (
        _with_given_pattern(book, settings, cover_survey)
        if settings.development
        else with_development(book, settings)
    )


def _group_of_pattern(policies: DataFrame, pattern: Development, settings: Settings) -> Column | None:
    """The column of `development_by`, which must be the one that the claims were attached with."""
    if normalise_name(pattern.by or "") != normalise_name(settings.development_by or ""):
        used = f"development_by={pattern.by!r}" if pattern.by else "no development_by"
        raise InputError(f"These claims were attached with {used}. Give the review the same.")
    return columns.identifier(policies, settings.development_by) if settings.development_by else None


def with_development(book: Book, settings: Settings) -> Book:
    """Allows for late-reported claims by the pattern that came with the book's claims.

    That pattern is one of counts, and does not develop amounts.
    """
    reconciled = reconciliation_of(book.frame, settings)
    pattern = reconciled.development if reconciled else None
    if not (pattern and book.days and settings.family == "poisson"):
        return replace(book, development=pattern, reported=())
    group = _group_of_pattern(book.frame, pattern, settings)
    return replace(book, development=pattern, reported=reported_shares.share_by_days(pattern, *book.days, group))
