"""The log factors of one rating table, as a sum of steps that are each shrunk as far as the claims allow."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkcal.arrays import Floats, Integers, sum_by
from sparkcal.conditions.bands import Axis
from sparkcal.search.isotonic import isotonic_rates

_SCALES = (0.015, 0.04, 0.1)  # of a step, tried when a table is judged
_TAILS = 1.0  # the degrees of freedom of Student's prior: most steps are small, and a few are not
_MARGIN = 0.1


def _steps(axis: Axis, expected: Floats) -> Floats:
    """By code: one column for each edge or level, centred, and one for a missing value."""
    codes = np.arange(axis.size)[:, None]
    columns: Any = 1.0 * (
        codes == np.arange(1, axis.size - 1) if axis.is_categorical else codes > np.arange(1, axis.size - 1)
    )
    known = axis.known
    columns[known] -= expected[known] @ columns[known] / (expected[known].sum() or 1)
    return np.column_stack([columns, codes == 0]) if expected[0] else columns


def in_order(logs: Floats, weight: Floats, axes: Sequence[Axis], signs: Sequence[int]) -> Floats:
    """The nearest table that rises or falls along each axis that has a sign."""
    logs, ordered = logs.copy(), [(at, axes[at].known, sign) for at, sign in enumerate(signs) if sign]
    for at, known, sign in ordered * len(ordered):
        lines, weights = (np.moveaxis(own, at, -1)[..., known] for own in (logs, weight + 1e-3))
        for line in np.ndindex(lines.shape[:-1]):
            lines[line] = sign * isotonic_rates(sign * lines[line] * weights[line], weights[line])
    for at, known, sign in ordered:
        lines = np.moveaxis(logs, at, -1)[..., known]
        lines[...] = sign * np.maximum.accumulate(sign * lines, axis=-1)
    return logs


class Smoother:
    def __init__(
        self, axes: Sequence[Axis], signs: Sequence[int], codes: Sequence[Integers], expected: Floats
    ) -> None:
        self.axes, self.signs, self.shape = axes, signs, tuple(axis.size for axis in axes)
        self.cell = codes[0] if len(axes) == 1 else codes[0] * axes[1].size + codes[1]
        due = self.sums(expected)
        margins = [due] if len(axes) == 1 else [due.reshape(self.shape).sum(1 - at) for at in range(2)]
        sides = [np.column_stack([np.ones(a.size), _steps(a, own)]) for a, own in zip(axes, margins, strict=True)]
        self._basis = reduce(np.kron, sides)
        self._is_own = reduce(np.kron, [np.arange(side.shape[1]) > 0 for side in sides]) > 0  # and no margin
        self._widths = reduce(
            np.kron,
            [np.full(side.shape[1], 1.0 + axis.is_categorical) for side, axis in zip(sides, axes, strict=True)],
        )
        self._scale, self._variances = 0.0, np.empty(0)
        self.logs = np.zeros(len(due))

    def sums(self, values: Floats) -> Floats:
        return sum_by(self.cell, values, math.prod(self.shape))

    def _prior(self, scale: float) -> Floats:
        return np.where(self._is_own, scale * self._widths, _MARGIN) ** 2

    def _ordered(self, logs: Floats, weight: Floats) -> Floats:
        return in_order(logs.reshape(self.shape), weight.reshape(self.shape), self.axes, self.signs).ravel()

    def worth(self, excess: Floats, weight: Floats) -> float:
        """The log Bayes factor of having this table, from what the others leave in its cells."""
        slopes, curvature = excess @ self._basis, self._basis.T @ (weight[:, None] * self._basis)
        if not self._is_own.any():
            return -math.inf

        def evidence(variances: Floats) -> tuple[float, Floats]:
            root = cho_factor(curvature + np.diag(1 / variances), check_finite=False)
            steps = cho_solve(root, slopes, check_finite=False)
            return slopes @ steps / 2 - np.log(np.diag(root[0]) * np.sqrt(variances)).sum(), steps

        margins = evidence(self._prior(1e-6))[0]
        one_step = np.where(self._is_own, slopes**2 / (np.diag(curvature) + 10), 0)
        niche = np.where(np.arange(len(slopes)) == one_step.argmax(), 0.25, self._prior(_SCALES[0] / 3))
        tried = [(scale, self._prior(scale), 0.0) for scale in _SCALES] + [
            (_SCALES[0], niche, math.log(len(slopes)))
        ]
        found = [(*evidence(variances), scale, variances, toll) for scale, variances, toll in tried]
        log_evidence, steps, self._scale, self._variances, toll = max(found, key=lambda own: own[0] - own[-1])
        logs = self._ordered(self._basis @ steps, weight)
        return min(float(log_evidence - toll - margins), float(excess @ logs - weight @ logs**2 / 2))

    def improve(self, excess: Floats, weight: Floats) -> Floats:
        """One Newton step. Returns the change."""
        curvature = self._basis.T @ (weight[:, None] * self._basis)
        covariance = np.linalg.inv(curvature + np.diag(1 / self._variances))
        steps = covariance @ ((excess + weight * self.logs) @ self._basis)
        self._variances = (_TAILS * self._prior(self._scale) + steps**2 + np.diag(covariance)) / (_TAILS + 1)
        change = self._ordered(self._basis @ steps, weight) - self.logs
        change /= max(np.abs(change[weight > 0]).max(initial=0), 1)
        self.logs = self.logs + change
        return change
