"""Checks the cover dates in one scan, before anything is earned. It refuses impossible dates and counts rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from sparkcal.book import checks
from sparkcal.book.checks import Rule
from sparkcal.book.cover.earning import Covers, years_between
from sparkcal.book.cover.window import end_in
from sparkcal.book.profile import LeftOut, LeftOutAs
from sparkcal.core.dates import NEVER, date_of
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.periods import MONTHS_IN
from sparkcal.reading.date_columns import period_number

_MOST_PERIODS = 1_200
_MEAN_DAYS_IN_A_MONTH = 30.44
_LEAST_YEARS_OUTSIDE = 0.1  # of a row's cover outside the window, to tell whether its exposure is earned already
_EXPOSURE_ROUNDING = 0.011  # in years


@dataclass(frozen=True)
class CoverSurvey:
    """What the scan of the cover dates has shown."""

    rows: int  # that earn anything
    first: int  # the first day that any row earns
    last: int  # the last such day
    cut_rows: int  # those for which `is_cut` is true
    left_out: list[LeftOut]
    notes: list[str]


def is_cut(covers: Covers) -> Column:
    """True for a row that the window shortens, or that earns in more than one period.

    The valuation date does not count as a cut, since no claim comes later.
    """
    first, last = covers.in_window
    unit, earn_to = covers.settings.time_unit, covers.window.earn_to
    is_clipped = (first > covers["start"]) | ((covers.whole_end > earn_to) & F.lit(earn_to < covers.window.valued))
    in_pieces = period_number(first, unit) < period_number(last, unit) if unit else F.lit(False)
    return covers.earns & (is_clipped | in_pieces)


def _rules_of_an_end(covers: Covers, name: str) -> list[Rule]:
    start, end = covers["start"], end_in(covers.frame, name)
    return [
        Rule(name, "must be a date, or empty", start.isNotNull() & end.isNull()),
        Rule(name, f"must not be before {covers.settings.cover_start!r}", end < start),
    ]


def _rules(covers: Covers) -> list[Rule]:
    """The rules that a row's cover dates must meet."""
    settings = covers.settings
    start, end = covers["start"], covers["given_end"]
    name = str(settings.cover_start)
    rules = [Rule(name, "must be a date, a year or a period", start.isNull())]
    for end_name in settings.end_columns:
        rules += _rules_of_an_end(covers, end_name)
    if not settings.cover_end:
        hint = "For dates, also name cover_end."
        has_no_end = start.isNotNull() & end.isNull()
        rules.append(Rule(name, "must be a year or a period", has_no_end, hint, is_droppable=False))
    elif covers.window.last == NEVER:
        hint = "To earn cover that runs on, name earn_to or valuation_date."
        last_name = settings.end_columns[-1]
        rules.append(Rule(last_name, "must give the cover an end", end == NEVER, hint, is_droppable=False))
    return rules


def _conditions_to_count(covers: Covers) -> dict[str, Column]:
    """The kinds of earning row that the survey counts, by name.

    A row `is_earned` if its given exposure is that of the window, and not of its whole cover. Only a row with
    enough cover outside the window `can_tell` the two apart.
    """
    years_inside = years_between(*covers.in_window)
    years_in_all = years_between(covers["start"], covers.whole_end)
    has_exposure = F.lit(bool(covers.settings.exposure))
    can_tell = covers.earns & (years_in_all - years_inside > _LEAST_YEARS_OUTSIDE) & has_exposure
    return {
        "cut": is_cut(covers),
        "overlapping": covers.earns & covers["overlaps"],
        "open": covers.earns & (covers["end"] == NEVER),
        "can_tell": can_tell,
        "is_earned": can_tell & (F.abs(covers["given_exposure"] - years_inside) < _EXPOSURE_ROUNDING),
    }


def _totals_by_fault(covers: Covers, response: Column, rules: list[Rule]) -> list[dict[str, Any]]:
    """Totals of the rows by `fault` and by whether a row `earns` anything.

    The fault is the position of the first rule that a row breaks, or the number of rules if it breaks none.
    """
    first, last = covers.in_window
    fault = F.coalesce(*(F.when(rule.broken, number) for number, rule in enumerate(rules)), F.lit(len(rules)))
    groups = covers.frame.groupBy(fault.alias("fault"), F.coalesce(covers.earns, F.lit(False)).alias("earns")).agg(
        F.count("*").alias("rows"),
        F.sum(F.nanvl(response, F.lit(0.0))).alias("response"),
        F.min(first).alias("first"),
        F.max(last).alias("last"),
        *(F.count_if(condition).alias(name) for name, condition in _conditions_to_count(covers).items()),
    )
    return [row.asDict() for row in groups.collect()]


def _refuse_unfit_cover(earning: dict[str, int], covers: Covers) -> None:
    """Refuses exposure that is earned already, or too many periods. `earning` has the totals of earning rows."""
    if earning["is_earned"] > max(earning["can_tell"] / 2, 2):
        raise InputError(
            f"{covers.settings.exposure!r} is earned already: in {count_of(earning['is_earned'], 'row')} it is "
            "that of the window, and not of the whole cover. Earn from the dates alone, as earned_exposure."
        )
    unit = covers.settings.time_unit
    if unit and earning["last"] - earning["first"] > _MOST_PERIODS * MONTHS_IN[unit] * _MEAN_DAYS_IN_A_MONTH:
        raise InputError(
            f"Cover from {date_of(earning['first'])} to {date_of(earning['last'])} makes more than "
            f"{_MOST_PERIODS:,} periods. Name earn_from and earn_to."
        )


def _notes(earning: dict[str, int], covers: Covers) -> Iterator[str]:
    if earning["overlapping"] and not covers.settings.exposure:
        yield (
            f"The cover of {count_of(earning['overlapping'], 'row')} runs on after a later row of the policy "
            "starts, and both were earned. If the later one replaces it, end it there."
        )
    if earning["open"] and covers.settings.exposure:
        yield (
            f"{count_of(earning['open'], 'row')} with no end had {covers.settings.exposure!r} spread over the "
            f"days up to {date_of(covers.window.open_end)}."
        )


def survey_covers(
    covers: Covers, keys: tuple[str, ...], response: Column, further: Sequence[Rule] = ()
) -> CoverSurvey:
    """Checks the cover dates against their rules and any `further` ones, and counts the rows that earn."""
    rows, rules = covers.frame, [*_rules(covers), *further]
    groups = _totals_by_fault(covers, response, rules)
    failed = {}
    for number, rule in enumerate(rules):
        failed[rule] = sum(group["rows"] for group in groups if group["fault"] == number)
    checks.refuse_failed(rows, failed, keys, sum(group["rows"] for group in groups), covers.settings.drop_invalid)

    left_out = []
    for group in sorted(groups, key=lambda group: group["fault"]):
        kind, reason = LeftOutAs.OUTSIDE_WINDOW, LeftOutAs.OUTSIDE_WINDOW.value
        if group["fault"] < len(rules):
            kind, reason = LeftOutAs.INVALID, str(rules[group["fault"]])
        if not group["earns"]:
            left_out.append(LeftOut(kind, reason, group["rows"], group["response"] or 0.0, exposure=0.0))
    earning = next((group for group in groups if group["earns"]), None)
    if earning is None:
        raise InputError("No row has a day of cover in the window." if groups else "The input has no rows.")
    _refuse_unfit_cover(earning, covers)
    return CoverSurvey(
        rows=earning["rows"],
        first=earning["first"],
        last=earning["last"],
        cut_rows=earning["cut"],
        left_out=left_out,
        notes=list(_notes(earning, covers)),
    )
