"""Isotonic recalibration (Wuethrich and Ziegel), from sums by prediction."""

from dataclasses import dataclass

import numpy as np

from sparkcal.basics.arrays import Floats, sum_by
from sparkcal.basics.families import Family


def isotonic_rates(response: Floats, exposure: Floats) -> Floats:
    """The rising rates nearest to the observed ones, for groups sorted by prediction."""
    from scipy.optimize import isotonic_regression  # executors only apply a fit

    return isotonic_regression(response / exposure, weights=exposure).x


@dataclass(frozen=True)
class Steps:
    """A rising step function of the prediction."""

    jumps: tuple[float, ...]
    rates: tuple[float, ...]

    @classmethod
    def fit(cls, keys: Floats, response: Floats, exposure: Floats, family: Family) -> "Steps":
        fitted = isotonic_rates(response, exposure)
        starts = np.flatnonzero(np.diff(fitted) > 1e-12 * fitted[1:]) + 1
        # No price may be zero, and no probability one: such a block joins its neighbour.
        if fitted[0] == 0:
            starts = starts[1:]
        if family.is_probability and fitted[-1] >= 1:
            starts = starts[:-1]
        block = np.searchsorted(starts, np.arange(len(keys)), side="right")
        rates = sum_by(block, response) / sum_by(block, exposure)
        jumps = (keys[starts - 1] + keys[starts]) / 2
        return cls(tuple(jumps.tolist()), tuple(rates.tolist()))

    def __call__(self, predictions: Floats) -> Floats:
        """Flat outside the fitted range; a prediction on a jump takes the upper rate. NaN stays NaN."""
        rates = np.asarray(self.rates)[np.searchsorted(np.asarray(self.jumps), predictions, side="right")]
        return np.where(np.isnan(predictions), np.nan, rates)
