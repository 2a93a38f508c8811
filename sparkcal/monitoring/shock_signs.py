"""Looks for shocks: groups whose level jumps about from period to period, and not in one step as a new fault's."""

import math

import numpy as np
from scipy.special import chdtrc

from sparkcal.arrays import Floats, divide

_FEWEST_GROUPS, _FEWEST_EXPECTED_CLAIMS = 4, 3
_CHANCE = 0.01  # of a false sign, for all columns together
_LEAST_DEVIATION = 0.04


def _misfit(sums: Floats, unit: float) -> tuple[float, int, float]:
    """Pearson's sum with each group's level free, its degrees of freedom, and the claims behind it."""
    actual, expected, squares = sums * (sums[1] >= _FEWEST_EXPECTED_CLAIMS * unit)
    expected = expected * np.maximum(divide(actual.sum(0), expected.sum(0)), 0)
    variance = expected * np.maximum(divide(squares, np.maximum(actual, expected)), unit)
    freedom = np.count_nonzero(expected) - np.count_nonzero(expected.sum(0)) - len(actual) + 1
    return float(divide((actual - expected) ** 2, variance).sum()), max(int(freedom), 0), expected.sum() / unit


def shock_deviation(sums: Floats, unit: float, columns: int) -> float:
    """From the actual, expected and squares by period and group. Zero unless shocks show."""
    periods = sums.shape[1]
    if periods < 2 or np.sum(sums[1].max(0) >= _FEWEST_EXPECTED_CLAIMS * unit) < _FEWEST_GROUPS:
        return 0.0
    steps = [np.split(sums, [step], axis=1) for step in range(1, periods)] if periods > 2 else [[sums]]
    misfit, freedom, claims = min(
        (np.sum([_misfit(part, unit) for part in parts], axis=0) for parts in steps),
        key=lambda own: own[0] - own[1],
    )
    if not freedom or chdtrc(freedom, misfit) > _CHANCE / columns:
        return 0.0
    cells = np.count_nonzero(sums[1] >= _FEWEST_EXPECTED_CLAIMS * unit)
    deviation = math.sqrt((misfit / freedom - 1) * cells / claims)
    return deviation if deviation >= _LEAST_DEVIATION else 0.0
