"""The tests that the paper compares with. They never change a verdict."""

import math

import numpy as np

from sparkcal.basics.arrays import Floats
from sparkcal.statistics.normal import Outcome, log_tail
from sparkcal.statistics.ratios import poisson_limits
from sparkcal.sums.accumulators import Moments

DENUIT_DRAWS = 500


def denuit_curve(rows: Floats, residual: Floats) -> Floats:
    """Cumulative residuals over groups sorted by prediction, divided by sqrt(n)."""
    return np.cumsum(residual) / math.sqrt(rows.sum())


def denuit_test(rows: Floats, residual: Floats, squares: Floats, seed: int, points: int) -> Outcome:
    """The largest cumulative residual (Denuit, Huyghe, Trufin and Verdebout), against multiplier draws.

    Past `points` groups, neighbours are pooled: the statistic and the draws then share those points.
    """
    count = round(rows.sum())
    if len(rows) > points:
        running = np.cumsum(rows) - rows
        starts = np.unique(np.searchsorted(running, np.linspace(0, running[-1], points)))
        rows, residual, squares = (np.add.reduceat(values, starts) for values in (rows, residual, squares))
    curve = denuit_curve(rows, residual)
    x, z = np.random.default_rng(seed).standard_normal((2, DENUIT_DRAWS, len(rows)))
    multipliers = np.sqrt(rows) * x
    products = residual / rows * multipliers + np.sqrt(np.maximum(squares - residual**2 / rows, 0)) * z
    draws = products.cumsum(axis=1) / math.sqrt(count) - curve * multipliers.sum(axis=1)[:, None] / count
    largest, statistic = np.abs(draws).max(axis=1), float(np.abs(curve).max())
    if largest.max() <= 1e-6 * statistic or not squares.any():
        return Outcome(count, note="No statistic: the residuals do not vary.")
    return Outcome(count, statistic, math.log((1 + np.sum(largest >= statistic)) / (1 + DENUIT_DRAWS)))


def calibration_bands(response: Floats, exposure: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Poisson limits on the rates of bins sorted by prediction (Delong, Gatti and Wuethrich)."""
    bins = len(response)
    first, last = np.triu_indices(bins)
    claims, years = (np.concatenate([[0], np.cumsum(values)]) for values in (response, exposure))
    run_lower, run_upper = poisson_limits(claims[last + 1] - claims[first], alpha / (bins**2 + bins))
    run_years = years[last + 1] - years[first]
    lower, upper = np.zeros(bins), np.full(bins, np.inf)
    np.maximum.at(lower, last, run_lower / run_years)
    np.minimum.at(upper, first, run_upper / run_years)
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]


def bands_test(predicted: Floats, lower: Floats, upper: Floats, rows: int) -> Outcome:
    outside = int(np.sum((predicted < lower) | (predicted > upper)))
    note = "The statistic counts bins outside the band; there is no p-value."
    return Outcome(rows, float(outside), note=note, rejected=outside > 0)


def wald_test(z: Moments) -> Outcome:
    """n mean' S^-1 mean against chi-square on the rank of S (Fissler, Lorentzen and Mayer); two functions."""
    scale = np.sqrt(np.diag(z.products) / max(z.count - 1, 1))
    varies = scale > 1e-13 * np.abs(z.mean)
    if z.count < 3 or not varies.any():
        return Outcome(z.count, note="No statistic: too few policies, or residuals that do not vary.")
    scale = scale[varies]
    correlation = z.products[np.ix_(varies, varies)] / (z.count - 1) / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(correlation)
    kept = sizes > 1e-10
    statistic = float(z.count * np.sum(((z.mean[varies] / scale) @ axes[:, kept]) ** 2 / sizes[kept]))
    if kept.sum() == 1:
        return Outcome(z.count, statistic, log_tail(math.sqrt(statistic), two_sided=True))
    return Outcome(z.count, statistic, -statistic / 2)  # the chi-square tail on two degrees, exactly
