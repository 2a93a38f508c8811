"""From the tables as they are held to the rows under review: with their claims, earned, filtered and developed."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal import progress
from sparkcal.engine.caching import settled
from sparkcal.errors import InputError, count_of
from sparkcal.names import loose, mentions
from sparkcal.options import names_of
from sparkcal.portfolio import checks, reporting
from sparkcal.portfolio.claims import Claims, attach
from sparkcal.portfolio.cover_survey import CoverSurvey, is_cut, survey
from sparkcal.portfolio.earned_columns import refuse_repeated_totals
from sparkcal.portfolio.earning import Covers, years_between
from sparkcal.portfolio.profile import Development, Earning, LeftOut
from sparkcal.portfolio.reconciliation import reconciliation_of
from sparkcal.portfolio.transactions import Perils
from sparkcal.portfolio.window import (
    NEVER,
    cover_of,
    earned_days,
    has_column,
    with_cover_days,
    with_earlier_window,
)
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, period, with_days
from sparkcal.reading.dates import date_of
from sparkcal.reading.frames import Table
from sparkcal.reading.periods import in_order, label_of, number_of
from sparkcal.reading.sources import filtered
from sparkcal.settings import (
    CLAIM_AMOUNT,
    CLAIM_COUNT,
    EARNED_EXPOSURE,
    EARNED_PERIOD,
    MAX_PERIODS,
    EarnSettings,
    Settings,
)

ADDED = (CLAIM_COUNT, CLAIM_AMOUNT, EARNED_EXPOSURE, EARNED_PERIOD)


@dataclass(frozen=True)
class Book:
    frame: DataFrame
    earning: Earning | None = None
    left_out: list[LeftOut] = field(default_factory=list)
    development: Development | None = None
    reported: tuple[Column, ...] = ()  # each row's share and, if that is estimated, its relative error
    signs: dict[str, str] = field(default_factory=dict)
    days: tuple[Column, Column] | None = None  # the first and last that each row earns
    cuts: tuple[int, ...] = ()  # of the split, which the parts of a tariff share


def _earn_settings(settings: Settings) -> EarnSettings:
    is_own = settings.family != "gamma" and loose(settings.exposure or EARNED_EXPOSURE) != EARNED_EXPOSURE
    if settings.exposure_unit != "years" and not is_own:
        raise InputError(f"{EARNED_EXPOSURE} is in years. Leave exposure_unit out.")
    if settings.names_column(EARNED_PERIOD) and not settings.time_unit:
        raise InputError(f"{EARNED_PERIOD} needs time_unit: month, quarter or year.")
    own = {"time_unit": settings.cut_unit, "exposure": settings.exposure if is_own else None}
    return EarnSettings.pick(vars(settings) | own)


def _surveyed(covers: Covers, settings: Settings, has_claims: bool, condition: str | None) -> CoverSurvey:
    progress.begin("Checking the cover dates")
    response = F.lit(0.0) if has_claims else checks.response_of(covers.frame, settings)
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
    applies = condition and not any(mentions(condition, name) for name in ADDED)
    rows = filtered(covers.frame, condition) if applies else covers.frame
    found = survey(covers, rows, settings.policy_columns, response, [rule])
    if settings.time and (unit := settings.cut_unit) and len(_labels(found, unit)) > MAX_PERIODS:
        raise InputError(
            f"The cover makes more than {MAX_PERIODS} periods. Take a longer time_unit, or a later earn_from."
        )
    return found


def _labels(found: CoverSurvey, unit: str) -> list[str]:
    first, last = (number_of(date_of(own), unit) for own in (found.first, found.last))
    return [label_of(number, unit) for number in range(first, last + 1)]


def _spread(pieces: DataFrame, covers: Covers, settings: Settings, perils: Perils | None) -> DataFrame:
    """A row's own exposure and its total prices go to its pieces."""
    totals = [*names_of(covers.settings.exposure)]
    if settings.prediction_unit == "total" and settings.family != "gamma":
        totals += {*settings.predictions, *names_of(settings.benchmark)} - {*(perils.severities if perils else ())}
    return pieces.withColumns(
        {columns.field(pieces, name).name: columns.number(pieces, name) * covers["share"] for name in totals}
    )


