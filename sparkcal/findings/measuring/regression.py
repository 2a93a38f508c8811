"""A Poisson regression of the claims on one or two terms, with a model's prices as offset, from one pass.

The expected claims are summed on a fine grid of the terms, so the driver can fit it without the rows. For other
families it is a quasi-Poisson regression in which a noisier row counts less.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Integers, Summed, sums_by
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.ratios import Bounded, normal_margin

# The grid is even in arcsinh(term / _GRID_SCALE), so its cells widen away from zero, out to about 6.
_GRID_SCALE = 0.05
_STEPS_PER_LOG = 6
_STEPS_EACH_WAY = 33
_CONVERGED = 1e-9  # the largest change in a cell's log rate
_LARGEST_STEP = 2  # in a cell's log rate, in one iteration
_NO_VARIANCE = 1e-10
_MOST_ITERATIONS = 60
_CONSTANT = 0  # the first column


def _grid_cells(terms: Sequence[Floats], rows: int) -> tuple[Integers, int]:
    """Returns the grid cell of each row, and the number of cells."""
    cell, side = np.zeros(rows, np.intp), 2 * _STEPS_EACH_WAY + 1
    for term in terms:
        step = np.rint(_STEPS_PER_LOG * np.arcsinh(term / _GRID_SCALE)).clip(-_STEPS_EACH_WAY, _STEPS_EACH_WAY)
        cell = cell * side + step.astype(np.intp) + _STEPS_EACH_WAY
    return cell, side ** len(terms)


@dataclass(frozen=True)
class RegressionSums(Summed):
    """The sums from which a regression is fitted.

    They run over columns: first a constant 1, then the terms, then the probes. A probe is a further function that
    is tested, but not fitted.
    """

    actual: Floats  # the claims times each column
    by_cell: Floats  # in each grid cell, the expected claims times each column
    products: Floats  # the expected claims times each pair of columns
    squares: Floats  # of the residuals times the columns, added up by policy first
    pattern_error: Floats

    @classmethod
    def of(
        cls, rows: JudgedRows, terms: Sequence[Floats], probes: Sequence[Floats] = (), factors: Floats | float = 1
    ) -> "RegressionSums":
        """Sums a batch. The offset is the rows' prediction times the `factors`."""
        columns = np.column_stack([np.ones(len(rows.batch)), *terms, *probes])
        actual = rows.efficiency * rows.batch.response
        expected = rows.efficiency * rows.expected * factors
        weighted = expected[:, None] * columns
        by_policy = np.array([rows.shared.by_policy((actual - expected) * column) for column in columns.T])
        cell, cells = _grid_cells(terms, len(rows.batch))
        pattern_error = np.zeros(len(rows.batch)) if rows.pattern_error is None else rows.pattern_error
        return cls(
            actual=actual @ columns,
            by_cell=sums_by(cell, weighted, cells),
            products=weighted.T @ columns,
            squares=by_policy @ by_policy.T,
            pattern_error=(rows.efficiency * pattern_error) @ columns,
        )

    def variance_of(self, column: int) -> float:
        """Returns the variance of a column, weighted by expected claims."""
        expected = self.products[_CONSTANT, _CONSTANT]
        if not expected:
            return 0
        mean = self.products[_CONSTANT, column] / expected
        return float(self.products[column, column] / expected - mean**2)

    def varies(self, column: int) -> bool:
        return self.variance_of(column) > _NO_VARIANCE


@dataclass(frozen=True)
class Estimate:
    """A coefficient with its standard error."""

    value: float
    error: float
    pull: float = 0.0  # how far one further large claim could move it

    @property
    def statistic(self) -> float:
        """The distance from zero in standard errors, after allowing for the further claim."""
        return math.copysign(max(abs(self.value) - self.pull, 0) / math.hypot(self.error, self.pull), self.value)

    def with_limits(self, alpha: float, plus: float = 0.0) -> Bounded:
        """Returns the value and its limits, each shifted by `plus`."""
        margin = normal_margin(self.error, alpha, self.pull)
        return Bounded(plus + self.value, plus + self.value - margin, plus + self.value + margin)


