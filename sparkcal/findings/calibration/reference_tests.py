"""Denuit's test and the Wald test of auto-calibration, for comparison. They never change a verdict."""

import math

import numpy as np

from sparkcal.core.arrays import Floats
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure
from sparkcal.findings.measuring.outcome import ROUNDING_ERROR, HypothesisTest, Outcome, log_tail
from sparkcal.findings.measuring.states import Moments

DENUIT_DRAWS = 500


def denuit_curve(rows: Floats, residual: Floats) -> Floats:
    """Returns the cumulative residuals over groups sorted by prediction, divided by sqrt(n)."""
    return np.cumsum(residual) / math.sqrt(rows.sum())


def _largest_in_draws(rows: Floats, residual: Floats, squares: Floats, seed: int) -> Floats:
    """Simulates the statistic under the null hypothesis, with a normal multiplier for each row.

    Two normal numbers for each group are enough: one for its multipliers' sum, and one for the rest of its
    residuals' variance.
    """
    count = round(rows.sum())
    between, within = np.random.default_rng(seed).standard_normal((2, DENUIT_DRAWS, len(rows)))
    multipliers = np.sqrt(rows) * between
    within_deviation = np.sqrt(np.maximum(squares - residual**2 / rows, 0))
    products = residual / rows * multipliers + within_deviation * within
    centre = denuit_curve(rows, residual) * multipliers.sum(axis=1)[:, None] / count
    return np.abs(products.cumsum(axis=1) / math.sqrt(count) - centre).max(axis=1)


def denuit_test(rows: Floats, residual: Floats, squares: Floats, seed: int, points: int) -> Outcome:
    """Tests the largest cumulative residual against multiplier draws (Denuit, Huyghe, Trufin and Verdebout).

    The arrays hold the sums of groups sorted by prediction. If there are more than `points` groups, neighbours are
    pooled, both for the statistic and for the draws.
    """
    count = round(rows.sum())
    if len(rows) > points:
        rows_before = np.cumsum(rows) - rows
        starts = np.unique(np.searchsorted(rows_before, np.linspace(0, rows_before[-1], points)))
        rows, residual, squares = (np.add.reduceat(values, starts) for values in (rows, residual, squares))
    statistic = float(np.abs(denuit_curve(rows, residual)).max())
    draws = _largest_in_draws(rows, residual, squares, seed)
    if draws.max() <= 1e-6 * statistic or not squares.any():
        return Outcome(count, note="No statistic: the residuals do not vary.")
    p_value = (1 + np.sum(draws >= statistic)) / (1 + DENUIT_DRAWS)
    return Outcome(count, statistic, math.log(p_value))


class DenuitTest(Measure[None, HypothesisTest]):
    """Runs Denuit's test on the sums by price."""

    def conclude(self, state: None, model: Findings) -> HypothesisTest:
        cohorts, settings = model.cohorts, model.settings
        residual = cohorts.response - cohorts.expected
        outcome = denuit_test(cohorts.rows, residual, cohorts.squares, settings.seed, settings.denuit_points)
        outcome = outcome.with_caution_on_repeats(model.profile.repeats_policies)
        return outcome.row("auto_calibration", "denuit", settings.alpha)


def wald_test(moments: Moments) -> Outcome:
    """Tests whether the residual times each of two test functions has a mean of zero.

    The statistic is n mean' S^-1 mean, which is chi-square on the rank of S (Fissler, Lorentzen and Mayer).
    """
    count = moments.count
    deviations = np.sqrt(np.diag(moments.products) / max(count - 1, 1))
    varies = deviations > ROUNDING_ERROR * np.abs(moments.mean)
    if count < 3 or not varies.any():
        return Outcome(count, note="No statistic: too few policies, or residuals that do not vary.")
    deviations = deviations[varies]
    correlation = moments.products[np.ix_(varies, varies)] / (count - 1) / np.outer(deviations, deviations)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > 1e-10
    components = (moments.mean[varies] / deviations) @ eigenvectors[:, kept]
    statistic = float(count * np.sum(components**2 / eigenvalues[kept]))
    if kept.sum() == 1:
        return Outcome(count, statistic, log_tail(math.sqrt(statistic), two_sided=True))
    return Outcome(count, statistic, -statistic / 2)  # the log of the chi-square tail on two degrees, exactly


class WaldTest(Measure[Moments, HypothesisTest]):
    """Runs the Wald test with two test functions: a constant, and the centred prediction."""

    def summarise(self, rows: JudgedRows) -> Moments:
        assert rows.model.probes
        return rows.moments(np.ones(1), rows.prediction - np.exp(rows.model.probes.fixed.centre))

    def conclude(self, state: Moments, model: Findings) -> HypothesisTest:
        return wald_test(state).row("auto_calibration", "wald", model.settings.alpha)
