"""Fits the log factors of one rating table as a sum of steps, each shrunk unless the claims support it."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.banding import MISSING
from sparkcal.core.conditions.bands import Axis
from sparkcal.findings.measuring.isotonic import isotonic_rates
from sparkcal.findings.repair.correction import cell_numbers

# The scales are prior standard deviations of a step, in log factors.
_SCALES = (0.015, 0.04, 0.1)  # each is tried when a table is judged
_MARGIN_SCALE = 0.1  # of the table's overall level, and of the one-way steps of a two-way table
_NO_SCALE = 1e-6  # as good as having no steps
_CATEGORICAL_WIDTH = 2.0  # the scale of a level's step, relative to that of a step between bands
_NICHE_VARIANCE = 0.25  # of the one large step of a niche
_NICHE_SHRINKAGE = 10  # in expected claims, when that step is picked
_DEGREES_OF_FREEDOM = 1.0  # of Student's prior: most steps are small, and a few are not
_LEAST_WEIGHT = 1e-3  # of a cell, when the table is put in order


def _step_columns(axis: Axis, expected: Floats) -> Floats:
    """The design matrix of an axis's steps, with a row for each code. `expected` is by code too.

    It has a centred column for each edge or level, and one more for missing values if there are any.
    """
    codes, step_codes = np.arange(axis.size)[:, None], np.arange(1, axis.size - 1)
    columns: Any = (codes == step_codes if axis.is_categorical else codes > step_codes).astype(float)
    ordered = axis.ordered_codes
    columns[ordered] -= expected[ordered] @ columns[ordered] / (expected[ordered].sum() or 1)
    return np.column_stack([columns, codes == MISSING]) if expected[MISSING] else columns


def lines_along(table: Floats, dimension: int, codes: slice) -> Floats:
    """A view of the table in which the `codes` of one `dimension` run along the last."""
    return np.moveaxis(table, dimension, -1)[..., codes]


def make_monotone(log_factors: Floats, weight: Floats, axes: Sequence[Axis], signs: Sequence[int]) -> Floats:
    """The nearest table that rises along each axis whose sign is 1, and falls along each whose sign is -1."""
    log_factors = log_factors.copy()
    orders = [(dimension, axes[dimension].ordered_codes, sign) for dimension, sign in enumerate(signs) if sign]
    for _ in range(len(orders)):  # ordering one axis can disturb the other
        for dimension, codes, sign in orders:
            lines = lines_along(log_factors, dimension, codes)
            weights = lines_along(weight + _LEAST_WEIGHT, dimension, codes)
            for line in np.ndindex(lines.shape[:-1]):
                lines[line] = sign * isotonic_rates(sign * lines[line] * weights[line], weights[line])
    for dimension, codes, sign in orders:  # removes any disorder that is left
        lines = lines_along(log_factors, dimension, codes)
        lines[...] = sign * np.maximum.accumulate(sign * lines, axis=-1)
    return log_factors


class _Prior(NamedTuple):
    """One of the priors under which a table is judged."""

    scale: float
    variances: Floats  # of each step
    penalty: float = 0.0  # on its log evidence, if it was picked by looking at the claims


class _Posterior(NamedTuple):
    log_evidence: float
    steps: Floats


def _posterior(gradient: Floats, curvature: Floats, variances: Floats) -> _Posterior:
    """The log evidence and the mean steps under a normal prior, in the normal approximation to the likelihood."""
    triangle, is_lower = cho_factor(curvature + np.diag(1 / variances), check_finite=False)
    steps = cho_solve((triangle, is_lower), gradient, check_finite=False)
    return _Posterior(gradient @ steps / 2 - np.log(np.diag(triangle) * np.sqrt(variances)).sum(), steps)


class Smoother:
    """One rating table while it is being fitted. Call `judge` first, which picks its prior, and then `improve`.

    Both take two sums for each cell, after all tables so far: the `excess` of actual over expected claims, and the
    `expected` claims.
    """

    def __init__(
        self, axes: Sequence[Axis], signs: Sequence[int], codes: Sequence[Integers], expected: Floats
    ) -> None:
        self.axes, self.signs = axes, signs
        self.shape = tuple(axis.size for axis in axes)
        self.cell_of_row = cell_numbers(axes, codes)
        expected_by_cell = self.sum_by_cell(expected)
        if len(axes) == 1:
            margins = [expected_by_cell]
        else:
            grid = expected_by_cell.reshape(self.shape)
            margins = [grid.sum(axis=1), grid.sum(axis=0)]

        # Each axis has a constant column and its steps. The table's columns are their products.
        bases, are_steps, widths = [], [], []
        for axis, margin in zip(axes, margins, strict=True):
            basis = np.column_stack([np.ones(axis.size), _step_columns(axis, margin)])
            columns = basis.shape[1]
            bases.append(basis)
            are_steps.append(np.arange(columns) > 0)
            widths.append(np.full(columns, _CATEGORICAL_WIDTH if axis.is_categorical else 1.0))
        self._basis = reduce(np.kron, bases)
        self._is_step = reduce(np.kron, are_steps) > 0  # on every axis; the other columns are margins
        self._widths = reduce(np.kron, widths)
        self._scale, self._variances = 0.0, np.empty(0)
        self.log_factors = np.zeros(len(expected_by_cell))

    @property
    def name(self) -> str:
        return " x ".join(axis.feature for axis in self.axes)

    def sum_by_cell(self, values: Floats) -> Floats:
        return sum_by(self.cell_of_row, values, math.prod(self.shape))

    def _prior_variances(self, scale: float) -> Floats:
        return np.where(self._is_step, scale * self._widths, _MARGIN_SCALE) ** 2

    def _curvature(self, expected: Floats) -> Floats:
        return self._basis.T @ (expected[:, None] * self._basis)

    def _log_factors_of(self, steps: Floats, expected: Floats) -> Floats:
        """The log factors that the steps add up to, made to rise or fall as the signs ask."""
        log_factors = (self._basis @ steps).reshape(self.shape)
        return make_monotone(log_factors, expected.reshape(self.shape), self.axes, self.signs).ravel()

    def _niche_prior(self, gradient: Floats, curvature: Floats) -> _Prior:
        """The prior under which the most promising step is large, and all the others are tiny."""
        gains = np.where(self._is_step, gradient**2 / (np.diag(curvature) + _NICHE_SHRINKAGE), 0)
        smallest_scale = min(_SCALES)
        variances = self._prior_variances(smallest_scale / 3)
        variances[gains.argmax()] = _NICHE_VARIANCE
        return _Prior(smallest_scale, variances, penalty=math.log(len(gradient)))

    def judge(self, excess: Floats, expected: Floats) -> float:
        """Picks the prior that fits best, and returns the log Bayes factor for having this table.

        That is capped at the gain in log likelihood once the table is made to rise or fall.
        """
        if not self._is_step.any():
            return -math.inf
        gradient, curvature = excess @ self._basis, self._curvature(expected)
        priors = [_Prior(scale, self._prior_variances(scale)) for scale in _SCALES]
        priors.append(self._niche_prior(gradient, curvature))
        posteriors = [_posterior(gradient, curvature, prior.variances) for prior in priors]
        scores = [fit.log_evidence - prior.penalty for prior, fit in zip(priors, posteriors, strict=True)]
        best = max(range(len(priors)), key=lambda position: scores[position])
        self._scale, self._variances = priors[best].scale, priors[best].variances

        margins_alone = _posterior(gradient, curvature, self._prior_variances(_NO_SCALE))
        log_bayes_factor = float(scores[best] - margins_alone.log_evidence)
        log_factors = self._log_factors_of(posteriors[best].steps, expected)
        likelihood_gain = float(excess @ log_factors - expected @ log_factors**2 / 2)
        return min(log_bayes_factor, likelihood_gain)

    def improve(self, excess: Floats, expected: Floats) -> Floats:
        """Takes one Newton step and updates the variance of each step. Returns the change in the log factors."""
        covariance = np.linalg.inv(self._curvature(expected) + np.diag(1 / self._variances))
        steps = covariance @ ((excess + expected * self.log_factors) @ self._basis)
        from_prior = _DEGREES_OF_FREEDOM * self._prior_variances(self._scale)
        self._variances = (from_prior + steps**2 + np.diag(covariance)) / (_DEGREES_OF_FREEDOM + 1)
        change = self._log_factors_of(steps, expected) - self.log_factors
        change /= max(np.abs(change[expected > 0]).max(initial=0), 1)  # no log factor with rows moves more than 1
        self.log_factors = self.log_factors + change  # not in place, since a copy of the table may share it
        return change
