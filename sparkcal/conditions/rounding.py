"""Round numbers for cuts and edges."""

import math
from collections.abc import Sequence

import numpy as np

from sparkcal.arrays import Floats

_CLEARANCE = 2e-7  # of a value: more than single precision moves it


def roundest(near: float, low: float, high: float) -> float:
    """Strictly between the two."""
    steps = (factor * 10.0**power for power in range(15, -13, -1) for factor in (5, 1))
    candidates = (float(f"{round(near / step) * step:.12g}") for step in steps)
    return next((value for value in candidates if low < value < high), near)


def round_cuts(cuts: Sequence[float]) -> tuple[float, ...]:
    """Moves each cut to the roundest number that is nearer to it than to its neighbours."""
    gaps, rounded = np.diff(cuts), []
    for position, cut in enumerate(cuts):
        near = gaps[max(position - 1, 0) : position + 1]
        slack = min(near.min() if len(near) else 0.0, abs(cut) / 2 or math.inf) / 2
        rounded.append(roundest(cut, cut - slack, cut + slack))
    return tuple(rounded)


def between_values(cuts: Sequence[float], values: Floats) -> tuple[float, ...]:
    """The roundest cuts that part the sorted values as these do, and that no change of precision could cross."""
    ends = np.unique(np.searchsorted(values, np.add(cuts, _CLEARANCE * np.abs(cuts)), "right"))
    pairs = ((float(values[end - 1]), float(values[end])) for end in ends if 0 < end < len(values))
    return tuple(
        roundest((low + high) / 2, low + _CLEARANCE * abs(low), high - _CLEARANCE * abs(high))
        for low, high in pairs
    )
