"""For a yes/no model: the Brier score, and the calibration slope and intercept."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sparkcal.core.arrays import Floats
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row

_MOST_ITERATIONS = 50
_LARGEST_CONDITION = 1e12
_CONVERGED = 1e-10


@dataclass(frozen=True)
class YesNoFields(Row):
    """The Brier score, and the line of a logistic regression of the outcome on the logit of the prediction."""

    brier_score: float
    calibration_intercept: float | None = None
    calibration_slope: float | None = None


def _logistic_fit(logits: Floats, events: Floats, trials: Floats) -> tuple[float | None, float | None]:
    """Returns the intercept and the slope, by Newton's method.

    Both are None if the prediction is constant, or if it separates the outcomes fully.
    """
    if len(logits) < 2:
        return None, None
    design = np.column_stack([np.ones(len(logits)), logits])
    coefficients = np.zeros(2)
    for _ in range(_MOST_ITERATIONS):
        chance = expit(design @ coefficients)
        curvature = design.T @ (design * (trials * chance * (1 - chance))[:, None])
        if np.linalg.cond(curvature) > _LARGEST_CONDITION:
            break
        step = np.linalg.solve(curvature, design.T @ (events - trials * chance))
        coefficients += step
        if np.abs(step).max() < _CONVERGED:
            intercept, slope = coefficients.tolist()
            return intercept, slope
    return None, None


class YesNo(Measure[float | None, list[Row]]):
    """Measures a yes/no model. Its state is the total of the Brier score, or None for another family."""

    def summarise(self, rows: JudgedRows) -> float | None:
        return float(np.sum(rows.residual**2 / rows.batch.exposure)) if rows.family.is_probability else None

    def conclude(self, state: float | None, model: Findings) -> list[Row]:
        if state is None:
            return []
        cohorts = model.cohorts
        logits = logit(cohorts.expected / cohorts.exposure)
        intercept, slope = _logistic_fit(logits, cohorts.response, cohorts.exposure)
        return [YesNoFields(state / model.judged.weighted_rows, intercept, slope)]
