"""The adaptive test, which gives the verdict.

Each direction's Z is a residual times a function that was fixed before the policy's response was
seen. Its sum is a martingale under the null hypothesis, hence normal. Bonferroni joins the directions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from scipy.special import ndtri_exp

from sparkcal.arrays import Summed
from sparkcal.measures.noise import Noise, Spread
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.outcome import HYPOTHESES, HypothesisTest, Outcome, log_tail
from sparkcal.measures.parts.states import Score
from sparkcal.measures.shocks import Lasting

DIRECTIONS = {
    "calibration": ("benchmark", "residual", "level", "slope", "detail", "certain"),
    "auto_calibration": ("lookup", "cohorts", "level", "slope", "certain"),
}
# A learned direction points at the fault, so only a positive sum counts. These may go either way.
TWO_SIDED = ("level", "slope", "detail")
_SHARES_OF_ALPHA = {"within": 0.45, "lasting": 0.4, "level": 0.15}


@dataclass(frozen=True)
class DirectionSums(Summed):
    scores: dict[str, Score]
    policies: int


@dataclass(frozen=True)
class Direction(Row):
    table = "directions"
    hypothesis: str
    direction: str
    statistic: float


def direction_statistics(scores: Mapping[str, Score], hypothesis: str, spread: Spread) -> dict[str, float]:
    """A direction whose function is zero on every row tests nothing, and takes no share of alpha."""
    names = [name for name in DIRECTIONS[hypothesis] if name in scores and scores[name].model_variance > 0]
    found = {name: spread.excess_and_error(scores[name], weighted=True) for name in names}
    return {name: excess / error for name, (excess, error) in found.items() if error > 0}


def adaptive_test(statistics: Mapping[str, float], policies: int) -> Outcome:
    if not statistics:
        return Outcome(policies, note="No statistic: the residuals do not vary.")
    tails = {name: log_tail(value, two_sided=name in TWO_SIDED) for name, value in statistics.items()}
    driver = min(tails, key=lambda name: tails[name])
    log_p = min(tails[driver] + math.log(len(tails)), 0.0)
    return Outcome(policies, statistics[driver], log_p, direction=driver)


def with_shocks(within: Outcome, between: Mapping[str, float]) -> Outcome:
    """The test within the cells of `shocks_by` shares alpha with those between them."""
    parts = {**between, **({} if within.log_p is None else {"within": within.log_p})}
    if not between:
        return within
    whole = sum(_SHARES_OF_ALPHA[name] for name in parts)
    log_p, driver = min((own + math.log(whole / _SHARES_OF_ALPHA[name]), name) for name, own in parts.items())
    if driver != "within":
        within = Outcome(within.n, -float(ndtri_exp(min(parts[driver], -1e-9))), direction=driver)
    return replace(within, log_p=min(log_p, 0.0))


class AdaptiveTest(Measure[DirectionSums, tuple[list[HypothesisTest], list[Direction]]]):
    def summarise(self, rows: JudgedRows) -> DirectionSums:
        scores = {name: rows.score(values, weighted=True) for name, values in rows.probed.directions.items()}
        return DirectionSums(scores, len(rows.shared.by_policy(rows.residual)))

    def conclude(self, state: DirectionSums, model: Findings) -> tuple[list[HypothesisTest], list[Direction]]:
        found = {name: direction_statistics(state.scores, name, model.of(Noise)) for name in HYPOTHESES}
        outcomes = {name: adaptive_test(own, state.policies) for name, own in found.items()}
        if weather := model.of(Lasting):
            outcomes["calibration"] = with_shocks(outcomes["calibration"], weather.log_ps)
        alpha = model.review_plan.test_alpha or model.settings.alpha
        tests = [outcome.row(name, "adaptive", alpha) for name, outcome in outcomes.items()]
        return tests, [Direction(name, *direction) for name in found for direction in found[name].items()]

    def rows(self, figures: tuple[list[HypothesisTest], list[Direction]]) -> list[Row]:
        return [*figures[0], *figures[1]]
