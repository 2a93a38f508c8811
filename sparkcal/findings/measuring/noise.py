"""How much the claims vary, and how large an unseen one could be. Every test and interval rests on it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from sparkcal.core.arrays import Floats, Summed
from sparkcal.core.families import Family, variance_per_claim
from sparkcal.findings.causes.shocks import Shocks
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.findings.measuring.ratios import Ratio, Ratios
from sparkcal.findings.measuring.states import Groups, Largest, Score
from sparkcal.findings.measuring.tails import Tail, is_capped
from sparkcal.spark.batch import Batch

_SHOCK_TAIL = 0.005  # the variance of shocks is widened by the ratio of Student's quantile to the normal one here


@dataclass(frozen=True)
class LargestClaims(Summed):
    """The largest claims, measured in three ways."""

    paid: Largest  # without the row's weight
    in_totals: Largest  # with the row's weight
    in_tests: Largest  # with the row's weight, and less in a noisier row

    @classmethod
    def of(cls, rows: Batch, prediction: Floats, family: Family) -> "LargestClaims":
        return cls(
            paid=Largest.of(rows.response / rows.weight),
            in_totals=Largest.of(rows.response),
            in_tests=Largest.of(rows.response * family.efficiency(prediction)),
        )


@dataclass(frozen=True)
class NoiseSums(Summed):
    """The sums of all the judged rows from which their noise is estimated."""

    row_squares: float  # of the residuals, not added up by policy
    total: Score
    weighted_total: Score  # in which a noisier row counts less
    expected: float
    largest: LargestClaims | None


@dataclass(frozen=True)
class NoiseFields(Row):
    """The figures of the noise that are stored."""

    largest_policy_share: float | None
    further_claim: float | None
    dispersion: float


@dataclass(frozen=True)
class ClaimNoise:
    """How much the claims vary. It turns sums into standard errors and limits."""

    dispersion: float  # observed over model variance, by policy
    alpha: float
    expected: float
    largest_policy_share: float | None  # of the squared residuals
    is_uncapped: bool = False  # the claims are amounts, and a larger one may yet come
    tail: Tail = field(default_factory=Tail)
    further_claim: float = 0.0  # the size of the unseen claim that a finding must survive
    further_weighted_claim: float = 0.0  # the same in the tests, where a noisier row counts less
    shock_variance: float = 0.0  # of a cell of `shocks_by`, for each squared expected claim

    def with_tail(self, largest: LargestClaims, claims: int, cap: float | None) -> "ClaimNoise":
        """Adds the further claim, which is at most the `cap`. Amounts that have reached a cap need none."""
        if is_capped(largest.paid):
            return self
        tail = Tail.of(largest.in_tests, claims)
        share_within_cap = min((cap or math.inf) / (tail.further_claim(largest.paid) or 1), 1)
        return replace(
            self,
            is_uncapped=True,
            tail=tail,
            further_claim=tail.further_claim(largest.in_totals) * share_within_cap,
            further_weighted_claim=tail.further_claim(largest.in_tests) * share_within_cap,
        )

    def excess_and_error(self, score: Score, *, weighted: bool = False) -> tuple[float, float]:
        """Returns a score's total and its standard error, after one further claim where that hurts most."""
        further_claim = self.further_weighted_claim if weighted else self.further_claim
        pull = further_claim * score.pull_towards_zero
        excess = math.copysign(max(abs(score.total) - pull, 0.0), score.total) + 0.0  # never a negative zero
        return excess, math.sqrt(self.variance(score) + pull**2)

    def variance(self, score: Score) -> float:
        """Returns the variance of a score's total: the larger of the observed variance and the model's.

        The observed one alone is too small exactly when claims happen to be few, which would reject a right model
        in a thin segment. The error in the shares reported is added.
        """
        return max(score.squares, self.dispersion * score.model_variance) + score.pattern_error**2

    def variance_per_claim(self, total: Score) -> float:
        """Returns the variance for each expected claim of the whole book, from the score of its total."""
        return variance_per_claim(self.variance(total), self.expected)

    def ratios(self, groups: Groups) -> Ratios:
        """Returns the groups' actual/expected, ready for limits and p-values."""
        further_claim = self.further_claim * self.tail.in_part(groups.expected / self.expected)
        shared_variance = groups.pattern_error**2 + self.shock_variance * groups.shock_exposure
        model_variance = self.dispersion * groups.model_variance + shared_variance
        squares = groups.squares + shared_variance
        return Ratios.of(groups.actual, groups.expected, squares, model_variance, further_claim)

    def ratio_rows(self, groups: Groups) -> list[Ratio]:
        """Returns each group's actual/expected with its limits, in the form that is stored."""
        ratios = self.ratios(groups)
        lower, upper = ratios.interval(self.alpha)
        rows = [round(count) for count in groups.rows]
        return list(map(Ratio, rows, groups.exposure, groups.actual, groups.expected, ratios.ratio, lower, upper))


