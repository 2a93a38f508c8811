"""Moves the cuts of rules and the edges of bands to round numbers."""

import math
from collections.abc import Sequence

import numpy as np

from sparkcal.core.arrays import Floats

_CLEARANCE = 2e-7  # as a share of a value: more than rounding it to single precision can move it
_POWERS_OF_TEN = range(15, -13, -1)


def _roundest(target: float, low: float, high: float) -> float:
    """The roundest number near `target` that is strictly between `low` and `high`, or else the target itself."""
    for power in _POWERS_OF_TEN:
        for multiple in (5, 1):
            step = multiple * 10.0**power
            candidate = float(f"{round(target / step) * step:.12g}")
            if low < candidate < high:
                return candidate
    return target


def round_cuts(cuts: Sequence[float]) -> tuple[float, ...]:
    """Moves each cut to the roundest number that is nearer to it than to its neighbours."""
    gaps = np.diff(cuts)
    rounded = []
    for position, cut in enumerate(cuts):
        gaps_beside = gaps[max(position - 1, 0) : position + 1]
        nearest_gap = gaps_beside.min() if len(gaps_beside) else 0.0
        half_of_cut = abs(cut) / 2 or math.inf  # no cut moves by a quarter of itself, unless it is zero
        slack = min(nearest_gap, half_of_cut) / 2
        rounded.append(_roundest(cut, cut - slack, cut + slack))
    return tuple(rounded)


def between_values(cuts: Sequence[float], values: Floats) -> tuple[float, ...]:
    """The roundest cuts that divide the sorted `values` in the same places as `cuts` do.

    Each new cut keeps clear of the values beside it, so that a change of precision cannot move one across it.
    """
    cleared_cuts = np.add(cuts, _CLEARANCE * np.abs(cuts))
    rounded = []
    for first_above in np.unique(np.searchsorted(values, cleared_cuts, "right")):
        if 0 < first_above < len(values):
            below, above = float(values[first_above - 1]), float(values[first_above])
            low, high = below + _CLEARANCE * abs(below), above - _CLEARANCE * abs(above)
            rounded.append(_roundest((below + above) / 2, low, high))
    return tuple(rounded)