@dataclass(frozen=True)
class Regression:
    """A fitted regression. Its first coefficient is the level, and the others belong to the terms."""

    sums: RegressionSums
    noise: ClaimNoise
    design: Floats  # by column of the sums: its part in the level, and in each fitted term
    coefficients: Floats
    fitted: Floats  # the fitted claims times each column
    curvature: Floats  # the fitted claims times each pair of columns

    @classmethod
    def fit(cls, sums: RegressionSums, terms: Sequence[Sequence[int]], noise: ClaimNoise) -> "Regression | None":
        """Fits the regression by Newton's method. Each term is the sum of the columns that it lists.

        Returns None where the claims fix no finite coefficients.
        """
        design = np.zeros((len(sums.actual), 1 + len(terms)))
        for term, columns in enumerate([[_CONSTANT], *terms]):
            design[list(columns), term] = 1
        cells = sums.by_cell[sums.by_cell[:, _CONSTANT] > 0]
        expected = cells[:, _CONSTANT]
        means = cells / expected[:, None]
        within_cells = sums.products - means.T @ cells
        coefficients = np.zeros(1 + len(terms))
        if sums.actual[_CONSTANT] <= 0:
            return None
        for _ in range(_MOST_ITERATIONS):
            fitted_by_cell = expected * np.exp(means @ design @ coefficients)
            curvature = means.T @ (fitted_by_cell[:, None] * means) + within_cells
            fitted = fitted_by_cell @ means + within_cells @ design @ coefficients
            information = design.T @ curvature @ design
            if np.linalg.cond(information) > 1 / _NO_VARIANCE:
                return None
            step = np.linalg.solve(information, (sums.actual - fitted) @ design)
            largest_change = np.abs(means @ design @ step).max()
            if largest_change < _CONVERGED:
                return cls(sums, noise, design, coefficients, fitted, curvature)
            coefficients = coefficients + step / max(largest_change / _LARGEST_STEP, 1)
        return None

    def _estimate(self, value: float, influence: Floats) -> Estimate:
        """Gives a value its standard error. `influence` is what a claim adds to it, as a mix of the columns."""
        model_variance = max(float(influence @ self.curvature @ influence), 0.0)
        variance = max(float(influence @ self.sums.squares @ influence), self.noise.dispersion * model_variance)
        variance += float(influence @ self.sums.pattern_error) ** 2
        large_influence = 2 * math.sqrt(model_variance / self.fitted[_CONSTANT])  # about its 95th percentile
        return Estimate(value, math.sqrt(variance), self.noise.further_weighted_claim * large_influence)

    @property
    def _inverse_information(self) -> Floats:
        return np.linalg.inv(self.design.T @ self.curvature @ self.design).astype(np.float64)

    def weighted_sum(self, weights: Sequence[float]) -> Estimate:
        """Estimates a weighted sum of the terms' coefficients."""
        mix = np.array([0, *weights])
        return self._estimate(float(mix @ self.coefficients), self.design @ self._inverse_information @ mix)

    def coefficient(self, term: int) -> Estimate:
        """Estimates the coefficient of one term. The terms are numbered from zero, without the level."""
        weights = [0] * (len(self.coefficients) - 1)
        weights[term] = 1
        return self.weighted_sum(weights)

    def probe_coefficient(self, column: int) -> Estimate | None:
        """Estimates the coefficient that a probe would get if it were fitted too.

        Returns None if the probe is a mix of the terms that are fitted already.
        """
        beyond_terms = -self.design @ self._inverse_information @ self.design.T @ self.curvature[:, column]
        beyond_terms[column] += 1
        information = float(beyond_terms @ self.curvature @ beyond_terms)
        if information <= _NO_VARIANCE * self.fitted[_CONSTANT]:
            return None
        return self._estimate(
            float(beyond_terms @ (self.sums.actual - self.fitted)) / information, beyond_terms / information
        )
