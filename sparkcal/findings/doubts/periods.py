"""Signs that lie in the periods: claims not yet reported, a season, or a level that moved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from sparkcal.book.claims.account import is_immature
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.explanations import Explanations, structure_test_in
from sparkcal.findings.doubts.check import ALL, LEVEL, STRUCTURE, Case, Sign
from sparkcal.findings.doubts.gaps import fall_in_the_last_months
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.monitoring.outcome import ModelMonitoring

CLEAR_STANDARD_ERRORS = 2.58
_LEAST_MOVE = 0.02  # of the earlier periods' actual/expected
_CLEAR_SCATTER = 0.01  # the p-value of the test that the periods have the same level
_FEWEST_REPLICATES = 3
_ONE_SIDED_ALPHA = 0.025


def standard_error(ratio: Ratio, alpha: float) -> float:
    """The standard error of actual/expected, worked back from its interval."""
    return (ratio.actual_to_expected_upper - ratio.actual_to_expected_lower) / (-2 * float(ndtri(alpha / 2)))


@dataclass(frozen=True)
class MovedLevel:
    """Actual/expected of the latest period, and of the earlier ones together."""

    latest_period: str
    latest: float
    earlier: float
    is_off_in_both: bool  # both are clearly off, and on the same side of 1


def _pool(ratios: Sequence[Ratio], alpha: float) -> tuple[float, float]:
    """Actual/expected of several periods together, and its standard error."""
    expected = sum(ratio.expected for ratio in ratios)
    error = math.hypot(*(standard_error(ratio, alpha) * ratio.expected for ratio in ratios))
    return sum(ratio.actual for ratio in ratios) / expected, error / expected


def moved_level(case: Case) -> MovedLevel | None:
    """The levels of the latest period and of the earlier ones, or None unless they clearly differ."""
    settings = case.model.settings
    periods = case.watched.periods if case.watched else []
    if len(periods) < 2 or settings.rebase:
        return None
    *earlier_periods, latest_period = periods
    latest, latest_error = _pool([latest_period.ratio], settings.alpha)
    earlier, earlier_error = _pool([period.ratio for period in earlier_periods], settings.alpha)
    move = abs(latest - earlier)
    if move <= max(CLEAR_STANDARD_ERRORS * math.hypot(latest_error, earlier_error), _LEAST_MOVE * earlier):
        return None
    z_scores = (latest - 1) / latest_error, (earlier - 1) / earlier_error
    are_on_one_side = min(z_scores) > CLEAR_STANDARD_ERRORS or max(z_scores) < -CLEAR_STANDARD_ERRORS
    # The one that is nearer to 1 must still lie over half of the way from 1 to their average.
    are_far_from_one = min(abs(latest - 1), abs(earlier - 1)) > move / 2
    return MovedLevel(latest_period.period, latest, earlier, bool(are_on_one_side and are_far_from_one))


def _sign_in_the_pattern(model: Findings) -> Sign | None:
    """Finds that, by the development pattern, claims are still to be reported.

    Late claims can only make prices look too high, and they do not matter if `rebase` leaves the level free.
    """
    pattern, settings, level = model.profile.development, model.settings, model.of(Level)
    if not pattern or settings.rebase or level.actual_to_expected >= 1 or not level.is_off:
        return None
    if not model.profile.is_developed and any(is_immature(period.share) for period in pattern.periods):
        remedy = "review only the periods that are fully reported, or use rebase"
        if settings.family == "poisson":
            remedy = f"name the cover dates, {remedy}"
        elif settings.family == "tweedie":
            remedy = "give the amounts' own pattern as development, or use rebase"
        return Sign("Claims are still being reported", detail=remedy)
    if pattern.is_unfinished:
        evidence = "Claims were still being reported at the longest delays that the data can show"
        return Sign(evidence, detail="add earlier years, give the pattern as development, or use rebase")
    return None


def _fault_shows_in_mature_periods(model: Findings, watched: ModelMonitoring) -> bool:
    """Whether the mature periods show the fault in the structure, so that late reports cannot be its cause."""
    if watched.alarm.alarm_period is not None:
        return True
    time = str(model.settings.time)
    binning = model.review_plan.other_columns.get(time)
    if binning is None:
        return False
    mature = {period.period for period in watched.periods if not period.immature}
    # The first and the last code of a binning stand for missing and other values.
    is_mature = np.array([False, *(label in mature for label in binning.levels), False])
    return structure_test_in(model.state(Explanations)[time].take(is_mature), model).rejected


def _sign_in_the_periods(model: Findings, watched: ModelMonitoring) -> Sign | None:
    """Finds that the periods which monitoring takes for immature could explain the fault."""
    immature = [period.period for period in watched.periods if period.immature]
    if not immature:
        return None
    is_allowed_for = model.profile.is_developed or model.settings.rebase
    explains_level = not is_allowed_for and model.of(Level).actual_to_expected_lower <= 1
    explains_structure = (
        model.of(Structure).structure_rejected
        and bool(watched.alarm.provisional_alarm or not is_allowed_for)
        and not _fault_shows_in_mature_periods(model, watched)
    )
    if explains_level and explains_structure:
        affects = ALL
    elif explains_level:
        affects = LEVEL
    elif explains_structure:
        affects = STRUCTURE
    else:
        return None
    remedy = f"leave out the periods from {immature[0]} on"
    if not model.profile.development:
        remedy += ", or allow for late claims with report_date or development"
    return Sign(f"The periods from {immature[0]} on look immature", detail=remedy, affects=affects)


def unreported_claims(case: Case) -> Iterator[Sign]:
    """Finds that claims are still to be reported.

    They lower the level. If a segment reports later than the rest, they also look like a fault in that segment.
    """
    in_pattern = _sign_in_the_pattern(case.model)
    in_periods = _sign_in_the_periods(case.model, case.watched) if case.watched else None
    if in_pattern and in_periods and in_periods.affects != LEVEL:
        yield Sign(in_pattern.evidence, detail=in_pattern.detail, affects=ALL)
    elif sign := in_pattern or in_periods or fall_in_the_last_months(case.model):
        yield sign


def season(case: Case) -> Iterator[Sign]:
    """Finds that the segment which monitoring names may be off for only part of the year."""
    if case.watched and case.watched.may_be_a_season and case.model.of(Structure).structure_rejected:
        yield Sign("It is not clear that the segment of the alarm stays off over a whole year")


def _level_wanders(model: Findings, watched: ModelMonitoring) -> bool:
    """Whether the periods differ beyond chance, while a t-test on their levels shows no lasting error."""
    by_period = model.of(Explanations).columns.get(str(model.settings.time))
    if by_period is None or by_period.p_scatter > _CLEAR_SCATTER:
        return False
    misses = np.array([period.ratio.actual_to_expected - 1 for period in watched.periods])
    if len(misses) < _FEWEST_REPLICATES or not misses.std():
        return False
    error = misses.std(ddof=1) / math.sqrt(len(misses))
    return bool(stdtr(len(misses) - 1, -abs(misses.mean()) / error) > _ONE_SIDED_ALPHA)


def level_that_moved(case: Case) -> Iterator[Sign]:
    """Finds that the level differs so much between periods that one factor for all of them would suit none."""
    model, moved = case.model, moved_level(case)
    if not case.watched or model.settings.rebase or not model.of(Level).is_off:
        return
    if moved and not moved.is_off_in_both:
        evidence = (
            f"Actual/expected is {moved.latest:.3f} in {moved.latest_period}, and {moved.earlier:.3f} before"
        )
        yield Sign(evidence, detail="review the latest period alone if its level will last, or use rebase")
    elif _level_wanders(model, case.watched):
        evidence = "The level moves from period to period by more than it misses"
        yield Sign(evidence, detail="review whole years, or use rebase")
