"""Signs that predictions and claims are in different units."""

import math
from collections.abc import Iterator

import numpy as np

from sparkcal.core.settings import MAX_PLAUSIBLE_FACTOR, UNITS_PER_YEAR
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.doubts.check import Case, Sign, explains_the_level
from sparkcal.findings.doubts.lookalikes import events_end_the_cover
from sparkcal.findings.doubts.periods import standard_error
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.segments.by_feature import ByFeature

# The remedy for each slip of units, by the actual/expected that the slip would give.
_REMEDIES = {
    12: "give predictions per year, since these look like ones per month",
    1 / 12: "give the exposure in years, since each unit of it looks like a month",
    365: "give predictions per year, since these look like ones per day",
    1 / 365: "give the exposure in years, since each unit of it looks like a day",
    100: "use one unit for both, since the claims may be in cents or the predictions in hundreds",
    1 / 100: "use one unit for both, since the predictions may be in per cent or in cents",
    1000: "use one unit for both, since the predictions may be in thousands",
    1 / 1000: "use one unit for both, since the predictions may be per mille or the claims in thousands",
}
_GENERAL_REMEDY = "give predictions and claims in one currency, scale and unit of time"
_NEAR = 1.6  # two ratios are near each other within this factor
_WITHIN_CHANCE = 1.7  # standard errors, on one side


def _remedy_for_ratio(ratio: float) -> str | None:
    """The remedy for the slip of units that would give about this actual/expected, if there is one."""
    for factor, remedy in _REMEDIES.items():
        if 1 / _NEAR < ratio / factor < _NEAR:
            return remedy
    return None


def _three_digits(ratio: float) -> str:
    """A number to three significant digits, such as '1,230'."""
    rounded = float(f"{ratio:.3g}")
    return f"{rounded:,g}"


def exposure_unit(case: Case) -> Iterator[Sign]:
    """Finds that the exposure, which was taken for years, looks like days or months."""
    model, settings, survey = case.model, case.model.settings, case.model.sample.survey
    if not settings.exposure or settings.rebase or settings.exposure_unit != "years":
        return
    ratio, longest = model.of(Level).actual_to_expected, (survey.exposure / survey.weight).max()
    for unit in ("days", "months"):
        level_would_fit = 0.5 < ratio * UNITS_PER_YEAR[unit] < 2
        some_cover_lasts_a_quarter = longest > UNITS_PER_YEAR[unit] / 4
        if level_would_fit and some_cover_lasts_a_quarter:
            yield Sign(f"Actual/expected for {model.name!r} is {ratio:.2g}", detail=unit)


def rates_are_not_yearly(case: Case) -> Iterator[Sign]:
    """Finds that the exposure was turned into years, while the predictions are for its original unit."""
    model, settings, ratio = case.model, case.model.settings, case.model.of(Level).actual_to_expected
    was_converted = settings.exposure_unit != "years" and settings.prediction_unit == "rate"
    if was_converted and not settings.rebase and 0.5 < ratio / UNITS_PER_YEAR[settings.exposure_unit] < 2:
        unit = settings.exposure_unit.removesuffix("s")
        yield Sign(f"Actual/expected for {model.name!r} is {ratio:,.0f}", detail=unit)


def level_far_off(case: Case) -> Iterator[Sign]:
    """Finds that the level is so far off that a slip of units is likelier than a wrong price."""
    model, level = case.model, case.model.of(Level)
    ratio = level.actual_to_expected
    if (
        level.is_off
        and not model.settings.rebase
        and not 1 / MAX_PLAUSIBLE_FACTOR <= ratio <= MAX_PLAUSIBLE_FACTOR
    ):
        remedy = _remedy_for_ratio(ratio) or _GENERAL_REMEDY
        yield Sign(f"Actual/expected for {model.name!r} is {_three_digits(ratio)}", detail=remedy)


def group_far_off(case: Case) -> Iterator[Sign]:
    """Finds a group that is off by the factor between two units, while the rest of the book is about right.

    One product or source may have its own unit. Of several such groups, the largest is named.
    """
    model = case.model
    if model.settings.scope != "full" or not headline_test(model).rejected:
        return
    groups = model.of(ByFeature)
    for group in sorted(groups, key=lambda group: -group.ratio.rows):
        ratio, lower, upper = group.ratio.with_limits
        is_surely_far_off = lower > 2 * MAX_PLAUSIBLE_FACTOR or upper < 1 / (2 * MAX_PLAUSIBLE_FACTOR)
        if not is_surely_far_off:
            continue
        remedy = _remedy_for_ratio(ratio)
        if remedy is None:
            continue
        others = [other.ratio for other in groups if other.feature == group.feature and other is not group]
        others_ratio = sum(other.actual for other in others) / (
            sum(other.expected for other in others) or math.inf
        )
        if 1 / _NEAR < others_ratio < _NEAR:
            evidence = f"Actual/expected is {_three_digits(ratio)} where {group.feature!r} is {group.level}"
            yield Sign(evidence, detail=remedy)
            return


def level_if_probabilities(model: Findings) -> Ratio | None:
    """Actual/expected if the predictions are yearly probabilities and are turned into rates.

    It is None unless they could be probabilities, and turning them into rates would help. Where an event ends the
    cover, the exposure is cut short, and only a rate allows for that.
    """
    survey = model.sample.survey
    probability = model.plan.as_given(survey)
    if probability.max() >= 1 or not headline_test(model).rejected or not events_end_the_cover(model):
        return None
    rate = -np.log1p(-probability)
    factor = float(survey.exposure @ rate / (survey.exposure @ probability))
    return model.of(Level).with_prices_scaled(factor) if explains_the_level(model, 1 / factor) else None


def fits_as_probabilities(level: Ratio, model: Findings) -> bool:
    """Whether next to none of the error is left in this `level`, which takes the predictions for probabilities.

    The bar is high, since rates that are a little low look much the same as probabilities.
    """
    error_left, error = level.actual_to_expected - 1, model.of(Level).actual_to_expected - 1
    return error_left < max(_WITHIN_CHANCE * standard_error(level, model.settings.alpha), error / 5)


def probability_for_a_rate(case: Case) -> Iterator[Sign]:
    """Finds that the predictions look like yearly probabilities, where rates are due."""
    level = level_if_probabilities(case.model)
    if level and fits_as_probabilities(level, case.model):
        yield Sign(
            f"Each event ends its cover; for the implied rates, actual/expected is {level.actual_to_expected:.2f}"
        )
