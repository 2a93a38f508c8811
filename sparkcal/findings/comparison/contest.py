"""Compares each model with each other, both rebased and repaired.

All pairs are stored. The decision later reads those that match its advice for each model.
"""

import math
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Floats, Summed, sum_by
from sparkcal.core.settings import TEST
from sparkcal.findings.fit.ranking import Ranking
from sparkcal.findings.measuring.judged import JudgedRows, SharedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import ClaimNoise, Noise
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.ratios import normal_margin
from sparkcal.findings.measuring.states import Moments


@dataclass(frozen=True)
class PairwiseGain(Row):
    """What a model gains in deviance against another. Both have their level set right."""

    table = "pairwise_gains"
    repaired: bool
    against: str
    against_repaired: bool
    deviance_gain: float  # per row
    is_lost: bool  # the other model is better beyond chance


@dataclass(frozen=True)
class Gains(Summed):
    """The sums of each contestant's gain in deviance over the first contestant."""

    by_policy: Moments
    rows: float
    expected: float
    per_claim: Floats  # the expected claims times each pair of gains from a further claim
    by_cell: Floats  # what a shock of 100% in each cell of `shocks_by` would add

    @classmethod
    def of(cls, rows: JudgedRows, prices: list[Floats]) -> "Gains":
        first_price = prices[0]
        gains = [rows.shared.by_policy(rows.deviance_gain(first_price, price)) for price in prices]
        per_claim = np.array([rows.family.gain_per_claim(first_price, price) for price in prices])
        weighted = per_claim * rows.expected
        rebasing = rows.model.rebasing
        by_cell = np.zeros((len(prices), 0))
        if rebasing and rebasing.cells:
            by_cell = np.array([sum_by(rows.batch.level_group, gain, len(rebasing.factors)) for gain in weighted])
        return cls(
            Moments.of(*gains), rows.batch.weight.sum(), rows.expected.sum(), weighted @ per_claim.T, by_cell
        )

    def between(self, contestant: int, rival: int, noise: ClaimNoise) -> tuple[float, float]:
        """Returns what a contestant gains on its rival per row, and the upper limit of that gain."""
        contrast = np.zeros(len(self.per_claim))
        contrast[[contestant, rival]] = 1, -1
        total = float(contrast @ self.by_policy.mean) * self.by_policy.count
        policy_variance = contrast @ self.by_policy.products @ contrast
        shock_variance = noise.shock_variance * np.sum((contrast @ self.by_cell) ** 2)
        error = math.sqrt(max(float(policy_variance + shock_variance), 0))
        gain_per_claim = math.sqrt(max(float(contrast @ self.per_claim @ contrast), 0) / self.expected)
        pull = noise.further_claim * 2 * gain_per_claim  # twice the root mean square is about the 95th percentile
        return total / self.rows, (total + normal_margin(error, noise.alpha, pull)) / self.rows


@dataclass(frozen=True)
class ContestSums(Summed):
    """The gains on all the judged rows, and on the test rows, which alone can judge a fitted repair."""

    unseen_rows: Gains
    test_rows: Gains


class _Contestant(NamedTuple):
    """A model, with its level set right or with its repair."""

    model: ModelPlan
    is_repaired: bool

    @property
    def needs_test_rows(self) -> bool:
        repair = self.model.repair
        return bool(self.is_repaired and repair and repair.has_fitted_parts)

    def price(self, shared: SharedRows) -> Floats:
        rows = JudgedRows(shared, self.model)
        return rows.repaired if self.is_repaired else rows.family.scaled(rows.prediction, self.model.level_factor)


def _contestants(plan: Plan) -> list[_Contestant]:
    """Lists each model, and then each model that has a repair. Recalibrated twins take no part."""
    models = plan.models[: len(plan.settings.predictions)]
    contestants = [_Contestant(model, is_repaired=False) for model in models]
    for model in models:
        if model.repair and not model.repair.correction.is_flat:
            contestants.append(_Contestant(model, is_repaired=True))
    return contestants


class Contest(Measure[ContestSums | None, list[Row]]):
    """Compares a model with every other. The sums are taken once, as the state of the first model."""

    def summarise(self, rows: JudgedRows) -> ContestSums | None:
        if rows.model.index > 0 or len(rows.plan.settings.predictions) < 2:
            return None
        prices = [contestant.price(rows.shared) for contestant in _contestants(rows.plan)]
        in_test = rows.batch.set == TEST
        return ContestSums(Gains.of(rows, prices), Gains.of(rows.test, [price[in_test] for price in prices]))

    def conclude(self, state: ContestSums | None, model: Findings) -> list[Row]:
        sums = model.state_of_first(Contest)
        if sums is None:
            return []
        rounding = 1e-9 * model.of(Ranking).deviance  # two models may be the same once they are rebased
        contestants = _contestants(model.review_plan)
        pairwise_gains: list[Row] = []
        for (place, contestant), (rival_place, rival) in permutations(enumerate(contestants), 2):
            if contestant.model.index != model.plan.index or rival.model.index == model.plan.index:
                continue
            gains = sums.test_rows if contestant.needs_test_rows or rival.needs_test_rows else sums.unseen_rows
            if not gains.rows:
                continue
            gain, upper = gains.between(place, rival_place, model.of(Noise))
            pairwise_gains.append(
                PairwiseGain(
                    repaired=contestant.is_repaired,
                    against=model.settings.models[rival.model.index],
                    against_repaired=rival.is_repaired,
                    deviance_gain=gain,
                    is_lost=upper < -rounding,
                )
            )
        return pairwise_gains
