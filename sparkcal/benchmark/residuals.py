"""A model's residuals on the driver's sample, on one scale for every family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, divide, sum_by
from sparkcal.core.families import Family, variance_per_claim
from sparkcal.spark.batch import Batch, policy_index

_AMOUNT_QUANTILE = 0.995  # claim amounts are capped here
_LEAST_AMOUNT_DISPERSION = 1e-12
_LEAST_RELATIVE_LEVEL = 1e-9  # keeps a group without claims from expecting exactly none


@dataclass(frozen=True)
class Residuals:
    """The actual and expected claims of each row, with its prediction and its feature codes.

    They are scaled to behave like Poisson counts: over any rows, the sum of `expected` is both the mean and the
    variance of the sum of `actual`.
    """

    prediction: Floats
    actual: Floats
    expected: Floats
    codes: Sequence[Integers]
    level: float = 1.0  # the overall actual/expected, before any levelling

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
        """The residuals of a `prediction` on sampled rows.

        `weight` is the number of portfolio rows that each stands for. If `level_free`, the expected claims of each
        level group are scaled to its actual claims.
        """
        scale = weight * family.efficiency(prediction)
        actual = scale * np.maximum(rows.response, 0)
        expected = scale * (rows.exposure * prediction)
        if family.is_amount and actual.any():  # one large claim must not steer the search
            capped = np.minimum(actual, np.quantile(actual[actual > 0], _AMOUNT_QUANTILE))
            actual = capped * (max(scale @ rows.response, 0.0) / capped.sum())
        level = float(actual.sum() / expected.sum())
        if level_free and actual.any():
            expected = scale_to_actual(expected, actual, rows.level_group)
        dispersion = variance_per_claim(np.sum((actual - expected) ** 2), expected.sum())
        dispersion = max(dispersion, _LEAST_AMOUNT_DISPERSION if family.is_amount else rows.weight.min())
        return cls(prediction, actual / dispersion, expected / dispersion, codes, level)

    def where(self, keep: Flags) -> "Residuals":
        codes = [column[keep] for column in self.codes]
        return Residuals(self.prediction[keep], self.actual[keep], self.expected[keep], codes, self.level)

    def by_policy(self, rows: Batch) -> "Residuals":
        """The residuals, scaled down for the correlation between the rows of one policy."""
        policy = policy_index(rows.policy)
        clustering: Floats | float = 1.0
        if policy is not None:
            error = self.actual - self.expected
            clustering = max(np.sum(sum_by(policy, error) ** 2) / (error @ error or 1), 1.0)
        return replace(self, actual=self.actual / clustering, expected=self.expected / clustering)


def scale_to_actual(expected: Floats, actual: Floats, group: Integers) -> Floats:
    """The expected claims, scaled so that each group's total equals its actual claims."""
    factors = divide(sum_by(group, actual), sum_by(group, expected))
    return expected * np.maximum(factors, _LEAST_RELATIVE_LEVEL * factors.max())[group]
