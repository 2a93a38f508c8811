"""How well prices rank risks: the deviance split, and the Lorenz and concentration curves.

All inputs are sums over groups of equal prediction, sorted by it.
"""

import numpy as np

from sparkcal.basics.arrays import Floats
from sparkcal.basics.families import Family
from sparkcal.statistics.isotonic import Steps


def deviance_split(
    prediction: Floats, response: Floats, exposure: Floats, rows: float, family: Family
) -> tuple[float, float]:
    """Miscalibration and discrimination, per row. The deviance within a group cancels in both."""
    observed, keys = response / exposure, np.arange(len(response), dtype=float)
    overall = np.full(len(observed), response.sum() / exposure.sum())
    model, isotonic, constant = (
        float(np.sum(exposure * family.deviance(observed, rates))) / rows
        for rates in (prediction, Steps.fit(keys, response, exposure, family)(keys), overall)
    )
    return model - isotonic, constant - isotonic


def cumulative_share(values: Floats) -> Floats:
    """From 0 to 1, with a leading zero. All zeros if there is nothing to share."""
    return np.concatenate([[0.0], np.cumsum(values) / (values.sum() or 1)])


def gini(exposure: Floats, amounts: Floats) -> float | None:
    """Twice the area between the diagonal and the curve of cumulative amounts against exposure."""
    if not amounts.any():
        return None
    x, y = cumulative_share(exposure), cumulative_share(amounts)
    return float(1 - np.sum(np.diff(x) * (y[1:] + y[:-1])))
