"""A model's residuals on the driver's sample, on one scale for every family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Floats, Integers, divide, sum_by
from sparkcal.engine.batch import Batch, policy_index
from sparkcal.families import Family

_AMOUNT_QUANTILE = 0.995


@dataclass(frozen=True)
class Residuals:
    """Scaled so that `actual` summed over any rows has the mean and the variance of `expected`."""

    prediction: Floats
    actual: Floats
    expected: Floats
    codes: Sequence[Integers]
    level: float = 1.0  # actual over expected, before that was set right

    @classmethod
    def of(
        cls,
        rows: Batch,
        weight: Floats,
        codes: Sequence[Integers],
        prediction: Floats,
        family: Family,
        *,
        level_free: bool,
    ) -> "Residuals":
        """`weight` is that of the thinning. If `level_free`, each level group expects what it has."""
        scale, expected = weight * family.efficiency(prediction), rows.exposure * prediction
        actual, expected = scale * np.maximum(rows.response, 0), scale * expected
        if family.is_amount and actual.any():  # one large claim must not steer the search
            capped = np.minimum(actual, np.quantile(actual[actual > 0], _AMOUNT_QUANTILE))
            actual = capped * (max(scale @ rows.response, 0.0) / capped.sum())
        level = float(actual.sum() / expected.sum())
        if level_free and actual.any():
            expected = levelled(expected, actual, rows.level_group)
        dispersion = np.sum((actual - expected) ** 2) / expected.sum()
        dispersion = max(dispersion, 1e-12 if family.is_amount else rows.weight.min())
        return cls(prediction, actual / dispersion, expected / dispersion, codes, level)

    def by_policy(self, rows: Batch) -> "Residuals":
        """Scaled down as far as the rows of one policy agree."""
        index, error = policy_index(rows.policy), self.actual - self.expected
        clustering = 1.0 if index is None else max(np.sum(sum_by(index, error) ** 2) / (error @ error or 1), 1.0)
        return replace(self, actual=self.actual / clustering, expected=self.expected / clustering)


def levelled(expected: Floats, actual: Floats, group: Integers) -> Floats:
    factors = divide(sum_by(group, actual), sum_by(group, expected))
    return expected * np.maximum(factors, 1e-9 * factors.max())[group]
