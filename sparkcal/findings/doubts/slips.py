"""Signs of a slip in the input: a column that means something other than what the settings say."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparkcal.core.arrays import Flags, Floats
from sparkcal.findings.calibration.adaptive_test import AdaptiveTest, direction_statistics, tested_noise
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.sign_tests import SignTests
from sparkcal.findings.causes.explanations import Explanations
from sparkcal.findings.doubts.check import Case, Sign, explains_the_level
from sparkcal.findings.fit.deviances import Fit
from sparkcal.findings.measuring.measure import Findings
from sparkcal.spark.batch import Batch

_FEWEST_ROWS = 100
_FEWEST_CLAIMS = 10
_FEWEST_CLAIMS_FOR_A_TREND = 30
_NEARLY_ALL = 0.9
_TAIL_QUANTILE = 0.98  # larger claims are capped, so that a few cannot decide
_SEEN_STATISTIC = -2.5  # a test statistic below this says that the model fits too well
_FAR_AHEAD = 0.95  # of the benchmark's deviance
_LARGEST_LOG = 40.0
_PROBABILITY_MARGIN = 1e-6
_CLEAR_DEVIANCE_GAP = 25  # for rows of weight 1
_CLEAR_SCATTER = 1e-3  # the p-value of the test that the bands of weight have the same actual/expected
_STEEP_SLOPE = 0.5  # on log scales, halfway between no relation and proportion


def _is_whole(values: Floats, tolerance: Floats | float = 1e-9) -> Flags:
    return np.abs(values - np.round(values)) <= tolerance


def _rates_give_whole_counts(response: Floats, exposure: Floats) -> bool:
    """Whether the response times the exposure is a whole number in nearly all of these rows with a claim.

    A rate or an exposure may have been rounded. A row shows nothing if its exposure is about 1, or if both numbers
    are whole already.
    """
    is_telling = (np.abs(exposure - 1) > 0.05) & ~(_is_whole(response) & _is_whole(exposure))
    counts = (response * exposure)[is_telling]
    rounding_error = np.minimum(0.02 + 0.005 * response[is_telling], 0.2)
    is_count = _is_whole(counts, rounding_error) & (counts > 0.5)
    return len(counts) >= _FEWEST_CLAIMS and is_count.mean() > _NEARLY_ALL


def _slope_is_below(x: Floats, y: Floats, limit: float) -> bool:
    """Whether the slope of the regression of y on x is below the limit by two standard errors."""
    if len(x) < _FEWEST_CLAIMS_FOR_A_TREND or np.ptp(x) < 1e-6:
        return False
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return bool(slope + 2 * np.std(y - slope * x) / math.sqrt(x @ x) < limit)


def _ignores_exposure(response: Floats, exposure: Floats, prediction: Floats) -> bool:
    """Whether the response hardly grows with the exposure. A total, such as a count, grows; a rate does not."""
    is_large = exposure > np.median(exposure)
    if min(np.count_nonzero(response[half]) for half in (is_large, ~is_large)) < _FEWEST_CLAIMS_FOR_A_TREND:
        return False
    relative = response / prediction
    relative = np.minimum(relative, np.quantile(relative[relative > 0], _TAIL_QUANTILE))
    response_growth = relative[is_large].mean() / relative[~is_large].mean()
    exposure_growth = exposure[is_large].mean() / exposure[~is_large].mean()
    return bool(exposure_growth > 1.5 and 0 < response_growth < exposure_growth**_STEEP_SLOPE)


def _evidence_of_a_rate(model: Findings, rows: Batch) -> str | None:
    """The sentence that says why the response looks like a rate, or None if it does not."""
    response, exposure = rows.response / rows.weight, rows.exposure / rows.weight
    has_claim, name, totals = response > 0, model.settings.response, model.profile.in_sets()
    if not model.review_plan.holds_amounts and _is_whole(response).all() and _is_whole(exposure).all():
        return None
    is_amount = model.settings.response_family.is_amount
    if _rates_give_whole_counts(response[has_claim], exposure[has_claim]) and not is_amount:
        return f"{name!r} times the exposure is a whole number in nearly every row"
    claims_are_rare = has_claim.mean() < 0.5 or totals.claim_rows < totals.rows / 2
    if claims_are_rare:
        if _slope_is_below(np.log(exposure[has_claim]), np.log(response[has_claim]), -_STEEP_SLOPE):
            return f"Where there is a claim, {name!r} is larger the shorter the exposure"
    elif np.median(exposure) >= 1 and _ignores_exposure(response, exposure, rows.prediction(model.plan.index)):
        return f"{name!r} does not grow with the exposure"
    return None


def response_is_a_rate(case: Case) -> Iterator[Sign]:
    """Finds that the response has already been divided by the exposure."""
    model, settings, sample = case.model, case.model.settings, case.model.sample
    if settings.exposure and settings.response_unit == "total" and not model.profile.claims:
        rows = max(sample.training, sample.survey, key=lambda rows: np.count_nonzero(rows.response))
        if evidence := _evidence_of_a_rate(model, rows):
            yield Sign(evidence)


def only_rows_with_claims(case: Case) -> Iterator[Sign]:
    """Finds that every row has a claim and the prices look far too low, as after an inner join with the claims."""
    model, totals = case.model, case.model.profile.in_sets()
    if model.settings.family == "gamma" or model.profile.missing_responses or totals.rows < _FEWEST_ROWS:
        return
    all_have_claims = totals.claim_rows + totals.recovery_rows == totals.rows
    is_far_too_cheap = model.of(Level).actual_to_expected > 2
    if all_have_claims and is_far_too_cheap:
        yield Sign("Every row has a claim")


def predictions_are_totals(case: Case) -> Iterator[Sign]:
    """Finds that the predictions have already been multiplied by the exposure."""
    model, settings, survey = case.model, case.model.settings, case.model.sample.survey
    prediction, exposure = survey.prediction(model.plan.index), survey.exposure / survey.weight
    if not settings.exposure or settings.prediction_unit == "total" or model.of(Level).actual_to_expected <= 0:
        return
    if len(exposure) < _FEWEST_ROWS or not np.ptp(exposure) or not np.ptp(prediction):
        return
    (prediction_variance, covariance), (_, exposure_variance) = np.cov(np.log(prediction), np.log(exposure))
    slope_is_about_one = 0.6 < covariance / exposure_variance < 1.4
    exposure_matters = covariance > 0.1 * prediction_variance
    if slope_is_about_one and exposure_matters:
        yield Sign(f"{model.name!r} rises in step with the exposure")


def _knows_the_claims(model: Findings) -> bool:
    """Whether the model foretells the claims better than a right model could.

    Where a right model and the benchmark differ, the claims follow the model. Here they go beyond it. So do the
    claims of an honest model whose prices are too flat, but more along its slope than along its fine detail.
    """
    is_far_ahead = model.of(Fit).model.deviance_test < _FAR_AHEAD * model.of(Fit).benchmark.deviance_test
    if model.settings.scope == "paper":
        calibration_test = model.of(SignTests).calibration
        return (calibration_test.statistic or 0) < _SEEN_STATISTIC and is_far_ahead
    spread = replace(tested_noise(model), further_weighted_claim=0.0)
    statistics = direction_statistics(model.state(AdaptiveTest).scores, "calibration", spread)
    # A model that was fitted to these rows leaves residuals that offset each other, so learning them misleads.
    learned_statistic = min(statistics.get("benchmark", 0), statistics.get("residual", 0))
    claims_go_beyond = learned_statistic < _SEEN_STATISTIC and statistics.get("slope", 0) > 0
    return claims_go_beyond and (is_far_ahead or statistics.get("detail", 0) > statistics["slope"])


def model_has_seen_the_rows(case: Case) -> Iterator[Sign]:
    """Finds that the model seems to have been fitted on the rows that judge it."""
    model = case.model
    if _knows_the_claims(model):
        remedy = "name the rows that it was fitted on with seen or split, or review a later year"
        if column := model.settings.split or model.settings.seen:
            remedy = f"fit it on no rows but those that {column!r} marks as seen or learning"
        yield Sign(f"{model.name!r} foretells these claims better than its own prices admit", detail=remedy)


def log_scale(case: Case) -> Iterator[Sign]:
    """Finds that predictions of amounts are far too low, and would be about right if they were logarithms."""
    model, survey = case.model, case.model.sample.survey
    prediction, ratio = model.plan.as_given(survey), model.of(Level).actual_to_expected
    looks_like_a_log = np.median(prediction) > 1 and prediction.max() < _LARGEST_LOG
    is_far_too_cheap = ratio > 3
    if not (model.review_plan.holds_amounts and is_far_too_cheap and looks_like_a_log):
        return
    for formula, amounts in (("exp(x)", np.exp(prediction)), ("10 to the power x", 10**prediction)):
        new_ratio = ratio * (survey.exposure @ prediction) / (survey.exposure @ amounts)
        is_about_right = 0.4 < new_ratio < 4
        if is_about_right:
            evidence = (
                f"Actual/expected for {model.name!r} is {ratio:,.0f}, and for {formula} it is {new_ratio:.2f}"
            )
            yield Sign(evidence, detail=formula)


def _probabilities(model: Findings) -> Floats:
    """The survey's predictions, kept just away from 0 and 1."""
    return np.clip(model.plan.as_given(model.sample.survey), _PROBABILITY_MARGIN, 1 - _PROBABILITY_MARGIN)


