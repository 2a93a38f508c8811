"""Looks for shocks: groups whose level jumps about from period to period. A new fault makes one step instead."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sparkcal.core.arrays import Flags, Floats, divide

_FEWEST_GROUPS, _FEWEST_EXPECTED_CLAIMS = 4, 3
_FALSE_SIGN_CHANCE = 0.01  # for all columns together
_LEAST_DEVIATION = 0.04


class _Misfit(NamedTuple):
    """How badly one constant level for each group fits the periods."""

    chi_square: float  # Pearson's
    freedom: float
    claims: float  # the expected claims behind it, scaled to a variance of one each


def _large_cells(sums: Floats, variance_per_claim: float) -> Flags:
    """By period and group, whether enough claims are expected for the cell to count."""
    _, expected, _ = sums
    return expected >= _FEWEST_EXPECTED_CLAIMS * variance_per_claim


def _misfit(sums: Floats, variance_per_claim: float) -> _Misfit:
    """The misfit of one stretch of periods, with each group's level free."""
    actual, expected, squares = sums * _large_cells(sums, variance_per_claim)
    expected = expected * np.maximum(divide(actual.sum(0), expected.sum(0)), 0)
    variance = expected * np.maximum(divide(squares, np.maximum(actual, expected)), variance_per_claim)
    cells, groups, periods = np.count_nonzero(expected), np.count_nonzero(expected.sum(0)), len(actual)
    return _Misfit(
        chi_square=float(divide((actual - expected) ** 2, variance).sum()),
        freedom=max(int(cells - groups - periods + 1), 0),
        claims=expected.sum() / variance_per_claim,
    )


def _misfit_beyond_one_step(sums: Floats, variance_per_claim: float) -> _Misfit:
    """The misfit that is left if the levels may change once, wherever that fits best. Two periods get no step."""
    period_count = sums.shape[1]
    if period_count <= 2:
        return _misfit(sums, variance_per_claim)
    misfits = []
    for step in range(1, period_count):
        before = _misfit(sums[:, :step], variance_per_claim)
        after = _misfit(sums[:, step:], variance_per_claim)
        misfits.append(_Misfit(*np.add(before, after)))
    return min(misfits, key=lambda misfit: misfit.chi_square - misfit.freedom)


def shock_deviation(sums: Floats, variance_per_claim: float, column_count: int) -> float:
    """The standard deviation of the shocks to one column's groups. Zero unless shocks show.

    `sums` stacks three tables by period and group: the actual, the expected and the squared residuals.
    `column_count` is the number of columns that are looked at, which share the chance of a false sign.
    """
    is_large = _large_cells(sums, variance_per_claim)
    if len(is_large) < 2 or np.sum(is_large.any(axis=0)) < _FEWEST_GROUPS:
        return 0.0
    chi_square, freedom, claims = _misfit_beyond_one_step(sums, variance_per_claim)
    if not freedom or chdtrc(freedom, chi_square) > _FALSE_SIGN_CHANCE / column_count:
        return 0.0
    deviation = math.sqrt((chi_square / freedom - 1) * np.count_nonzero(is_large) / claims)
    return deviation if deviation >= _LEAST_DEVIATION else 0.0
