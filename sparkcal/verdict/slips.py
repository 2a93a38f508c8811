"""Doubts that a column means something else than the settings say."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparkcal.arrays import Flags, Floats
from sparkcal.engine.batch import Batch
from sparkcal.measures.adaptive_test import AdaptiveTest, direction_statistics
from sparkcal.measures.explanations import Explanations
from sparkcal.measures.fit import Fit
from sparkcal.measures.level import Level
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.sign_tests import SignTests
from sparkcal.settings import UNITS_PER_YEAR
from sparkcal.verdict.doubts import Doubt

_FEWEST_ROWS = 100
_FEWEST_CLAIMS = 10
_SEEN_STATISTIC = -2.5
_FAR_AHEAD = 0.95  # of the benchmark's deviance
_LARGEST_LOG = 40.0


def _is_whole(values: Floats, tolerance: Floats | float) -> Flags:
    return np.abs(values - np.round(values)) <= tolerance


def _counts_are_rates(response: Floats, exposure: Floats) -> bool:
    """Of rows with a claim. A rate or an exposure may have been rounded; whole numbers in both show nothing."""
    telling = (np.abs(exposure - 1) > 0.05) & ~(_is_whole(response, 1e-9) & _is_whole(exposure, 1e-9))
    count = (response * exposure)[telling]
    whole = _is_whole(count, np.minimum(0.02 + 0.005 * response[telling], 0.2)) & (count > 0.5)
    return len(count) >= _FEWEST_CLAIMS and whole.mean() > 0.9


def _slope_is_below(x: Floats, y: Floats, limit: float) -> bool:
    """Of the regression of y on x, and beyond doubt."""
    if len(x) < 3 * _FEWEST_CLAIMS or np.ptp(x) < 1e-6:
        return False
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return bool(slope + 2 * np.std(y - slope * x) / math.sqrt(x @ x) < limit)


def _ignores_exposure(response: Floats, exposure: Floats, prediction: Floats) -> bool:
    """A total grows with the exposure, such as a claim count, and a rate does not."""
    large = exposure > np.median(exposure)
    if min(np.count_nonzero(response[part]) for part in (large, ~large)) < 3 * _FEWEST_CLAIMS:
        return False
    relative = response / prediction
    relative = np.minimum(relative, np.quantile(relative[relative > 0], 0.98))
    grown, wider = (values[large].mean() / values[~large].mean() for values in (relative, exposure))
    return bool(wider > 1.5 and 0 < grown < wider**0.5)


def _rate_evidence(model: Findings, rows: Batch) -> str | None:
    response, exposure = rows.response / rows.weight, rows.exposure / rows.weight
    claims, name = response > 0, model.settings.response
    if not model.review_plan.holds_amounts and _is_whole(response, 1e-9).all() and _is_whole(exposure, 1e-9).all():
        return None
    if _counts_are_rates(response[claims], exposure[claims]) and not model.settings.response_family.is_amount:
        return f"{name!r} times the exposure is a whole number in nearly every row"
    if claims.mean() < 0.5 or model.profile.in_sets().claim_rows < model.profile.in_sets().rows / 2:
        if _slope_is_below(np.log(exposure[claims]), np.log(response[claims]), -0.5):
            return f"Where there is a claim, {name!r} is larger the shorter the exposure"
    elif np.median(exposure) >= 1 and _ignores_exposure(response, exposure, rows.prediction(model.plan.index)):
        return f"{name!r} does not grow with the exposure"
    return None


def _response_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    settings, sample, profile = model.settings, model.sample, model.profile
    if settings.exposure and settings.response_unit == "total" and not profile.claims:
        rows = max(sample.training, sample.survey, key=lambda rows: np.count_nonzero(rows.response))
        if evidence := _rate_evidence(model, rows):
            yield Doubt(
                "response_unit",
                evidence,
                "the response may be a rate and not a total",
                "set response_unit to rate",
            )
    totals = profile.in_sets()
    only_claims = totals.claim_rows + totals.recovery_rows == totals.rows >= _FEWEST_ROWS
    if only_claims and ratio > 2 and settings.family != "gamma" and not profile.missing_responses:
        yield Doubt(
            "inner_join",
            "Every row has a claim",
            "the policies without a claim may have been lost in a join",
            "give all policies, and the claims table as claims",
        )


def _unit_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    settings, survey, name = model.settings, model.sample.survey, model.name
    prediction, exposure = survey.prediction(model.plan.index), survey.exposure / survey.weight
    if not settings.exposure or ratio <= 0:
        return
    for unit in ("days", "months"):
        per_year = UNITS_PER_YEAR[unit]
        if not settings.rebase and 0.5 < ratio * per_year < 2 and exposure.max() > per_year / 4:
            suspicion = f"the exposure may be in {unit} while the predictions are per year"
            yield Doubt(
                "exposure_unit",
                f"Actual/expected for {name!r} is {ratio:.2g}",
                suspicion,
                f"set exposure_unit to {unit}",
            )
            return
    if settings.prediction_unit == "total" or not np.ptp(exposure) or not np.ptp(prediction):
        return
    (_, covariance), (_, variance) = spread = np.cov(np.log(prediction), np.log(exposure))
    if len(exposure) >= _FEWEST_ROWS and 0.6 < covariance / variance < 1.4 and covariance > 0.1 * spread[0, 0]:
        yield Doubt(
            "prediction_unit",
            f"{name!r} rises in step with the exposure",
            "the predictions may be expected totals and not rates",
            "set prediction_unit to total",
        )


def _knows_the_claims(model: Findings) -> bool:
    """Where a right model and the benchmark differ, claims follow the model. Here they go beyond it.

    So do those of an honest model whose prices are too flat, but more along its slope than its fine detail.
    """
    is_far_ahead = model.of(Fit).model.deviance_test < _FAR_AHEAD * model.of(Fit).benchmark.deviance_test
    if model.settings.scope == "paper":
        return (model.of(SignTests)[0].statistic or 0) < _SEEN_STATISTIC and is_far_ahead
    spread = replace(model.of(Noise), further_weighted_claim=0.0)
    found = direction_statistics(model.state(AdaptiveTest).scores, "calibration", spread)
    is_beyond = found.get("benchmark", 0) < _SEEN_STATISTIC and found.get("slope", 0) > 0
    return is_beyond and (is_far_ahead or found.get("detail", 0) > found["slope"])


def _seen_doubts(model: Findings) -> Iterator[Doubt]:
    if not _knows_the_claims(model):
        return
    evidence = f"{model.name!r} foretells these claims better than its own prices admit"
    if marks := model.settings.split or model.settings.seen:
        remedy = f"fit it on no rows but those that {marks!r} marks as seen or learning"
        yield Doubt("seen", evidence, "the model may have seen the rows that it is judged on", remedy)
    else:
        remedy = "name the rows that it was fitted on with seen or split, or review a later year"
        yield Doubt("seen", evidence, "the model may have seen these rows", remedy, voids_recalibration=True)


def _as_given(model: Findings, rows: Batch) -> Floats:
    rebasing = model.plan.rebasing
    return rows.prediction(model.plan.index) / (rebasing.factors[rows.level_group] if rebasing else 1)


def _log_scale_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    survey = model.sample.survey
    prediction = _as_given(model, survey)
    if not (
        model.review_plan.holds_amounts
        and ratio > 3
        and np.median(prediction) > 1
        and prediction.max() < _LARGEST_LOG
    ):
        return
    for power, remedy in ((np.exp, "exp(x)"), (lambda values: 10**values, "10 to the power x")):
        if 0.4 < (left := ratio * (survey.exposure @ prediction) / (survey.exposure @ power(prediction))) < 4:
            evidence = f"Actual/expected for {model.name!r} is {ratio:,.0f}, and for {remedy} it is {left:.2f}"
            yield Doubt("log_scale", evidence, "the predictions may be on the log scale", f"give {remedy}")
            return


def _class_doubts(model: Findings) -> Iterator[Doubt]:
    rows, family = model.sample.survey, model.settings.response_family
    if not family.is_probability:
        return
    chance, mean = np.clip(_as_given(model, rows), 1e-6, 1 - 1e-6), np.full(len(rows), model.review_plan.mean_rate)
    if model.state(Fit).certain_rows == model.judged.rows or np.all(chance * (1 - chance) < 2e-6):
        suspicion = "the predictions may be labels and not probabilities"
        yield Doubt("labels", f"{model.name!r} is always 0 or 1", suspicion, "give the model's probabilities")
        return
    own, other, flat = (
        rows.exposure @ family.deviance(rows.response / rows.exposure, p) for p in (chance, 1 - chance, mean)
    )
    if other < 1.05 * flat and own > max(other, flat) + 25 * model.profile.least_weight and own > 1.02 * flat:
        evidence = f"1 - {model.name!r} fits the outcomes far better than it does"
        yield Doubt(
            "other_class", evidence, "the predictions may be the probability of the other class", "give 1 - x"
        )


def _weight_doubts(model: Findings) -> Iterator[Doubt]:
    settings = model.settings
    if settings.exposure or settings.family not in ("poisson", "tweedie") or settings.scope == "paper":
        return
    if (
        (column := model.of(Explanations)[0].get(settings.weight or ""))
        and column.p_scatter < 1e-3
        and column.slope > 0.5
    ):
        evidence = f"Claims a row rise in step with the weight {settings.weight!r}"
        yield Doubt(
            "weight", evidence, "the weight may be the exposure", "name it as exposure, and leave weight out"
        )


def _cap_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    share = model.profile.share_above_cap(model.settings)
    if model.settings.rebase or not (0 < ratio < 1 and model.of(Level).is_off):
        return
    if abs(math.log(ratio / (1 - share))) < 0.75 * -math.log(ratio):
        yield Doubt(
            "cap",
            f"The cap took {share:.0%} of the amounts; with them actual/expected is {ratio / (1 - share):.2f}",
            "the predictions may be of uncapped claims",
            "predict capped claims, or use rebase",
            of_the_level=True,
        )


def slips(model: Findings) -> list[Doubt]:
    """One slip looks like several, so the first that fits is named."""
    ratio = model.of(Level).actual_to_expected
    tried = (
        _log_scale_doubts(model, ratio),
        _class_doubts(model),
        _unit_doubts(model, ratio),
        _response_doubts(model, ratio),
        _weight_doubts(model),
        _cap_doubts(model, ratio),
    )
    return [*next(filter(None, map(list, tried)), []), *_seen_doubts(model)]
