"""The Wald test of auto-calibration, for comparison. It never changes a verdict."""

import math

import numpy as np

from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure
from sparkcal.findings.measuring.outcome import ROUNDING_ERROR, HypothesisTest, Outcome, log_tail
from sparkcal.findings.measuring.states import Moments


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