def _least_dispersion(model: Findings, prediction: Floats) -> float:
    """Returns a floor for the dispersion.

    For counts it is the least weight of a row. For amounts it is the dispersion of the training rows, since a set
    that happens to hold no large claim understates it.
    """
    training, family = model.sample.training, model.settings.response_family
    if not model.review_plan.holds_amounts:
        return model.profile.least_weight
    if not len(training):
        return 0.0
    weight = model.sample.thinning.weight(training) * family.efficiency(prediction) ** 2
    residual = training.response - training.exposure * prediction
    return float(weight @ residual**2 / (weight @ (training.exposure * family.variance(prediction))))


class Noise(Measure[NoiseSums, ClaimNoise]):
    """Estimates how much the claims vary around the prediction."""

    scopes = EVERY_SCOPE
    is_rebased = False

    def summarise(self, rows: JudgedRows) -> NoiseSums:
        if self.is_rebased:
            rows = rows.rebased
        ones = np.ones(len(rows.batch))
        return NoiseSums(
            row_squares=float(rows.squared_residual.sum()),
            total=rows.score(ones),
            weighted_total=rows.score(ones, weighted=rows.plan.settings.scope != "paper"),
            expected=rows.expected.sum(),
            largest=LargestClaims.of(rows.batch, rows.prediction, rows.family)
            if rows.plan.holds_amounts
            else None,
        )

    def conclude(self, state: NoiseSums, model: Findings) -> ClaimNoise:
        training, family = model.sample.training, model.settings.response_family
        level_factors = model.plan.level_factors(training) if self.is_rebased else 1
        prediction = family.scaled(training.prediction(model.plan.index), level_factors)
        dispersion = max(
            state.weighted_total.squares / state.weighted_total.model_variance,
            _least_dispersion(model, prediction),
        )
        largest_policy_share = state.total.largest_square / state.total.squares if state.total.squares else None
        noise = ClaimNoise(dispersion, model.settings.alpha, state.expected, largest_policy_share)
        if model.settings.shocks_by and not self.is_rebased:
            noise = replace(noise, shock_variance=cell_shocks(model).variance_in_claims)
        if state.largest is None:
            return noise
        unjudged = training.set < model.first_set
        largest = state.largest + LargestClaims.of(training.where(unjudged), prediction[unjudged], family)
        claims, cap = model.profile.in_sets().claim_rows, model.profile.claim_cap(model.settings)
        return noise.with_tail(largest, claims, cap)

    def rows(self, figures: ClaimNoise) -> list[Row]:
        return [NoiseFields(figures.largest_policy_share, figures.further_claim or None, figures.dispersion)]


class RebasedNoise(Noise):
    """Estimates how much the claims vary around the prediction with its level set right. It stores nothing."""

    scopes = ("full", "tests")
    is_rebased = True

    def rows(self, figures: ClaimNoise) -> list[Row]:
        return []


@dataclass(frozen=True)
class CellShocks:
    """The shocks of the cells of `shocks_by`, with the variances that tests and limits need."""

    shocks: Shocks
    unit: float  # a policy's variance for each expected claim
    variance_in_claims: float  # for each squared expected claim, widened for the error of its estimate


def cell_shocks(model: Findings) -> CellShocks:
    """Estimates how much the cells of `shocks_by` vary beyond what their policies account for."""
    rebasing, noise, sums = model.plan.rebasing, model.of(RebasedNoise), model.state(RebasedNoise)
    assert rebasing
    assert rebasing.cells
    # The variance splits into what a policy carries from one of its rows to the next, and what lies within rows.
    carried = max(sums.total.squares - sums.row_squares, 0)
    within_rows = max(sums.row_squares, noise.dispersion * sums.total.model_variance - carried)
    unit = variance_per_claim(within_rows, noise.expected)
    carried_unit = variance_per_claim(carried, noise.expected)
    actual, expected = rebasing.sums["judged_actual"], rebasing.sums["judged_expected"]
    shocks = Shocks.of(rebasing.cells, actual, expected, unit, carried_unit)
    widening = stdtrit(max(shocks.freedom, 1), _SHOCK_TAIL) / ndtri(_SHOCK_TAIL)
    level = noise.expected / rebasing.expected.sum()
    return CellShocks(shocks, unit + carried_unit, shocks.variance * float(widening * level) ** 2)
