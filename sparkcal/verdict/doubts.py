"""Signs that the input means something else than the settings say. Each would make a verdict void."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Flags, Floats
from sparkcal.engine.batch import Batch
from sparkcal.errors import count_of
from sparkcal.measures.adaptive_test import AdaptiveTest, direction_statistics
from sparkcal.measures.fit import Fit
from sparkcal.measures.level import Level
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.sign_tests import SignTests
from sparkcal.names import loose
from sparkcal.portfolio.profile import is_immature
from sparkcal.settings import EARNED_EXPOSURE, UNITS_PER_YEAR

VOID = "this verdict is void"
_FEWEST_ROWS = 100
_FEWEST_CLAIMS = 10
_SEEN_STATISTIC = -2.5
_FAR_AHEAD = 0.95  # of the benchmark's deviance
_MANY_OVERLAPS = 0.01
# By the code of a sign in the input: what is suspected, and its remedy.
_SUSPICIONS = {
    "snapshots": (
        "the claims may be snapshots, which were summed",
        "name their date as claim_valuation, with claim_id",
    ),
    "duplicates": (
        "claims may be listed twice",
        "remove the copies or, if they are snapshots, name claim_valuation and claim_id",
    ),
    "part_years": (
        "some rows cover part of a year, and each was counted as a whole one",
        "set exposure to earned_exposure",
    ),
    "overlaps": (
        "rows that overlap may be versions of one cover, which was earned twice",
        "end each row where the next starts; for different risks, name a key in claims_on that tells them apart",
    ),
}


@dataclass(frozen=True)
class Doubt:
    code: str
    evidence: str
    suspicion: str
    remedy: str
    voids_recalibration: bool = False

    @property
    def warning(self) -> str:
        return f"{self.evidence}: {self.suspicion}. If so, {self.remedy}."

    @property
    def in_verdict(self) -> str:
        return f"But {self.suspicion}. If so, {VOID}: {self.remedy}."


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


def doubts_from(signs: Mapping[str, str]) -> list[Doubt]:
    def doubt(code: str, evidence: str) -> Doubt:
        if code == "keys":
            suspicion = f"{evidence[0].lower()}{evidence[1:]}, so they may have been lost"
            return Doubt(code, "Some claims found no policy", suspicion, "write the keys alike in both tables")
        return Doubt(code, evidence, *_SUSPICIONS[code])

    return [doubt(*sign) for sign in signs.items()]


def _input_doubts(model: Findings) -> Iterator[Doubt]:
    profile, settings, claims = model.profile, model.settings, model.profile.claims
    yield from doubts_from(profile.signs)
    earns_every_day = settings.cover_start and loose(settings.exposure or "") == EARNED_EXPOSURE
    if earns_every_day and claims and claims["overlaps"] > _MANY_OVERLAPS * claims["matched"]["claims"]:
        yield from doubts_from({"overlaps": f"Several rows cover {count_of(claims['overlaps'], 'claim')}"})
    if profile.missing_responses and settings.missing_response == "refuse" and settings.family != "gamma":
        yield Doubt(
            "missing_response",
            "Rows with a missing response were left out",
            "the rows with a missing response may be policies without a claim",
            "set missing_response to zero",
        )


def _immaturity_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    """Late claims can only make prices look too high, and `rebase` leaves the level free."""
    pattern, settings = model.profile.development, model.settings
    if not pattern or settings.rebase or ratio >= 1 or not model.of(Level).is_off:
        return
    if not model.profile.is_developed and any(is_immature(own["share"]) for own in pattern["periods"]):
        remedy = "give the amounts' own pattern as development, or use rebase"
        if settings.family != "tweedie":
            remedy = "name the cover dates, end the window earlier with earn_to, or use rebase"
        yield Doubt("immature", "Claims are still being reported", "the level may only be immature", remedy)
    elif pattern["is_unfinished"]:
        yield Doubt(
            "immature",
            "Claims were still being reported at the longest delays that the data can show",
            "more claims may be unreported than the pattern allows for",
            "add earlier years, give the pattern as development, or use rebase",
        )


def doubts_about(model: Findings) -> list[Doubt]:
    ratio = model.of(Level).actual_to_expected
    units = list(_unit_doubts(model, ratio))
    found = units or _response_doubts(model, ratio)
    return [*_input_doubts(model), *found, *_immaturity_doubts(model, ratio), *_seen_doubts(model)]
