"""Actual/expected, with limits and p-values that hold in groups with few claims."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv, ndtri

from sparkcal.core.arrays import Floats, divide
from sparkcal.core.families import variance_per_claim_by_group
from sparkcal.findings.measuring.measure import Row

_TINY = 1e-300  # stands in for zero where a function needs a positive number
_LEAST_UNIT_SHARE = 1e-12  # of the expected claims


class Bounded(NamedTuple):
    """An estimate with its lower and upper limit."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Ratio(Row):
    """The actual and expected claims of some rows, and their ratio with its limits.

    When it is a field of another `Row`, its own fields become columns of that row.
    """

    rows: int
    exposure: float
    actual: float
    expected: float
    actual_to_expected: float
    actual_to_expected_lower: float
    actual_to_expected_upper: float

    def with_prices_scaled(self, factor: float) -> "Ratio":
        """Returns the ratio that these rows would have if every price were multiplied by `factor`."""
        ratio, lower, upper = (value / factor for value in self.with_limits)
        return Ratio(self.rows, self.exposure, self.actual, self.expected * factor, ratio, lower, upper)

    @property
    def with_limits(self) -> Bounded:
        return Bounded(self.actual_to_expected, self.actual_to_expected_lower, self.actual_to_expected_upper)

    @property
    def least_miss(self) -> float:
        """The least gap between actual and expected claims that the limits allow. Zero if they include 1."""
        return max(self.actual_to_expected_lower - 1, 1 - self.actual_to_expected_upper, 0) * self.expected

    @property
    def is_off(self) -> bool:
        """Whether the limits exclude 1."""
        return not self.actual_to_expected_lower <= 1 <= self.actual_to_expected_upper


@dataclass(frozen=True)
class Ratios:
    """Actual/expected in several groups, with one entry for each group.

    Limits and p-values treat actual / unit as a Poisson count. The unit absorbs claim sizes and overdispersion.
    """

    actual: Floats
    expected: Floats
    unit: Floats  # the variance for each expected claim
    further_claim: Floats | float = 0.0  # a large claim that a group may not have had yet; raises the upper limit

    @classmethod
    def of(
        cls,
        actual: Floats,
        expected: Floats,
        squares: Floats,
        model_variance: Floats,
        further_claim: Floats | float = 0.0,
    ) -> "Ratios":
        """Builds the ratios from the sums of each group.

        `squares` sums the squared residuals of policies, and `model_variance` includes the dispersion.
        """
        unit = variance_per_claim_by_group(squares, actual, expected, at_least=divide(model_variance, expected))
        return cls(actual, expected, np.maximum(unit, _LEAST_UNIT_SHARE * expected + _TINY), further_claim)

    @property
    def ratio(self) -> Floats:
        return divide(self.actual, self.expected, np.nan)

    def _with_further_claim(self) -> tuple[Floats, Floats]:
        """Returns the count and its unit after the further claim.

        Where recoveries exceed the claims, their total is taken as zero.
        """
        actual = np.maximum(self.actual, 0) + self.further_claim
        unit = self.unit + divide(np.square(self.further_claim), np.maximum(actual, self.expected))
        return actual / unit, unit

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Returns Garwood's exact limits on each ratio. With no claims they are 0 and a finite number.

        A negative total is no Poisson count, so its lower limit is a normal one.
        """
        lower_count, _ = poisson_limits(np.maximum(self.actual, 0) / self.unit, alpha / 2)
        normal_lower = self.actual + ndtri(alpha / 2) * np.sqrt(self.unit * self.expected)
        lower = np.where(self.actual < 0, normal_lower, lower_count * self.unit)
        count, unit = self._with_further_claim()
        _, upper_count = poisson_limits(count, alpha / 2)
        return divide(lower, self.expected, np.nan), divide(upper_count * unit, self.expected, np.nan)

    def approximate_limits(self, tail: float) -> tuple[Floats, Floats]:
        """Returns limits on each ratio that each fail with the chance `tail`, by Byar's form of Garwood's limits.

        It needs no inverse gamma function, so it suits very many groups. It allows for no further claim, and takes
        a negative total as zero.
        """

        def limit(count: Floats, z: float) -> Floats:
            root = 1 - 1 / (9 * count + 1e-9) + z / (3 * np.sqrt(count + 1e-9))
            return count * np.maximum(root, 0) ** 3 * self.unit / self.expected

        count, z = np.maximum(self.actual, 0) / self.unit, -ndtri(tail)
        return limit(count, -z), limit(count + 1, z)

    def p_too_cheap(self) -> Floats:
        """Returns the chance of at least so many claims, if the prices are right."""
        count = self.actual / self.unit
        return np.where(count > 0, gammainc(np.maximum(count, _TINY), self.expected / self.unit), 1.0)

    def p_too_dear(self) -> Floats:
        """Returns the chance of at most so many claims, if the prices are right."""
        count, unit = self._with_further_claim()
        return poisson_chance_of_at_most(count, self.expected / unit)


def poisson_chance_of_at_most(count: Floats | float, mean: Floats | float) -> Floats:
    """Returns the chance that a Poisson variable with this mean is at most `count`, which need not be whole."""
    return gammaincc(count + 1, mean)


def poisson_limits(count: Floats, tail: float) -> tuple[Floats, Floats]:
    """Returns Garwood's lower and upper limit on a Poisson mean. Each fails with the chance `tail`."""
    lower = np.where(count > 0, gammaincinv(np.maximum(count, _TINY), tail), 0.0)
    return lower, gammaincinv(count + 1, 1 - tail)


def normal_margin(error: float, alpha: float, pull: float = 0.0) -> float:
    """Returns the distance from an estimate with this standard error to one of its two normal limits.

    `pull` is how far one further large claim could move the estimate. It shifts the limit and adds to the error.
    """
    return pull + float(ndtri(1 - alpha / 2)) * math.hypot(error, pull)


def holm(p_values: Floats) -> Floats:
    """Adjusts p-values by Holm's method.

    The chance of any false finding then stays below the level that the adjusted values are compared with.
    """
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
