"""Rates a categorical of very many levels, such as a postcode, by credibility. Trees would fit its noise.

On top of the trees, each level gets the posterior mean of its actual/expected. The prior is estimated from all the
levels together (Kiefer and Wolfowitz), so it suits a few levels that are far off as well as many that are a little
off.
"""

from collections.abc import Sequence

import numpy as np

from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.binning import Binning

LevelFactors = tuple[tuple[float, ...], ...]  # for each feature: a factor for each code, or none at all
_LOG_FACTORS = np.linspace(-2.4, 2.4, 97)  # the grid on which the prior is estimated
_EM_STEPS = 200
_LEAST_GAIN = 12.0  # over all factors being 1, on the chi-square scale
_LEAST_LOG_LIKELIHOOD, _LEAST_PRIOR = -200, 1e-30  # against underflow


def _estimate_prior(likelihood: Floats) -> Floats:
    """The most likely prior on the grid, by the EM algorithm. `likelihood` has a row for each level."""
    prior = np.exp(-3 * np.abs(_LOG_FACTORS))
    prior[len(prior) // 2] = prior.sum()  # it starts with about half of its mass on the factor 1
    for _ in range(_EM_STEPS):
        marginal_likelihood = likelihood @ prior
        prior = np.maximum(prior * (1 / marginal_likelihood @ likelihood) / len(likelihood), _LEAST_PRIOR)
    return prior


def credible_factors(actual: Floats, expected: Floats) -> Floats | None:
    """The posterior mean of each level's actual/expected, or None if the levels differ by no more than chance.

    `actual` is taken as Poisson counts, and must have the same total as `expected`.
    """
    log_likelihood = np.outer(actual, _LOG_FACTORS) - np.outer(expected, np.expm1(_LOG_FACTORS))
    peak = log_likelihood.max(axis=1)
    likelihood = np.exp(np.maximum(log_likelihood - peak[:, None], _LEAST_LOG_LIKELIHOOD))
    prior = _estimate_prior(likelihood)
    marginal_likelihood = likelihood @ prior
    if 2 * np.sum(np.log(marginal_likelihood) + peak) < _LEAST_GAIN:
        return None
    return likelihood @ (prior * np.exp(_LOG_FACTORS)) / marginal_likelihood


def fit_level_factors(residuals: Residuals, binnings: Sequence[Binning]) -> LevelFactors:
    """Fits a factor to each level of the categoricals that the trees leave out.

    Each feature is fitted to what the earlier ones leave, and its factors keep the expected total as it is.
    """
    level_factors: list[tuple[float, ...]] = []
    expected, total_actual = residuals.expected, residuals.actual.sum()
    for binning, codes in zip(binnings, residuals.codes, strict=True):
        factors = None
        if binning.is_categorical and not binning.is_in_trees and total_actual > 0:
            actual_by_level = sum_by(codes, residuals.actual, binning.size)
            expected_by_level = sum_by(codes, expected, binning.size)
            total_expected = expected_by_level.sum()
            factors = credible_factors(actual_by_level, expected_by_level * total_actual / total_expected)
        if factors is None:
            level_factors.append(())
            continue
        factors *= total_expected / (expected_by_level @ factors)
        level_factors.append(tuple(factors.tolist()))
        expected = expected * factors[codes]
    return tuple(level_factors) if any(level_factors) else ()


def level_product(factors: LevelFactors, codes: Sequence[Integers]) -> Floats | float:
    """The product of each row's level factors, or simply 1.0 if there are none."""
    product: Floats | float = 1.0
    for factor_by_level, column in zip(factors, codes, strict=False):
        if factor_by_level:
            product = product * np.take(factor_by_level, column)
    return product
