"""The test functions of the adaptive test. Each estimates, or probes, the relative error t / m - 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sparkcal.arrays import Floats, Integers, divide, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.credibility import LevelFactors, level_product
from sparkcal.benchmark.model import Rater, rates_where
from sparkcal.benchmark.scorer import Scorer
from sparkcal.engine.batch import BENCHMARK, Batch
from sparkcal.families import CERTAINTY_MARGIN
from sparkcal.search.lookup import Lookup, is_tie
from sparkcal.settings import BOOSTING, TEST

_LARGEST_LOG_GAP = 1.5


def log_gap(benchmark: Floats, prediction: Floats) -> Floats:
    gap = np.clip(np.log(benchmark / prediction), -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
    return np.where(is_tie(benchmark, prediction), 0.0, gap)


@dataclass(frozen=True)
class FixedDirections:
    """Directions that no response shaped, so that they may be tested on every unseen row."""

    centre: float
    has_slope: bool
    main_effects: tuple[Floats, ...] | None  # of log m, for each feature and code
    is_probability: bool

    def __call__(self, prediction: Floats, codes: Sequence[Integers]) -> dict[str, Floats]:
        directions = {"level": np.ones(len(prediction))}
        if self.is_probability:  # points at the rows where a model that was certain is wrong
            directions["certain"] = 1.0 * (prediction == CERTAINTY_MARGIN) - (prediction == 1 - CERTAINTY_MARGIN)
        centred = np.log(prediction) - self.centre
        if self.has_slope:
            directions["slope"] = np.clip(centred, -2 * _LARGEST_LOG_GAP, 2 * _LARGEST_LOG_GAP)
        if self.main_effects:
            for effect, column in zip(self.main_effects, codes, strict=True):
                centred -= effect.take(column)
            directions["detail"] = np.clip(centred, -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
        return directions


@dataclass(frozen=True)
class Estimates:
    """What was learned on earlier sets says about the rows of one set."""

    at: Integers  # those rows
    rates: dict[str, Floats]
    errors: dict[str, Floats]  # relative, of the model with its level set right


@dataclass(frozen=True)
class LearnedDirections:
    """Directions for one set, learned on the sets before it."""

    lookup: Lookup | None  # the benchmark, averaged by prediction
    price_bands: Binning | None = None
    cohorts: Lookup | None = None  # the relative error, smoothed along the prediction
    residual: Scorer | None = None  # trees on the features and the price band
    level_factors: LevelFactors = ()
    level: float = 1.0  # actual over expected on those sets
    doubt: float = 0.05  # an estimated error below this gets less than full weight in the mispriced share

    def estimate(
        self, at: Integers, prediction: Floats, benchmark: Floats | None, codes: Sequence[Integers]
    ) -> Estimates:
        rates = {} if benchmark is None else {"benchmark": benchmark}
        if self.lookup:
            rates["lookup"] = self.lookup(prediction)
        errors = {"cohorts": self.cohorts(prediction)} if self.cohorts else {}
        if self.price_bands and (self.residual or self.level_factors):
            trees = self.residual([*codes, self.price_bands.number_codes(prediction)]) if self.residual else 0.0
            errors["residual"] = (np.ones(len(at)) + trees) * level_product(self.level_factors, codes) - 1
        return Estimates(at, rates, errors)

    def bounded(self, directions: dict[str, Floats]) -> dict[str, Floats]:
        """Candidates for the mispriced share: the sign of each estimate, faded where it is in doubt."""
        estimates = dict(directions)
        if "benchmark" in estimates and "residual" in estimates:
            estimates["blend"] = (estimates["benchmark"] + estimates["residual"]) / 2
        return {name: np.clip(values / self.doubt, -1, 1) for name, values in estimates.items()}


@dataclass(frozen=True)
class Probed:
    directions: dict[str, Floats]
    bounded: dict[str, Floats]  # candidates for the mispriced share, between -1 and 1
    tried_on: dict[str, float]  # the expected claims of the rows that each candidate covers


@dataclass(frozen=True)
class Estimated:
    """The costly part of a batch's directions. It serves the model as it is, and with its level set right."""

    batch: Batch
    fixed: dict[str, Floats]
    by_set: dict[int, Estimates]