def labels(case: Case) -> Iterator[Sign]:
    """Finds that the predictions are a classifier's labels, 0 or 1, where probabilities are due."""
    model = case.model
    if not model.settings.response_family.is_probability:
        return
    probability = _probabilities(model)
    are_nearly_certain = np.all(probability * (1 - probability) < 2 * _PROBABILITY_MARGIN)
    if model.state(Fit).certain_rows == model.judged.rows or are_nearly_certain:
        yield Sign(f"{model.name!r} is always 0 or 1")


def other_class(case: Case) -> Iterator[Sign]:
    """Finds that the predictions fit worse than a constant, while 1 minus them fits about as well or better."""
    model, rows, family = case.model, case.model.sample.survey, case.model.settings.response_family
    if not family.is_probability:
        return

    def deviance_of(probability: Floats) -> float:
        return float(rows.exposure @ family.deviance(rows.response / rows.exposure, probability))

    probability = _probabilities(model)
    as_given, flipped = deviance_of(probability), deviance_of(1 - probability)
    constant = deviance_of(np.full(len(rows), model.review_plan.mean_rate))
    flipped_fits = flipped < 1.05 * constant
    is_clearly_worst = as_given > max(flipped, constant) + _CLEAR_DEVIANCE_GAP * model.profile.least_weight
    is_materially_worse = as_given > 1.02 * constant
    if flipped_fits and is_clearly_worst and is_materially_worse:
        yield Sign(f"1 - {model.name!r} fits the outcomes far better than it does")


def weight_is_the_exposure(case: Case) -> Iterator[Sign]:
    """Finds that no exposure was named, and that a row's claims grow with its weight."""
    settings = case.model.settings
    if settings.exposure or settings.family not in ("poisson", "tweedie"):
        return
    column = case.model.of(Explanations).columns.get(settings.weight or "")
    if column and column.p_scatter < _CLEAR_SCATTER and column.slope > _STEEP_SLOPE:
        yield Sign(f"Claims a row rise in step with the weight {settings.weight!r}")


def cap_explains_the_level(case: Case) -> Iterator[Sign]:
    """Finds that the amounts above the cap would explain the level, as when the model predicts uncapped claims."""
    model, share = case.model, case.model.profile.share_above_cap(case.model.settings)
    if not model.settings.rebase and 0 < share < 1 and explains_the_level(model, 1 / (1 - share)):
        uncapped = model.of(Level).actual_to_expected / (1 - share)
        yield Sign(f"The cap took {share:.0%} of the amounts; with them actual/expected is {uncapped:.2f}")
