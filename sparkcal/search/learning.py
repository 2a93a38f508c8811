"""Learns the adaptive test's directions on the driver. The same sample always gives the same ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkcal.arrays import Floats, Integers, divide, sum_by
from sparkcal.benchmark.binning import Binning, can_split
from sparkcal.benchmark.credibility import fit_level_factors, level_product
from sparkcal.benchmark.driver_engine import DriverEngine, boost, dataset, driver_parameters
from sparkcal.benchmark.model import BenchmarkModel, Rater
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import QUICK_ROUNDS, Recipe, can_train, tree_parameters, with_level_factors
from sparkcal.families import Family
from sparkcal.portfolio.sample import Sample
from sparkcal.search.directions import FixedDirections, LearnedDirections
from sparkcal.search.lookup import Lookup
from sparkcal.settings import LEARNING

_FEWEST_EXPECTED_CLAIMS = 30
_PRICE_BANDS, _BANDING_ROWS = 40, 100_000
_RESIDUAL_ROUNDS = 24
# Weights are expected claims, so a split's gain is on the chi-square scale.
_RESIDUAL_TREES = {
    "objective": "regression",
    "learning_rate": 0.25,
    "max_depth": 3,
    "num_leaves": 8,
    "lambda_l2": 30,
    "min_gain_to_split": 8,
    "min_sum_hessian_in_leaf": _FEWEST_EXPECTED_CLAIMS / 2,
    "min_data_in_leaf": 1,
}


def fit_learning_benchmark(recipe: Recipe, sample: Sample, codes: Sequence[Integers]) -> Rater | None:
    """A quicker benchmark, on the learning set alone, so that the boosting set can be tested too."""
    keep = sample.training.latest == LEARNING
    rows, kept_codes = sample.training.where(keep), [column[keep] for column in codes]
    recipe, settings = recipe.quick(), recipe.settings
    trees = None
    if can_train(recipe, rows, kept_codes, validate=True):
        trees = DriverEngine(recipe, rows, kept_codes).train(QUICK_ROUNDS, validate=True)
    model = BenchmarkModel(
        settings.features, recipe.binnings, settings.response_family, recipe.mean_rate, trees, {}
    )
    model = with_level_factors(model, rows, sample.thinning.weight(rows), kept_codes)
    return Rater(model) if trees or model.level_factors else None


def fit_fixed_directions(
    prediction: Floats, exposure: Floats, binnings: Sequence[Binning], codes: Sequence[Integers], family: Family
) -> FixedDirections:
    """`detail` is what main effects leave of log m: too strong when overfitted, too weak when smoothed."""
    weight, rest = exposure * prediction, np.log(prediction)
    centre = float(np.average(rest, weights=weight))
    rest -= centre
    has_slope = bool(np.ptp(rest) > 1e-6)
    effects = [np.zeros(binning.size) for binning in binnings]
    totals = [sum_by(column, weight, binning.size) for binning, column in zip(binnings, codes, strict=True)]
    for _ in range(4):  # backfitting
        for effect, column, total in zip(effects, codes, totals, strict=True):
            step = divide(sum_by(column, weight * rest, len(total)), total)
            effect += step
            rest -= step[column]
    has_detail = bool(effects) and np.average(rest**2, weights=weight) > 0.01**2
    return FixedDirections(centre, has_slope, tuple(effects) if has_detail else None, family.is_probability)


def _fit_cohorts(residuals: Residuals, band: Integers) -> Lookup:
    """Actual/expected by price band, averaged over neighbours until about 1,000 claims stand behind each."""
    expected = sum_by(band, residuals.expected)
    filled = expected > 0
    excess = sum_by(band, residuals.actual - residuals.expected)[filled]
    knots = sum_by(band, residuals.expected * residuals.prediction)[filled] / expected[filled]
    expected = expected[filled]
    position = np.cumsum(expected) - expected / 2
    width = min(400.0, expected.sum() / 8)
    kernel = np.exp(-0.5 * ((position[:, None] - position) / width) ** 2)
    return Lookup(knots, (kernel @ excess) / (kernel @ expected + _FEWEST_EXPECTED_CLAIMS))


def _fit_residual_trees(
    residuals: Residuals, binnings: tuple[Binning, ...], codes: Sequence[Integers], seed: int
) -> Scorer | None:
    if not can_split(binnings, codes):
        return None
    parameters = _RESIDUAL_TREES | tree_parameters(binnings, seed) | driver_parameters()
    error = residuals.actual / residuals.expected - 1
    data = dataset(binnings, codes, error, residuals.expected, parameters)
    return Scorer(boost(parameters, data, _RESIDUAL_ROUNDS), binnings)


def learn_directions(
    residuals: Residuals, lookup: Lookup | None, binnings: tuple[Binning, ...], seed: int
) -> LearnedDirections:
    information = residuals.expected.sum()
    if information < _FEWEST_EXPECTED_CLAIMS:
        return LearnedDirections(lookup)
    some = slice(None, None, len(residuals.expected) // _BANDING_ROWS + 1)
    bands = Binning.of_numbers(residuals.prediction[some], residuals.expected[some], _PRICE_BANDS)
    band, factors = bands.number_codes(residuals.prediction), fit_level_factors(residuals, binnings)
    rest = replace(residuals, expected=residuals.expected * level_product(factors, residuals.codes))
    trees = _fit_residual_trees(rest, (*binnings, bands), [*residuals.codes, band], seed)
    cohorts = _fit_cohorts(residuals, band)
    return LearnedDirections(lookup, bands, cohorts, trees, factors, residuals.level, 6 / math.sqrt(information))
