"""Array types, and two helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def divide(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """The quotient, or `otherwise` where the denominator is zero."""
    quotient = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=quotient, where=denominator != 0)


def sum_by(group: Integers, values: Floats, size: int = 0) -> Floats:
    """The sum of the values in each group, for groups numbered from zero."""
    return np.bincount(group, values, size).astype(np.float64, copy=False)
