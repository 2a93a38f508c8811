"""The mispriced share: the part of the expected claims that is charged to the wrong policies, at least."""

import math
from dataclasses import dataclass

from scipy.special import ndtri

from sparkcal.findings.calibration.adaptive_test import DIRECTIONS, TWO_SIDED, AdaptiveTest, tested_noise
from sparkcal.findings.causes.lasting import NO_SHARE, ShareBound, ShockTests
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import ClaimNoise, Noise
from sparkcal.findings.measuring.states import Score

_POWER = 0.8
_USUAL_DIRECTIONS = 5
# For each test function: its score, and the expected claims of the rows on which it was tried.
Candidates = dict[str, tuple[Score, float]]


@dataclass(frozen=True)
class Shares(Row):
    """The mispriced share and the cross-subsidy, which is the part of it that lies between prices."""

    mispriced_share: float
    mispriced_share_lower: float
    cross_subsidy: float
    cross_subsidy_lower: float
    detectable_level_error: float | None


def share_bounds(candidates: Candidates, noise: ClaimNoise) -> dict[str, ShareBound]:
    """Estimates sum(residual x g) / expected for each test function g, with a lower limit.

    Since |g| <= 1, each is at most the mispriced share. All the limits hold together.
    """
    tried = {
        name: (score, expected)
        for name, (score, expected) in candidates.items()
        if expected and (name != "certain" or score.model_variance)
    }
    tails = sum(2 if name in TWO_SIDED else 1 for name in tried)
    bounds = {}
    for name, (score, expected) in tried.items():
        side = -1 if name in TWO_SIDED and score.total < 0 else 1
        excess, error = noise.excess_and_error(score)
        lower = side * excess - float(ndtri(1 - noise.alpha / tails)) * error
        bounds[name] = ShareBound(max(lower / expected, 0.0), max(side * score.total / expected, 0.0))
    return bounds


def detectable_level_error(model: Findings) -> float:
    """Returns the error in every price, up or down, that the level direction shows in four reviews of five."""
    total, noise = model.state(Noise).total, model.of(Noise)
    threshold = ndtri(1 - noise.alpha / (2 * _USUAL_DIRECTIONS * model.review_plan.parts)) + ndtri(_POWER)
    error = math.sqrt(noise.variance(total) + noise.further_claim**2)
    return float((threshold * error + noise.further_claim) / noise.expected)


class MispricedShare(Measure[Candidates, Shares]):
    """Takes the best of the lower limits that the test functions give."""

    def summarise(self, rows: JudgedRows) -> Candidates:
        rows = rows.tested
        return {
            name: (rows.score(values), rows.probed.expected_covered[name])
            for name, values in rows.probed.bounded.items()
        }

    def conclude(self, state: Candidates, model: Findings) -> Shares:
        """Gives a limit above zero only where the adaptive test rejects, so that the two never disagree."""
        bounds = share_bounds(state, tested_noise(model))
        share = max(bounds.values(), default=NO_SHARE)
        if shocks := model.of(ShockTests):  # the candidates see only what lies within the cells
            share = max(share, shocks.share)
        between_prices = [bounds[name] for name in DIRECTIONS["auto_calibration"] if name in bounds]
        subsidy = max(between_prices, default=NO_SHARE)
        tests = model.of(AdaptiveTest)
        both_reject = tests.calibration.rejected and tests.auto_calibration.rejected
        return Shares(
            mispriced_share=share.estimate,
            mispriced_share_lower=share.lower if tests.calibration.rejected else 0.0,
            cross_subsidy=subsidy.estimate,
            cross_subsidy_lower=subsidy.lower if both_reject else 0.0,
            detectable_level_error=None if model.settings.frees_levels else detectable_level_error(model),
        )
