"""Signs that a real pattern in the claims is no fault of the prices: leaks, fleets, weather or short covers."""

import math
from collections.abc import Iterator

import numpy as np

from sparkcal.core.arrays import Flags, numbered, sum_by
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.explanations import ColumnEvidence, Explanations, explaining_columns
from sparkcal.findings.doubts import fleets, leaks
from sparkcal.findings.doubts.check import Case, Sign
from sparkcal.findings.measuring.measure import Findings

_MANY_GROUPS, _SEVERAL_GROUPS = 15, 6
# P-values of the test that a column's groups have the same actual/expected.
_LIKELY_SCATTER, _CLEAR_SCATTER, _PLAIN_SCATTER = 0.05, 0.01, 1e-4
_PLAIN_SLOPE = 0.15  # of log actual/expected on the log of the exposure
_FEWEST_SECOND_EVENTS_DUE = 7
_SHORTER_COVER = 0.85  # of the usual length


def exposure_in_disguise(case: Case) -> Iterator[Sign]:
    """Finds the features that move with the exposure, and whose groups differ in actual/expected."""
    model = case.model
    if not model.of(Structure).structure_rejected:
        return
    for name in leaks.features_that_follow_the_exposure(model):
        if model.of(Explanations).columns[name].p_scatter < _CLEAR_SCATTER:
            yield Sign(f"{name!r} moves with the exposure", column=name)


def recorded_after_the_claim(case: Case) -> Iterator[Sign]:
    """Finds the features that seem to have been updated after a claim, as a bonus-malus level is."""
    model = case.model
    if not model.of(Structure).structure_rejected:
        return
    shares = dict(leaks.features_with_few_second_claims(model))
    for name in sorted(shares, key=lambda name: shares[name]):
        lacking = 1 - shares[name]
        evidence = f"Some values of {name!r} have many policies with one claim, but {lacking:.0%} too few with two"
        yield Sign(evidence, column=name)
    for name, multiple in leaks.features_with_values_full_of_claims(model):
        evidence = f"Some values of {name!r} have {multiple:.1f} times the claims that their prices allow for"
        yield Sign(evidence, column=name)


def equal_rows_with_shared_claims(case: Case) -> Iterator[Sign]:
    """Finds fleets, whose rows are not independent as the tests assume."""
    if not case.model.of(Structure).structure_rejected:
        return
    if in_fleets := fleets.find_fleets(case.model):
        evidence = (
            f"{in_fleets.share_of_rows:.0%} of the rows equal several others, and their claims move together"
        )
        yield Sign(evidence, level_error=in_fleets.level_error)


def events_end_the_cover(model: Findings) -> bool:
    """Whether the event that is counted ends the cover, as a lapse or a death does.

    Then no policy has two events, though many should, and the rows with an event are shorter than the others.
    """
    rows, survey = model.sample.training, model.sample.survey
    if model.settings.family != "poisson" or not len(rows):
        return False
    events = rows.response / rows.weight
    _, policy = numbered(rows.policy)
    expected = sum_by(policy, rows.exposure / rows.weight * model.plan.as_given(rows))
    has_second_events = sum_by(policy, events).max() > 1 + 1e-9
    second_events_due = (expected**2).sum() / 2
    if has_second_events or second_events_due < _FEWEST_SECOND_EVENTS_DUE or not events.any():
        return False
    length_with_event = np.average(rows.size_by(weight=False), weights=rows.response)
    usual_length = np.average(survey.size_by(weight=False), weights=survey.exposure)
    return bool(length_with_event < _SHORTER_COVER * usual_length)


def exposure_pattern(model: Findings) -> ColumnEvidence | None:
    """The bands of exposure, if actual/expected plainly changes with the length of cover."""
    settings = model.settings
    if settings.scope == "paper" or settings.family not in ("poisson", "tweedie"):
        return None
    column = model.of(Explanations).columns.get(settings.exposure or "")
    is_plain = column and column.p_scatter < _PLAIN_SCATTER and abs(column.slope) > _PLAIN_SLOPE
    return column if is_plain and not events_end_the_cover(model) else None


def _likeliest_explanation(model: Findings) -> ColumnEvidence | None:
    """The column, other than the time, that best explains a rejection."""
    return next((column for column in explaining_columns(model) if column.row.column != model.settings.time), None)


