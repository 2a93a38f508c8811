"""The adaptive test, which gives the verdict.

It looks in several directions. A direction is a test function that was fixed before the policy's response was
seen. Under the null hypothesis, the sum of the residuals times that function is a martingale, and hence normal.
Bonferroni's correction joins the directions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from scipy.special import ndtri_exp

from sparkcal.core.arrays import Summed
from sparkcal.findings.causes.lasting import ShockTests
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import ClaimNoise, Noise, RebasedNoise
from sparkcal.findings.measuring.outcome import HYPOTHESES, HypothesisTest, Outcome, log_tail
from sparkcal.findings.measuring.states import Score

DIRECTIONS = {
    "calibration": ("benchmark", "residual", "level", "slope", "detail", "certain"),
    "auto_calibration": ("lookup", "cohorts", "level", "slope", "certain"),
}
# A learned direction points at the fault, so only a positive sum counts. These may go either way.
TWO_SIDED = ("level", "slope", "detail")
# Under `shocks_by`: the test within the cells, the test for groups that stay off, and the test of the level.
_SHARES_OF_ALPHA = {"within": 0.45, "lasting": 0.4, "level": 0.15}


@dataclass(frozen=True)
class DirectionSums(Summed):
    """The score of each direction, and the number of policies behind them."""

    scores: dict[str, Score]
    policies: int


@dataclass(frozen=True)
class Direction(Row):
    """The statistic of one direction in the test of one hypothesis."""

    table = "directions"
    hypothesis: str
    direction: str
    statistic: float


@dataclass(frozen=True)
class AdaptiveTests:
    """The tests of both hypotheses, and the statistics of their directions."""

    calibration: HypothesisTest
    auto_calibration: HypothesisTest
    directions: list[Direction]


def tested_noise(model: Findings) -> ClaimNoise:
    """Returns the noise of the residuals that the adaptive test sees, which are those of `JudgedRows.tested`."""
    return model.of(RebasedNoise) if model.settings.shocks_by else model.of(Noise)


def direction_statistics(scores: Mapping[str, Score], hypothesis: str, noise: ClaimNoise) -> dict[str, float]:
    """Returns the normal statistic of each direction of a hypothesis.

    A direction whose function is zero on every row tests nothing. It is left out, and takes no share of alpha.
    """
    statistics = {}
    for name in DIRECTIONS[hypothesis]:
        if name in scores and scores[name].model_variance > 0:
            excess, error = noise.excess_and_error(scores[name], weighted=True)
            if error > 0:
                statistics[name] = excess / error
    return statistics


def adaptive_test(statistics: Mapping[str, float], policies: int) -> Outcome:
    """Joins the directions into one test: the smallest p-value, times the number of directions."""
    if not statistics:
        return Outcome(policies, note="No statistic: the residuals do not vary.")
    log_tails = {name: log_tail(value, two_sided=name in TWO_SIDED) for name, value in statistics.items()}
    strongest = min(log_tails, key=lambda name: log_tails[name])
    log_p = min(log_tails[strongest] + math.log(len(log_tails)), 0.0)
    return Outcome(policies, statistics[strongest], log_p, direction=strongest)


def with_shocks(within: Outcome, between: Mapping[str, float]) -> Outcome:
    """Joins the test within the cells of `shocks_by` with the tests between them, which share alpha with it.

    `between` holds the log p-value of each of those tests.
    """
    if not between:
        return within
    log_ps = dict(between)
    if within.log_p is not None:
        log_ps["within"] = within.log_p
    all_shares = sum(_SHARES_OF_ALPHA[name] for name in log_ps)
    adjusted_log_p, strongest = min(
        (log_p + math.log(all_shares / _SHARES_OF_ALPHA[name]), name) for name, log_p in log_ps.items()
    )
    outcome = within
    if strongest != "within":
        statistic = -float(ndtri_exp(min(log_ps[strongest], -1e-9)))
        outcome = Outcome(within.n, statistic, direction=strongest)
    return replace(outcome, log_p=min(adjusted_log_p, 0.0))


class AdaptiveTest(Measure[DirectionSums, AdaptiveTests]):
    """Tests calibration and auto-calibration on all the judged rows."""

    def summarise(self, rows: JudgedRows) -> DirectionSums:
        rows = rows.tested
        scores = {name: rows.score(values, weighted=True) for name, values in rows.probed.directions.items()}
        return DirectionSums(scores, len(rows.shared.by_policy(rows.residual)))

    def conclude(self, state: DirectionSums, model: Findings) -> AdaptiveTests:
        outcomes = {}
        directions = []
        for hypothesis in HYPOTHESES:
            statistics = direction_statistics(state.scores, hypothesis, tested_noise(model))
            outcomes[hypothesis] = adaptive_test(statistics, state.policies)
            directions += [Direction(hypothesis, name, statistic) for name, statistic in statistics.items()]
        if shocks := model.of(ShockTests):
            outcomes["calibration"] = with_shocks(outcomes["calibration"], shocks.log_ps)
        alpha = model.review_plan.test_alpha or model.settings.alpha
        tests = {
            hypothesis: outcome.row(hypothesis, "adaptive", alpha) for hypothesis, outcome in outcomes.items()
        }
        return AdaptiveTests(tests["calibration"], tests["auto_calibration"], directions)

    def rows(self, figures: AdaptiveTests) -> list[Row]:
        return [figures.calibration, figures.auto_calibration, *figures.directions]
