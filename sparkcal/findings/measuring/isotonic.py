"""Isotonic recalibration (Wuethrich and Ziegel), from sums by prediction."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, sum_by
from sparkcal.core.families import Family

_MOST_BLOCKS_LEFT = 0.9  # as a share: a round of pooling that leaves more does not pay
_LEAST_RELATIVE_JUMP = 1e-12  # a smaller one is rounding


def _pool_one_by_one(response: Floats, exposure: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Pools adjacent violators: merges neighbouring blocks until their rates rise. Returns the same three sums."""
    blocks: list[tuple[float, float, float]] = []
    for claims, years, size in zip(response.tolist(), exposure.tolist(), sizes.tolist(), strict=True):
        while blocks:
            earlier_claims, earlier_years, earlier_size = blocks[-1]
            must_pool = earlier_claims / earlier_years >= claims / years
            if not must_pool:
                break
            blocks.pop()
            claims, years, size = claims + earlier_claims, years + earlier_years, size + earlier_size
        blocks.append((claims, years, size))
    pooled_response, pooled_exposure, pooled_sizes = np.array(blocks).reshape(-1, 3).T
    return pooled_response, pooled_exposure, pooled_sizes


def isotonic_rates(response: Floats, exposure: Floats) -> Floats:
    """The rising rates nearest to the observed ones, for groups sorted by prediction.

    SciPy has this only from 1.12, which Databricks 15.4 lacks. Falling runs are pooled at once while that pays.
    """
    sizes: Floats = np.ones(len(response))  # how many groups each block holds
    while len(response) > 1:
        starts = np.flatnonzero(np.diff(response / exposure, prepend=-np.inf) > 0)
        if len(starts) > _MOST_BLOCKS_LEFT * len(response):
            break
        response, exposure, sizes = (np.add.reduceat(values, starts) for values in (response, exposure, sizes))
    response, exposure, sizes = _pool_one_by_one(response, exposure, sizes)
    return np.repeat(response / exposure, sizes.astype(np.intp))


@dataclass(frozen=True)
class Steps:
    """A rising step function of the prediction."""

    jumps: tuple[float, ...]  # the predictions at which the rate steps up
    rates: tuple[float, ...]  # one more than there are jumps

    @classmethod
    def fit(cls, keys: Floats, response: Floats, exposure: Floats, family: Family) -> "Steps":
        """Fits the steps to sums by prediction. The `keys` are the predictions, in rising order."""
        fitted = isotonic_rates(response, exposure)
        starts = np.flatnonzero(np.diff(fitted) > _LEAST_RELATIVE_JUMP * fitted[1:]) + 1
        # No price may be zero, and no probability one: such a block joins its neighbour.
        [stand_in_for_zero] = family.without_recoveries(np.zeros(1))
        if fitted[0] <= 2 * stand_in_for_zero:
            starts = starts[1:]
        if family.is_probability and fitted[-1] >= 1:
            starts = starts[:-1]
        block = np.searchsorted(starts, np.arange(len(keys)), side="right")
        rates = sum_by(block, response) / sum_by(block, exposure)
        jumps = (keys[starts - 1] + keys[starts]) / 2
        return cls(tuple(jumps.tolist()), tuple(rates.tolist()))

    def __call__(self, predictions: Floats) -> Floats:
        """The rate of each prediction's step.

        It is flat outside the fitted range. A prediction on a jump takes the upper rate, and NaN stays NaN.
        """
        rates = np.asarray(self.rates)[np.searchsorted(np.asarray(self.jumps), predictions, side="right")]
        return np.where(np.isnan(predictions), np.nan, rates)