def _ratios_of_shortest_and_longest(bands: ColumnEvidence, model: Findings) -> tuple[float, float]:
    """Actual/expected, as priced, in the thirds of expected claims with the shortest and the longest covers."""
    is_filled = bands.expected > 0
    actual, expected = bands.actual[is_filled], bands.expected[is_filled]
    share_at_end = np.cumsum(expected) / expected.sum()
    share_at_start = share_at_end - expected / expected.sum()
    level = model.of(Level).actual_to_expected

    def ratio_in(third: Flags) -> float:
        return float(level * actual[third].sum() / expected[third].sum())

    return ratio_in(share_at_start < 1 / 3), ratio_in(share_at_end > 2 / 3)


def length_of_cover(case: Case) -> Iterator[Sign]:
    """Finds that no fault is left once each band of exposure has its own level."""
    model = case.model
    likeliest = _likeliest_explanation(model)
    bands = exposure_pattern(model)
    if bands is None and likeliest and likeliest.row.column == model.settings.exposure:
        bands = likeliest
    if bands is None or not bands.row.explains or events_end_the_cover(model):
        return
    shortest, longest = _ratios_of_shortest_and_longest(bands, model)
    evidence = (
        f"Actual/expected is {shortest:.2f} for the rows of least exposure and {longest:.2f} for those of most"
    )
    # It accounts for an error of level only if some length of cover is priced right.
    is_around_one = min(shortest, longest) <= 1 <= max(shortest, longest)
    yield Sign(evidence, level_error=math.inf if is_around_one else 0.0)


def _may_be_weather(column: ColumnEvidence, model: Findings) -> bool:
    """Whether the column is a category whose groups scatter as regions do under weather.

    One or two groups that are off among a few are taken for a fault. So are very many groups, such as postcodes.
    """
    kinds = dict(zip(model.settings.described, model.profile.kinds, strict=True))
    fewest_groups = _SEVERAL_GROUPS if column.p_without_worst < _LIKELY_SCATTER else _MANY_GROUPS
    is_category = kinds.get(column.row.column) == "category"
    return is_category and fewest_groups <= column.groups <= model.settings.max_levels


def _scatter_is_most_of_the_fault(column: ColumnEvidence, model: Findings) -> bool:
    """Whether over half of the evidence against the structure goes once each group has its own level.

    Weather may come on top of a real fault. The log of a p-value grows in step with the evidence.
    """
    structure, log10_p_left = model.of(Structure), column.row.log10_p
    if not structure.structure_rejected or structure.structure_log10_p is None or log10_p_left is None:
        return False
    return column.p_without_worst < _CLEAR_SCATTER and log10_p_left > structure.structure_log10_p / 2


def _evidence_of_scatter(model: Findings) -> dict[str, str]:
    """The one column, if any, whose groups scatter like weather over the whole book, with the evidence."""
    likeliest = _likeliest_explanation(model)
    if likeliest and _may_be_weather(likeliest, model):
        name = likeliest.row.column
        return {name: f"No fault is left once each group of {name!r} has its own level"}
    widest = next(iter(model.of(Explanations).columns.values()), None)  # its groups differ most
    if widest and _may_be_weather(widest, model) and _scatter_is_most_of_the_fault(widest, model):
        name = widest.row.column
        return {name: f"Most of the fault goes once each group of {name!r} has its own level"}
    return {}


def shocks(case: Case) -> Iterator[Sign]:
    """Finds a column whose groups scatter, or jump from period to period.

    Only the strongest column of each kind is named, so columns that move together give one sign.
    """
    model, watched = case.model, case.watched
    if model.settings.shocks_by is not None:
        return
    evidence_by_column = _evidence_of_scatter(model)
    if watched and watched.shocks:
        name, size = next(iter(watched.shocks.items()))  # the largest
        evidence_by_column[name] = (
            f"The groups of {name!r} move by about {size:.0%} from period to period, beyond chance"
        )
    has_periods = watched is not None and sum(not period.immature for period in watched.periods) > 1
    detail = "" if has_periods else " and give several periods as time"
    for name, evidence in evidence_by_column.items():
        level_error = model.of(Explanations).columns[name].shock_error
        yield Sign(evidence, column=name, detail=detail, level_error=level_error)
