"""How much of the expected claims sits on the wrong policies, at least."""

import math
from dataclasses import dataclass

from scipy.special import ndtri

from sparkcal.measures.adaptive_test import DIRECTIONS, TWO_SIDED, AdaptiveTest
from sparkcal.measures.noise import Noise, Spread
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.states import Score

_POWER = 0.8
_USUAL_DIRECTIONS = 5
Candidates = dict[str, tuple[Score, float]]  # the sums, and the expected claims of the rows that were tried


@dataclass(frozen=True)
class Shares(Row):
    mispriced_share: float
    mispriced_share_lower: float
    cross_subsidy: float
    cross_subsidy_lower: float
    detectable_level_error: float | None
    exceeds_tolerance: bool | None


def share_bounds(candidates: Candidates, spread: Spread) -> dict[str, tuple[float, float]]:
    """For each function with |g| <= 1, a lower limit on sum(r g) / expected, and itself. All hold together."""
    candidates = {
        name: sums
        for name, sums in candidates.items()
        if sums[1] and (name != "certain" or sums[0].model_variance)
    }
    tails = sum(2 if name in TWO_SIDED else 1 for name in candidates)
    bounds = {}
    for name, (score, expected) in candidates.items():
        side = -1 if name in TWO_SIDED and score.total < 0 else 1
        excess, error = spread.excess_and_error(score)
        lower = side * excess - float(ndtri(1 - spread.alpha / tails)) * error
        bounds[name] = max(lower / expected, 0.0), max(side * score.total / expected, 0.0)
    return bounds


def detectable_level_error(model: Findings) -> float:
    """The error in every price, up or down, that the level direction would show in four reviews out of five."""
    total, spread = model.state(Noise).total, model.of(Noise)
    threshold = ndtri(1 - spread.alpha / (2 * _USUAL_DIRECTIONS * model.review_plan.parts)) + ndtri(_POWER)
    error = math.sqrt(spread.variance(total) + spread.further_claim**2)
    return float((threshold * error + spread.further_claim) / spread.expected)


class MispricedShare(Measure[Candidates, Shares]):
    def summarise(self, rows: JudgedRows) -> Candidates:
        return {
            name: (rows.score(values), rows.probed.tried_on[name]) for name, values in rows.probed.bounded.items()
        }

    def conclude(self, state: Candidates, model: Findings) -> Shares:
        """A limit is given only where the adaptive test rejects, so that the two never disagree."""
        spread, tolerance = model.of(Noise), model.settings.tolerance
        bounds, (calibration, auto_calibration) = share_bounds(state, spread), model.of(AdaptiveTest)[0]
        lower, estimate = max(bounds.values(), default=(0.0, 0.0))
        between_prices = [bounds[name] for name in DIRECTIONS["auto_calibration"] if name in bounds]
        subsidy_lower, subsidy = max(between_prices, default=(0.0, 0.0))
        lower *= calibration.rejected
        subsidy_lower *= calibration.rejected and auto_calibration.rejected
        detectable = None if model.settings.frees_levels else detectable_level_error(model)
        return Shares(
            estimate, lower, subsidy, subsidy_lower, detectable, None if tolerance is None else lower > tolerance
        )
