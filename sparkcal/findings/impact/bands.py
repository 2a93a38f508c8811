"""The bands of a change in price, which every table of such changes shares."""

import numpy as np

from sparkcal.core.arrays import Floats, Integers

EDGES = tuple(step / 20 for step in range(-10, 11))  # each is the upper end of a band
LOWER_ENDS, UPPER_ENDS = (None, *EDGES), (*EDGES, None)
BANDS = len(UPPER_ENDS)


def band_of(factor: Floats) -> Integers:
    """The band of each price that is multiplied by the factor."""
    return np.searchsorted(EDGES, np.round(factor - 1, 9))  # an unchanged price stays in one band
