"""The test functions of the adaptive test, called directions.

Each estimates, or probes for, the relative error t / m - 1, where t is the true rate and m the prediction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sparkcal.benchmark.credibility import LevelFactors, level_product
from sparkcal.benchmark.model import Rater, rates_where
from sparkcal.benchmark.scorer import Scorer
from sparkcal.core.arrays import Floats, Integers, divide, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.families import CERTAINTY_MARGIN
from sparkcal.core.settings import BOOSTING, TEST
from sparkcal.findings.measuring.lookup import Lookup, is_tie
from sparkcal.spark.batch import BENCHMARK, Batch

_LARGEST_LOG_GAP = 1.5
_LEAST_VARIATION = 1e-9  # a function that stays this close to its level groups' means tests nothing else


def log_gap(benchmark: Floats, prediction: Floats) -> Floats:
    """The log of the benchmark over the prediction, capped on both sides, and zero where they tie."""
    gap = np.clip(np.log(benchmark / prediction), -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
    return np.where(is_tie(benchmark, prediction), 0.0, gap)


@dataclass(frozen=True)
class FixedDirections:
    """Directions that come from the prices alone. No response shaped them, so every unseen row may test them."""

    centre: float  # the mean log price
    has_slope: bool  # the prices are not all equal
    main_effects: (
        tuple[Floats, ...] | None
    )  # on the log price, of each feature and code; None if there is no detail
    is_probability: bool

    def price_parts(self, prediction: Floats, codes: Sequence[Integers]) -> tuple[Floats, Floats]:
        """Splits the centred log price into its main effects and the detail that they leave."""
        centred = np.log(prediction) - self.centre
        if not self.main_effects:
            return centred, np.zeros(len(centred))
        main = np.zeros(len(centred))
        for effect, column in zip(self.main_effects, codes, strict=True):
            main += effect.take(column)
        return main, centred - main

    def __call__(self, prediction: Floats, codes: Sequence[Integers]) -> dict[str, Floats]:
        """Each direction's value on each row, by name."""
        directions = {"level": np.ones(len(prediction))}
        if self.is_probability:  # points at the rows where a model that was certain is wrong
            directions["certain"] = 1.0 * (prediction == CERTAINTY_MARGIN) - (prediction == 1 - CERTAINTY_MARGIN)
        centred = np.log(prediction) - self.centre
        if self.has_slope:
            directions["slope"] = np.clip(centred, -2 * _LARGEST_LOG_GAP, 2 * _LARGEST_LOG_GAP)
        if self.main_effects:
            _, detail = self.price_parts(prediction, codes)
            directions["detail"] = np.clip(detail, -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
        return directions


@dataclass(frozen=True)
class SetEstimates:
    """Estimates for the rows of one set, from what was learned on the sets before it."""

    positions: Integers  # of those rows in their batch
    rates: dict[str, Floats]  # estimates of the true rate, by name
    errors: dict[str, Floats]  # estimates of the relative error of the model with its level set right


@dataclass(frozen=True)
class LearnedDirections:
    """Directions for one set, learned on the sets before it."""

    lookup: Lookup | None  # the benchmark, averaged by prediction
    price_bands: Binning | None = None
    cohorts: Lookup | None = None  # the relative error, smoothed along the prediction
    residual_trees: Scorer | None = None  # the relative error, from the features and the price band
    level_factors: LevelFactors = ()
    level: float = 1.0  # actual over expected on those sets
    clear_error: float = 0.05  # an estimated error below this gets less than full weight in the mispriced share

    def estimate(
        self, positions: Integers, prediction: Floats, benchmark: Floats | None, codes: Sequence[Integers]
    ) -> SetEstimates:
        """Applies what was learned to one set's rows. The arrays hold only the rows at those `positions`."""
        rates = {} if benchmark is None else {"benchmark": benchmark}
        if self.lookup:
            rates["lookup"] = self.lookup(prediction)
        errors = {"cohorts": self.cohorts(prediction)} if self.cohorts else {}
        if self.price_bands and (self.residual_trees or self.level_factors):
            relativity = np.ones(len(positions))
            if self.residual_trees:
                relativity = relativity + self.residual_trees([*codes, self.price_bands.number_codes(prediction)])
            errors["residual"] = relativity * level_product(self.level_factors, codes) - 1
        return SetEstimates(positions, rates, errors)

    def bounded(self, directions: dict[str, Floats]) -> dict[str, Floats]:
        """Candidates for the mispriced share: the sign of each estimate, faded where the estimate is small."""
        estimates = dict(directions)
        if "benchmark" in estimates and "residual" in estimates:
            estimates["blend"] = (estimates["benchmark"] + estimates["residual"]) / 2
        return {name: np.clip(values / self.clear_error, -1, 1) for name, values in estimates.items()}


@dataclass(frozen=True)
class DirectionValues:
    """The value of every test function on the rows of one batch, by name."""

    directions: dict[str, Floats]
    bounded: dict[str, Floats]  # candidates for the mispriced share, between -1 and 1
    expected_covered: dict[str, float]  # the expected claims of the rows that each candidate covers


@dataclass(frozen=True)
class BatchEstimates:
    """The costly part of a batch's directions. It serves the model as it is, and with its level set right."""

    batch: Batch
    fixed: dict[str, Floats]
    by_set: dict[int, SetEstimates]


def set_benchmarks(
    rows: Batch, codes: Sequence[Integers], final: Rater | None, learning: Rater | None
) -> dict[int, Floats]:
    """The benchmark's rates for each set's rows, from a fit that has not seen that set.

    The test set gets the `final` benchmark. The boosting set gets the one fitted on the `learning` set, if any.
    """
    is_test = rows.set == TEST
    rates = {TEST: rates_where(is_test, final, codes, rows.optional(BENCHMARK))[is_test]}
    if learning:
        boosting = np.flatnonzero(rows.set == BOOSTING)
        rates[BOOSTING] = learning([column.take(boosting) for column in codes])
    return rates


def _fill_in(functions: dict[str, Floats], of_set: dict[str, Floats], positions: Integers, size: int) -> None:
    """Writes one set's values into the whole batch's functions. A new function is zero on all other rows."""
    for name, values in of_set.items():
        if name not in functions:
            functions[name] = np.zeros(size)
        functions[name][positions] = values


def _group_means(functions: dict[str, Floats], weight: Floats, group: Integers, size: int) -> dict[str, Floats]:
    """Each function's weighted mean by level group. Leaves out a function that is constant within the groups."""
    totals = sum_by(group, weight, size)
    means = {}
    for name, values in functions.items():
        by_group = divide(sum_by(group, weight * values, size), totals)
        if np.abs(values - by_group[group]).max(initial=0) > _LEAST_VARIATION:
            means[name] = by_group
    return means


def _centre(functions: dict[str, Floats], means: dict[str, Floats], group: Integers) -> dict[str, Floats]:
    """The functions that have `means`, each less the mean of the row's level group."""
    centred = {}
    for name, by_group in means.items():
        centred[name] = functions[name] - (by_group[group] if len(by_group) > 1 else by_group)
    return centred


@dataclass(frozen=True)
class ModelDirections:
    """Every direction of one model. The last three fields, each by level group, make them blind to the level."""

    fixed: FixedDirections
    learned: dict[int, LearnedDirections]  # by the set that they judge
    benchmark_scales: dict[int, Floats] = field(default_factory=dict)  # by set: they give it the model's level
    direction_means: dict[str, Floats] = field(default_factory=dict)
    bounded_means: dict[str, Floats] = field(default_factory=dict)

    def estimate(
        self, rows: Batch, codes: Sequence[Integers], prediction: Floats, benchmarks: dict[int, Floats]
    ) -> BatchEstimates:
        """Does the costly work for a batch. The `benchmarks` are by set, as `set_benchmarks` gives them."""
        by_set = {}
        for set_number, learned in self.learned.items():
            positions = np.flatnonzero(rows.set == set_number)
            set_codes = [column.take(positions) for column in codes]
            by_set[set_number] = learned.estimate(
                positions, prediction[positions], benchmarks.get(set_number), set_codes
            )
        return BatchEstimates(rows, self.fixed(prediction, codes), by_set)

    def _learned_values(
        self, rows: BatchEstimates, set_number: int, prediction: Floats, *, rebased: bool
    ) -> dict[str, Floats]:
        """The learned directions on the rows of one set."""
        estimates = rows.by_set[set_number]
        scale: Floats | float = 1.0
        if rebased and set_number in self.benchmark_scales:
            scale = self.benchmark_scales[set_number][rows.batch.level_group[estimates.positions]]
        level = 1.0 if rebased else self.learned[set_number].level
        set_prediction = prediction[estimates.positions]
        from_rates = {name: log_gap(rates * scale, set_prediction) for name, rates in estimates.rates.items()}
        from_errors = {name: level * error + (level - 1) for name, error in estimates.errors.items()}
        return from_rates | from_errors

    def _evaluate(self, rows: BatchEstimates, prediction: Floats, *, rebased: bool) -> DirectionValues:
        """Every test function on the batch, before any centring."""
        size, expected = len(rows.batch), rows.batch.exposure * prediction
        directions = dict(rows.fixed)
        bounded: dict[str, Floats] = {
            name: directions[name] for name in ("level", "certain") if name in directions
        }
        expected_covered = dict.fromkeys(bounded, float(expected.sum()))
        for set_number, estimates in rows.by_set.items():
            set_directions = self._learned_values(rows, set_number, prediction, rebased=rebased)
            set_bounded = self.learned[set_number].bounded(set_directions)
            _fill_in(directions, set_directions, estimates.positions, size)
            _fill_in(bounded, set_bounded, estimates.positions, size)
            set_expected = expected[estimates.positions].sum()
            for name in set_bounded:
                expected_covered[name] = expected_covered.get(name, 0.0) + set_expected
        return DirectionValues(directions, bounded, expected_covered)

    def as_given(self, rows: BatchEstimates, prediction: Floats) -> DirectionValues:
        """The test functions for the model at its own level."""
        return self._evaluate(rows, prediction, rebased=False)

    def rebased(self, rows: BatchEstimates, prediction: Floats) -> DirectionValues:
        """The test functions, centred, for the model with its level set right.

        Its residuals add up to zero, so centring changes no total. It gives the right variance.
        """
        values, group = self._evaluate(rows, prediction, rebased=True), rows.batch.level_group
        directions = _centre(values.directions, self.direction_means, group)
        return DirectionValues(
            directions, _centre(values.bounded, self.bounded_means, group), values.expected_covered
        )

    def with_level_means(
        self, survey: BatchEstimates, prediction: Floats, efficiency: Floats, groups: int
    ) -> "ModelDirections":
        """A copy with scales and means taken from the survey, whose `prediction` has its level set right."""
        rows, group = survey.batch, survey.batch.level_group
        expected = rows.exposure * prediction
        scales = {}
        for set_number, estimates in survey.by_set.items():
            rates, positions = estimates.rates.get("benchmark"), estimates.positions
            if rates is not None:
                of_model = sum_by(group[positions], expected[positions], groups)
                of_benchmark = sum_by(group[positions], rows.exposure[positions] * rates, groups)
                overall = of_model.sum() / of_benchmark.sum() if of_benchmark.any() else 1.0
                scales[set_number] = divide(of_model, of_benchmark, overall)
        scaled = replace(self, benchmark_scales=scales)
        values = scaled._evaluate(survey, prediction, rebased=True)
        return replace(
            scaled,
            direction_means=_group_means(values.directions, expected * efficiency, group, groups),
            bounded_means=_group_means(values.bounded, expected, group, groups),
        )