def set_benchmarks(
    rows: Batch, codes: Sequence[Integers], final: Rater | None, learning: Rater | None
) -> dict[int, Floats]:
    """The rates of each set's rows, from a fit that has not seen that set."""
    is_test, boosting = rows.set == TEST, np.flatnonzero(rows.set == BOOSTING)
    found = {TEST: rates_where(is_test, final, codes, rows.optional(BENCHMARK))[is_test]}
    return found | ({BOOSTING: learning([column.take(boosting) for column in codes])} if learning else {})


@dataclass(frozen=True)
class Probes:
    """Every direction of one model. The last three fields make them blind to the level, by level group."""

    fixed: FixedDirections
    learned: dict[int, LearnedDirections]  # by the set that they judge
    benchmark_scales: dict[int, Floats] = field(default_factory=dict)
    direction_means: dict[str, Floats] = field(default_factory=dict)
    bounded_means: dict[str, Floats] = field(default_factory=dict)

    def estimate(
        self, rows: Batch, codes: Sequence[Integers], prediction: Floats, benchmarks: dict[int, Floats]
    ) -> Estimated:
        by_set = {}
        for number, learned in self.learned.items():
            at = np.flatnonzero(rows.set == number)
            own_codes = [column.take(at) for column in codes]
            by_set[number] = learned.estimate(at, prediction[at], benchmarks.get(number), own_codes)
        return Estimated(rows, self.fixed(prediction, codes), by_set)

    def _probed(self, rows: Estimated, prediction: Floats, *, rebased: bool) -> Probed:
        size, expected, directions = len(rows.batch), rows.batch.exposure * prediction, dict(rows.fixed)
        bounded: dict[str, Floats] = {
            name: directions[name] for name in ("level", "certain") if name in directions
        }
        tried_on = dict.fromkeys(bounded, float(expected.sum()))
        for number, estimates in rows.by_set.items():
            at, learned, scales = estimates.at, self.learned[number], self.benchmark_scales.get(number)
            scale = scales[rows.batch.level_group[at]] if rebased and scales is not None else 1.0
            own, level, due = prediction[at], 1.0 if rebased else learned.level, expected[at].sum()
            found = {name: log_gap(rates * scale, own) for name, rates in estimates.rates.items()}
            found |= {name: level * error + (level - 1) for name, error in estimates.errors.items()}
            for functions, new in ((directions, found), (bounded, learned.bounded(found))):
                for name, values in new.items():
                    if name not in functions:
                        functions[name] = np.zeros(size)
                    functions[name][at] = values
            tried_on |= {name: tried_on.get(name, 0.0) + due for name in new}
        return Probed(directions, bounded, tried_on)

    def as_given(self, rows: Estimated, prediction: Floats) -> Probed:
        return self._probed(rows, prediction, rebased=False)

    def rebased(self, rows: Estimated, prediction: Floats) -> Probed:
        """Rebased residuals add up to zero, so centring changes no total. It gives the right variance."""
        found = self._probed(rows, prediction, rebased=True)

        def centred(functions: dict[str, Floats], means: dict[str, Floats]) -> dict[str, Floats]:
            group = rows.batch.level_group
            return {name: functions[name] - (own[group] if len(own) > 1 else own) for name, own in means.items()}

        directions = centred(found.directions, self.direction_means)
        return Probed(directions, centred(found.bounded, self.bounded_means), found.tried_on)

    def blind_to_the_level(
        self, survey: Estimated, prediction: Floats, efficiency: Floats, groups: int
    ) -> "Probes":
        """Takes the scales and means from the survey, whose `prediction` has its level set right."""
        rows, group = survey.batch, survey.batch.level_group
        expected, scales = rows.exposure * prediction, {}
        for number, estimates in survey.by_set.items():
            if (rates := estimates.rates.get("benchmark")) is not None:
                at = estimates.at
                own, other = (sum_by(group[at], v, groups) for v in (expected[at], rows.exposure[at] * rates))
                scales[number] = divide(own, other, own.sum() / other.sum() if other.any() else 1.0)
        found = replace(self, benchmark_scales=scales)._probed(survey, prediction, rebased=True)

        def means(functions: dict[str, Floats], weight: Floats) -> dict[str, Floats]:
            totals = sum_by(group, weight, groups)
            means = {name: divide(sum_by(group, weight * g, groups), totals) for name, g in functions.items()}
            return {
                name: mean
                for name, mean in means.items()
                if np.abs(functions[name] - mean[group]).max(initial=0) > 1e-9
            }

        centres = means(found.directions, expected * efficiency), means(found.bounded, expected)
        return Probes(self.fixed, self.learned, scales, *centres)
