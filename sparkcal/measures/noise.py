"""How much the claims vary, and how large an unseen one could be. Every test and interval rests on it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sparkcal.arrays import Floats, Summed
from sparkcal.engine.batch import Batch
from sparkcal.families import Family
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.measures.parts.ratios import Ratio, Ratios
from sparkcal.measures.parts.states import Groups, Largest, Score
from sparkcal.measures.parts.tails import Tail, is_capped


@dataclass(frozen=True)
class LargestClaims(Summed):
    paid: Largest
    in_totals: Largest
    in_tests: Largest

    @classmethod
    def of(cls, rows: Batch, prediction: Floats, family: Family) -> "LargestClaims":
        weighted = rows.response * family.efficiency(prediction)
        return cls(*map(Largest.of, (rows.response / rows.weight, rows.response, weighted)))


@dataclass(frozen=True)
class NoiseSums(Summed):
    total: Score
    weighted_total: Score
    expected: float
    largest: LargestClaims | None


@dataclass(frozen=True)
class NoiseFields(Row):
    largest_policy_share: float | None
    further_claim: float | None
    dispersion: float


@dataclass(frozen=True)
class Spread:
    dispersion: float  # observed over model variance, by policy
    alpha: float
    expected: float
    largest_policy_share: float | None
    is_uncapped: bool = False  # amounts, of which a larger one may yet come
    tail: Tail = field(default_factory=Tail)
    further_claim: float = 0.0  # that a finding must survive
    further_weighted_claim: float = 0.0

    def with_tail(self, largest: LargestClaims, claims: int, cap: float | None) -> "Spread":
        if is_capped(largest.paid):
            return self
        tail = Tail.of(largest.in_tests, claims)
        within_cap = min((cap or math.inf) / (tail.further_claim(largest.paid) or 1), 1)
        plain, weighted = (tail.further_claim(seen) * within_cap for seen in (largest.in_totals, largest.in_tests))
        return replace(self, is_uncapped=True, tail=tail, further_claim=plain, further_weighted_claim=weighted)

    def excess_and_error(self, score: Score, *, weighted: bool = False) -> tuple[float, float]:
        """The total and its standard error, after one further claim where it hurts most.

        The variance is the larger of the observed one and the model's. The observed one alone is too small
        exactly when claims happen to be few, which would reject a right model in a thin segment.
        """
        pull = (self.further_weighted_claim if weighted else self.further_claim) * score.opposing
        excess = math.copysign(max(abs(score.total) - pull, 0.0), score.total) + 0.0
        return excess, math.sqrt(self.variance(score) + pull**2)

    def variance(self, score: Score) -> float:
        return max(score.squares, self.dispersion * score.model_variance) + score.pattern_error**2

    def ratios(self, groups: Groups) -> Ratios:
        further = self.further_claim * self.tail.in_part(groups.expected / self.expected)
        shared = groups.pattern_error**2
        variance = self.dispersion * groups.model_variance + shared
        return Ratios.of(groups.actual, groups.expected, groups.squares + shared, variance, further)

    def ratio_rows(self, groups: Groups) -> list[Ratio]:
        ratios = self.ratios(groups)
        columns = groups.exposure, groups.actual, groups.expected, ratios.ratio, *ratios.interval(self.alpha)
        return [Ratio(round(rows), *rest) for rows, *rest in zip(groups.rows, *columns, strict=True)]


def _least_dispersion(model: Findings, prediction: Floats) -> float:
    """For amounts, a set that happens to hold no large claim understates it, so the training rows set a floor."""
    training, family = model.sample.training, model.settings.response_family
    if not (model.review_plan.holds_amounts and len(training)):
        return 0.0 if model.review_plan.holds_amounts else model.profile.least_weight
    weight = model.sample.thinning.weight(training) * family.efficiency(prediction) ** 2
    residual = training.response - training.exposure * prediction
    return float(weight @ residual**2 / (weight @ (training.exposure * family.variance(prediction))))


class Noise(Measure[NoiseSums, Spread]):
    scopes = EVERY_SCOPE
    is_rebased = False

    def summarise(self, rows: JudgedRows) -> NoiseSums:
        rows = rows.rebased if self.is_rebased else rows
        ones, weighted = np.ones(len(rows.batch)), rows.plan.settings.scope != "paper"
        largest = LargestClaims.of(rows.batch, rows.prediction, rows.family) if rows.plan.holds_amounts else None
        return NoiseSums(rows.score(ones), rows.score(ones, weighted=weighted), rows.expected.sum(), largest)

    def conclude(self, state: NoiseSums, model: Findings) -> Spread:
        training, family = model.sample.training, model.settings.response_family
        prediction = family.scaled(
            training.prediction(model.plan.index), model.plan.level_factor if self.is_rebased else 1
        )
        dispersion = max(
            state.weighted_total.squares / state.weighted_total.model_variance,
            _least_dispersion(model, prediction),
        )
        share = state.total.largest_square / state.total.squares if state.total.squares else None
        known = dispersion, model.settings.alpha, state.expected, share
        if state.largest is None:
            return Spread(*known)
        unjudged = training.set < model.first_set
        largest = state.largest + LargestClaims.of(training.where(unjudged), prediction[unjudged], family)
        claims, cap = model.profile.in_sets().claim_rows, model.profile.claim_cap(model.settings)
        return Spread(*known).with_tail(largest, claims, cap)

    def rows(self, figures: Spread) -> list[Row]:
        return [NoiseFields(figures.largest_policy_share, figures.further_claim or None, figures.dispersion)]


class RebasedNoise(Noise):
    scopes = ("full", "tests")
    is_rebased = True

    def rows(self, figures: Spread) -> list[Row]:
        return []
