"""Learns the adaptive test's directions on the driver. The same sample always gives the same ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkcal.benchmark.credibility import fit_level_factors, level_product
from sparkcal.benchmark.driver_engine import DriverEngine, boost, build_dataset, driver_parameters
from sparkcal.benchmark.model import BenchmarkModel, Rater
from sparkcal.benchmark.residuals import Residuals
from sparkcal.benchmark.scorer import Scorer
from sparkcal.benchmark.training import QUICK_ROUNDS, Recipe, can_train, tree_parameters, with_level_factors
from sparkcal.book.sample import Sample
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.binning import Binning, can_split
from sparkcal.core.families import Family
from sparkcal.core.settings import LEARNING
from sparkcal.findings.calibration.directions import FixedDirections, LearnedDirections
from sparkcal.findings.causes.price_parts import main_effects
from sparkcal.findings.measuring.lookup import Lookup

_FEWEST_EXPECTED_CLAIMS = 30
_PRICE_BANDS, _BANDING_ROWS = 40, 100_000
_MAIN_EFFECT_SWEEPS = 4
_LEAST_LOG_PRICE_RANGE = 1e-6  # below this, all prices count as equal
_LEAST_DETAIL = 0.01  # as a standard deviation of the log price
_KERNEL_CLAIMS = 400.0  # the standard deviation of the cohorts' kernel, in expected claims
_KERNELS_IN_A_BOOK = 8  # at least, so a small book gets a narrower kernel
_CLEAR_ERRORS = 6  # an estimated error is clear at so many standard errors of the whole book's level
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
    """Fits a quicker benchmark on the learning set alone, so that the boosting set can be tested too."""
    keep = sample.training.latest == LEARNING
    rows, kept_codes = sample.training.where(keep), [column[keep] for column in codes]
    recipe, settings = recipe.quick(), recipe.settings
    trees = None
    if can_train(recipe, rows, kept_codes, validate=True):
        trees = DriverEngine(recipe, rows, kept_codes).train(QUICK_ROUNDS, validate=True)
    model = BenchmarkModel(settings.features, recipe.binnings, settings.response_family, recipe.mean_rate, trees)
    model = with_level_factors(model, rows, sample.thinning.weight(rows), kept_codes)
    return Rater(model) if trees or model.level_factors else None


def fit_fixed_directions(
    prediction: Floats, exposure: Floats, binnings: Sequence[Binning], codes: Sequence[Integers], family: Family
) -> FixedDirections:
    """Fits the directions that come from the prices alone.

    The detail is what main effects leave of the log price. It is too strong in an overfitted model, and too weak
    in a smoothed one.
    """
    weight, log_price = exposure * prediction, np.log(prediction)
    centre = float(np.average(log_price, weights=weight))
    centred = log_price - centre
    has_slope = bool(np.ptp(centred) > _LEAST_LOG_PRICE_RANGE)
    sizes = [binning.size for binning in binnings]
    effects, detail = main_effects(centred, weight, codes, sizes, _MAIN_EFFECT_SWEEPS)
    has_detail = bool(effects) and np.average(detail**2, weights=weight) > _LEAST_DETAIL**2
    return FixedDirections(centre, has_slope, tuple(effects) if has_detail else None, family.is_probability)


def _fit_cohorts(residuals: Residuals, band: Integers) -> Lookup:
    """The relative error by price band, averaged over neighbours until about 1,000 claims stand behind each."""
    expected = sum_by(band, residuals.expected)
    filled = expected > 0
    excess = sum_by(band, residuals.actual - residuals.expected)[filled]
    knots = sum_by(band, residuals.expected * residuals.prediction)[filled] / expected[filled]
    expected = expected[filled]
    position = np.cumsum(expected) - expected / 2
    width = min(_KERNEL_CLAIMS, expected.sum() / _KERNELS_IN_A_BOOK)
    kernel = np.exp(-0.5 * ((position[:, None] - position) / width) ** 2)
    return Lookup(knots, (kernel @ excess) / (kernel @ expected + _FEWEST_EXPECTED_CLAIMS))


def _fit_residual_trees(
    residuals: Residuals, binnings: tuple[Binning, ...], codes: Sequence[Integers], seed: int
) -> Scorer | None:
    """Boosts small trees on the relative error. None if no column can be split."""
    if not can_split(binnings, codes):
        return None
    parameters = _RESIDUAL_TREES | tree_parameters(binnings, seed) | driver_parameters()
    error = residuals.actual / residuals.expected - 1
    data = build_dataset(binnings, codes, error, residuals.expected, parameters)
    return Scorer(boost(parameters, data, _RESIDUAL_ROUNDS), binnings)


def learn_directions(residuals: Residuals, binnings: tuple[Binning, ...], seed: int) -> LearnedDirections:
    """Learns one set's directions from the sets before it. The caller adds the lookup."""
    expected_claims = residuals.expected.sum()
    if expected_claims < _FEWEST_EXPECTED_CLAIMS:
        return LearnedDirections(lookup=None)
    stride = len(residuals.expected) // _BANDING_ROWS + 1
    price_bands = Binning.of_numbers(residuals.prediction[::stride], residuals.expected[::stride], _PRICE_BANDS)
    band = price_bands.number_codes(residuals.prediction)
    level_factors = fit_level_factors(residuals, binnings)
    after_factors = replace(residuals, expected=residuals.expected * level_product(level_factors, residuals.codes))
    return LearnedDirections(
        lookup=None,
        price_bands=price_bands,
        cohorts=_fit_cohorts(residuals, band),
        residual_trees=_fit_residual_trees(
            after_factors, (*binnings, price_bands), [*residuals.codes, band], seed
        ),
        level_factors=level_factors,
        level=residuals.level,
        clear_error=_CLEAR_ERRORS / math.sqrt(expected_claims),
    )