def _signs_of_part_years(policies: DataFrame, settings: Settings) -> dict[str, str]:
    is_yearly = settings.family in ("poisson", "tweedie") and settings.prediction_unit == "rate"
    if settings.exposure or not (is_yearly and settings.cover_end):
        return {}
    start, end = cover_of(policies, settings)
    off = F.when(end == NEVER, 1.0).otherwise(F.abs(years_between(start, end) - 1))
    mean, rows = policies.agg(F.avg(off), F.count_if(off > 0.02)).collect()[0]
    evidence = f"The cover dates of {count_of(rows, 'row')} do not make a year, and no exposure is named"
    return {"part_years": evidence} if rows and mean > 0.01 else {}


def _with_time_read(frame: DataFrame, settings: Settings, notes: list[str]) -> DataFrame:
    if not (settings.time and settings.date_unit):
        return frame
    frame = with_days(frame, [settings.time], settings.date_order, notes)
    if frame.where(day(frame, settings.time).isNotNull()).isEmpty() and not frame.isEmpty():
        raise InputError(
            f"time_unit is for dates, and {settings.time!r} holds none. If it holds labels, leave time_unit out."
        )
    return frame


def _with_given_pattern(book: Book, settings: Settings, found: CoverSurvey | None) -> Book:
    name = EARNED_PERIOD if settings.cut_unit else str(settings.time)
    label = period(book.frame, name, None if settings.cut_unit else settings.date_unit)
    if found and settings.cut_unit:
        labels = tuple(_labels(found, settings.cut_unit))
    else:
        seen = [
            row[0] for row in book.frame.select(label.alias("label")).dropna().distinct().take(MAX_PERIODS + 1)
        ]
        labels = in_order(seen, columns.order(book.frame, name), name, settings.date_order)
    pattern = reporting.given(settings.development, labels)
    return replace(book, development=pattern, reported=(reporting.share_by_label(pattern, label),))


def book_of(
    policies: DataFrame,
    claims: Table | None,
    settings: Settings,
    condition: str | None,
    notes: list[str],
    cleanup: ExitStack,
    perils: Perils | None = None,
) -> Book:
    """The `condition` comes last, so that no claim and no day of cover moves to a row that it keeps."""
    losses = (
        None if claims is None else Claims.of(claims, policies, settings.for_attaching(), notes, cleanup, perils)
    )
    frame, is_earned = with_cover_days(policies, settings, notes), has_column(policies, EARNED_EXPOSURE)
    if losses:
        bounds = {name: getattr(losses.settings, name) for name in ("earn_from", "earn_to", "valuation_date")}
        settings = replace(settings, **bounds)
    elif is_earned and settings.cover_start:
        settings = with_earlier_window(policies, settings)
    signs, found, days = _signs_of_part_years(frame, settings), None, None
    if settings.earns and not is_earned:
        earning, keys = _earn_settings(settings), {*settings.policy_columns, *names_of(settings.claims_on)}
        attached = losses and attach(frame, losses, notes, cleanup, earning.time_unit)
        covers = Covers.of(attached.frame if attached else frame, earning, sorted(keys))
        covers = replace(covers, frame=settled(covers.frame, cleanup))  # before the rows multiply
        found = _surveyed(covers, settings, bool(losses), condition)
        frame, days = _spread(covers.pieces(), covers, settings, perils), (covers["first"], covers["last"])
        frame = (
            frame.select("*", *attached.columns(covers["period"] if earning.time_unit else None))
            if attached
            else frame
        )
        notes += found.notes
    elif losses:
        attached = attach(frame, losses, notes, cleanup)
        frame = attached.frame.select("*", *attached.columns())
    if settings.cover_start and not days:
        days = earned_days(frame, settings)
    refuse_repeated_totals(frame, settings)
    book = Book(_with_time_read(filtered(frame, condition), settings, notes), signs=signs, days=days)
    if found:
        book = replace(book, earning=Earning(found.rows, found.first, found.last), left_out=found.left_out)
    return _with_given_pattern(book, settings, found) if settings.development else developed(book, settings)


def developed(book: Book, settings: Settings) -> Book:
    """By the pattern that came with its claims. That is one of counts, and does not develop amounts."""
    pattern = (reconciled := reconciliation_of(book.frame, settings)) and reconciled["development"]
    reported = (
        reporting.share_by_days(pattern, *book.days)
        if pattern and book.days and settings.family == "poisson"
        else ()
    )
    return replace(book, development=pattern or None, reported=reported)
