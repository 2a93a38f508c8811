"""The adaptive test and the lower limit on the mispriced share.

Each direction's Z is a residual times a function that was fixed before the policy's response was
seen. Its sum is a martingale under the null hypothesis, hence normal. Bonferroni joins the directions.
"""

import math
from collections.abc import Mapping

from scipy.special import ndtri

from sparkcal.statistics.normal import Outcome, log_tail
from sparkcal.sums.accumulators import Score

DIRECTIONS = {
    "calibration": ("benchmark", "residual", "level", "slope", "detail"),
    "auto_calibration": ("lookup", "cohorts", "level", "slope"),
}
# A learned direction points at the fault, so only a positive sum counts. These may go either way.
TWO_SIDED = ("level", "slope", "detail")
_POWER = 0.8


def spread(score: Score, dispersion: float) -> float:
    """The larger of the observed and the model's standard deviation.

    The observed one alone is too small exactly when claims happen to be few, which would
    reject a right model in a thin segment.
    """
    return math.sqrt(max(score.squares, dispersion * score.model_variance))


def direction_statistics(scores: Mapping[str, Score], hypothesis: str, dispersion: float) -> dict[str, float]:
    """A direction whose function is zero on every row tests nothing, and takes no share of alpha."""
    return {
        name: scores[name].total / spread(scores[name], dispersion)
        for name in DIRECTIONS[hypothesis]
        if name in scores and scores[name].model_variance > 0 and spread(scores[name], dispersion) > 0
    }


def adaptive_test(statistics: Mapping[str, float], policies: int) -> Outcome:
    if not statistics:
        return Outcome(policies, note="No statistic: the residuals do not vary.")
    tails = {name: log_tail(value, two_sided=name in TWO_SIDED) for name, value in statistics.items()}
    driver = min(tails, key=lambda name: tails[name])
    log_p = min(tails[driver] + math.log(len(tails)), 0.0)
    return Outcome(policies, statistics[driver], log_p, direction=driver)


def share_bounds(
    candidates: Mapping[str, tuple[Score, float]], dispersion: float, alpha: float
) -> dict[str, tuple[float, float]]:
    """For each function with |g| <= 1, sum(r g) / expected and its lower limit. All hold together.

    A candidate is its sums and the expected claims of the rows that it was tried on.
    """
    tails = sum(2 if name in TWO_SIDED else 1 for name in candidates)
    margin = float(ndtri(1 - alpha / tails))
    bounds = {}
    for name, (score, expected) in candidates.items():
        total = abs(score.total) if name in TWO_SIDED else score.total
        lower = total - margin * spread(score, dispersion)
        bounds[name] = (max(total / expected, 0.0), max(lower / expected, 0.0))
    return bounds


def detectable_level_error(total: Score, expected: float, dispersion: float, alpha: float) -> float:
    """The error in every price that the level direction would show in four reviews out of five."""
    threshold = ndtri(1 - alpha / (2 * len(DIRECTIONS["calibration"]))) + ndtri(_POWER)
    return float(threshold * spread(total, dispersion) / expected)
