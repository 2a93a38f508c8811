"""Actual over expected, with intervals and p-values that hold in thin groups."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv, ndtri

from sparkcal.arrays import Floats, divide
from sparkcal.measures.parts.measure import Row


@dataclass(frozen=True)
class Ratio(Row):
    """As a field of a row, it is spread over the row's columns."""

    rows: int
    exposure: float
    actual: float
    expected: float
    actual_to_expected: float
    actual_to_expected_lower: float
    actual_to_expected_upper: float

    def of_prices_times(self, factor: float) -> "Ratio":
        ratios = (ratio / factor for ratio in self.with_limits)
        return Ratio(self.rows, self.exposure, self.actual, self.expected * factor, *ratios)

    @property
    def with_limits(self) -> tuple[float, float, float]:
        return self.actual_to_expected, self.actual_to_expected_lower, self.actual_to_expected_upper

    @property
    def sure_miss(self) -> float:
        """The claims by which the interval misses 1."""
        return max(self.actual_to_expected_lower - 1, 1 - self.actual_to_expected_upper, 0) * self.expected

    @property
    def is_off(self) -> bool:
        return not self.actual_to_expected_lower <= 1 <= self.actual_to_expected_upper


@dataclass(frozen=True)
class Ratios:
    """Treats actual / unit as a Poisson count. The unit absorbs claim sizes and overdispersion."""

    actual: Floats
    expected: Floats
    unit: Floats
    further_claim: Floats | float = 0.0  # one that each group may not have had yet; it raises the upper limit

    @classmethod
    def of(
        cls,
        actual: Floats,
        expected: Floats,
        squares: Floats,
        model_variance: Floats,
        further_claim: Floats | float = 0.0,
    ) -> "Ratios":
        """`squares` sums the squared residuals of policies; `model_variance` includes the dispersion."""
        observed = divide(squares, np.maximum(actual, expected))
        unit = np.maximum(observed, divide(model_variance, expected))
        return cls(actual, expected, np.maximum(unit, 1e-12 * expected + 1e-300), further_claim)

    @property
    def ratio(self) -> Floats:
        return divide(self.actual, self.expected, np.nan)

    def _with_further_claim(self) -> tuple[Floats, Floats]:
        """The count and its unit. Where recoveries exceed the claims, the count is zero."""
        actual = np.maximum(self.actual, 0) + self.further_claim
        unit = self.unit + divide(np.square(self.further_claim), np.maximum(actual, self.expected))
        return actual / unit, unit

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Garwood's limits. With no claims they are 0 and a finite number."""
        lower = poisson_limits(np.maximum(self.actual, 0) / self.unit, alpha / 2)[0] * self.unit
        below_zero = self.actual + ndtri(alpha / 2) * np.sqrt(self.unit * self.expected)
        count, unit = self._with_further_claim()
        limits = np.where(self.actual < 0, below_zero, lower), poisson_limits(count, alpha / 2)[1] * unit
        return divide(limits[0], self.expected, np.nan), divide(limits[1], self.expected, np.nan)

    def p_too_cheap(self) -> Floats:
        count = self.actual / self.unit
        return np.where(count > 0, gammainc(np.maximum(count, 1e-300), self.expected / self.unit), 1.0)

    def p_too_dear(self) -> Floats:
        count, unit = self._with_further_claim()
        return gammaincc(count + 1, self.expected / unit)


def poisson_limits(count: Floats, tail: float) -> tuple[Floats, Floats]:
    lower = np.where(count > 0, gammaincinv(np.maximum(count, 1e-300), tail), 0.0)
    return lower, gammaincinv(count + 1, 1 - tail)


def holm(p_values: Floats) -> Floats:
    """Adjusted p-values: the chance of any false finding stays below the level that they are held to."""
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
