"""One scan of the cover dates, before anything is earned: it refuses what cannot be, and counts the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.errors import InputError, count_of
from sparkcal.portfolio import checks
from sparkcal.portfolio.checks import Rule
from sparkcal.portfolio.earning import Covers, years_between
from sparkcal.portfolio.profile import OUTSIDE_WINDOW_ROWS, LeftOut
from sparkcal.portfolio.window import NEVER
from sparkcal.reading.date_columns import period_number
from sparkcal.reading.dates import date_of
from sparkcal.reading.periods import MONTHS_IN

_MOST_PERIODS = 1_200


@dataclass(frozen=True)
class CoverSurvey:
    rows: int  # that earn anything
    first: int
    last: int
    cut_rows: int
    left_out: list[LeftOut]
    notes: list[str]


def is_cut(covers: Covers) -> Column:
    """The valuation date cuts no row's claims, since none comes later."""
    (first, last), unit, earn_to = covers.in_window, covers.settings.time_unit, covers.window.earn_to
    is_clipped = (first > covers["start"]) | ((covers.whole_end > earn_to) & F.lit(earn_to < covers.window.valued))
    in_pieces = period_number(first, unit) < period_number(last, unit) if unit else F.lit(False)
    return covers.earns & (is_clipped | in_pieces)


def _rules(covers: Covers) -> list[Rule]:
    settings, start, end = covers.settings, covers["start"], covers["given_end"]
    name, end_name = str(settings.cover_start), settings.cover_end or str(settings.cover_start)
    no_end = "must be a date, or empty" if settings.cover_end else "must be a year or a period"
    hint = "" if settings.cover_end else "For dates, also name cover_end."
    rules = [
        Rule(name, "must be a date, a year or a period", start.isNull()),
        Rule(end_name, no_end, start.isNotNull() & end.isNull(), hint, is_droppable=bool(settings.cover_end)),
        Rule(end_name, f"must not be before {name!r}", end < start),
    ]
    if covers.window.last == NEVER:
        hint = "To earn cover that runs on, name earn_to or valuation_date."
        rules.append(Rule(end_name, "must give the cover an end", end == NEVER, hint, is_droppable=False))
    return rules


def _is_earned_already(covers: Covers) -> tuple[Column, Column]:
    """The rows that can tell, and those whose own exposure is that of the window and not of their whole cover."""
    inside, whole = years_between(*covers.in_window), years_between(covers["start"], covers.whole_end)
    can_tell = covers.earns & (whole - inside > 0.1) & F.lit(bool(covers.settings.exposure))
    return can_tell, can_tell & (F.abs(covers["own"] - inside) < 0.011)


def _notes(found: dict[str, int], covers: Covers) -> Iterator[str]:
    if found["overlapping"] and not covers.settings.exposure:
        yield (
            f"The cover of {count_of(found['overlapping'], 'row')} runs on after a later row of the policy "
            "starts, and both were earned. If the later one replaces it, end it there."
        )
    if found["open"] and covers.settings.exposure:
        yield (
            f"{count_of(found['open'], 'row')} with no end had {covers.settings.exposure!r} spread over the "
            f"days up to {date_of(covers.window.open_end)}."
        )


def survey(
    covers: Covers, rows: DataFrame, keys: tuple[str, ...], response: Column, further: Sequence[Rule] = ()
) -> CoverSurvey:
    """`rows` are those of the covers that matter."""
    rules, (first, last), (can_tell, is_earned) = (
        [*_rules(covers), *further],
        covers.in_window,
        _is_earned_already(covers),
    )
    fault = F.coalesce(*(F.when(rule.broken, number) for number, rule in enumerate(rules)), F.lit(len(rules)))
    counts = {
        "cut": is_cut(covers),
        "overlapping": covers.earns & covers["overlaps"],
        "open": covers.earns & (covers["end"] == NEVER),
        "can_tell": can_tell,
        "is_earned": is_earned,
    }
    groups = rows.groupBy(fault.alias("fault"), F.coalesce(covers.earns, F.lit(False)).alias("earns")).agg(
        F.count("*").alias("rows"),
        F.sum(F.nanvl(response, F.lit(0.0))).alias("response"),
        F.min(first).alias("first"),
        F.max(last).alias("last"),
        *(F.count_if(condition).alias(name) for name, condition in counts.items()),
    )
    parts = [row.asDict() for row in groups.collect()]
    failed = {rule: sum(part["rows"] for part in parts if part["fault"] == n) for n, rule in enumerate(rules)}
    checks.refuse_failed(rows, failed, keys, sum(part["rows"] for part in parts), covers.settings.drop_invalid)
    reasons = [*map(str, rules), OUTSIDE_WINDOW_ROWS]
    left_out = [
        LeftOut(reasons[part["fault"]], part["rows"], part["response"] or 0.0, 0.0)
        for part in sorted(parts, key=lambda part: part["fault"])
        if not part["earns"]
    ]
    if not (found := next((part for part in parts if part["earns"]), None)):
        raise InputError("No row has a day of cover in the window." if parts else "The input has no rows.")
    if found["is_earned"] > max(found["can_tell"] / 2, 2):
        raise InputError(
            f"{covers.settings.exposure!r} is earned already: in {count_of(found['is_earned'], 'row')} it is that "
            "of the window, and not of the whole cover. Earn from the dates alone, as earned_exposure."
        )
    months = MONTHS_IN[covers.settings.time_unit or "year"]
    if covers.settings.time_unit and found["last"] - found["first"] > _MOST_PERIODS * months * 30.44:
        raise InputError(
            f"Cover from {date_of(found['first'])} to {date_of(found['last'])} makes more than {_MOST_PERIODS:,} "
            "periods. Name earn_from and earn_to."
        )
    return CoverSurvey(
        found["rows"], found["first"], found["last"], found["cut"], left_out, [*_notes(found, covers)]
    )
