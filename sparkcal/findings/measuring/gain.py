"""The fall in deviance from one set of rates to another, summed by policy (Diebold and Mariano)."""

import math
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed, sum_by
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.outcome import standard_error
from sparkcal.findings.measuring.ratios import Bounded, normal_margin
from sparkcal.findings.measuring.states import Moments, Reach, reach_of


@dataclass(frozen=True)
class Gain(Summed):
    """The sums from which a gain in deviance and its limits follow."""

    moments: Moments  # of the policies' gains
    reach: Reach  # of what a further claim would add
    by_cell: Floats  # what a shock of 100% in each cell of `shocks_by` would add

    @classmethod
    def of(cls, rows: JudgedRows, before: Floats, after: Floats) -> "Gain":
        """Sums the gain of the rates `after` over the rates `before`."""
        moments = Moments.of(rows.shared.by_policy(rows.deviance_gain(before, after)))
        per_claim = rows.family.gain_per_claim(before, after)
        rebasing = rows.model.rebasing
        by_cell = np.zeros(0)
        if rebasing and rebasing.cells:
            by_cell = sum_by(rows.batch.level_group, per_claim * rows.expected, len(rebasing.factors))
        return cls(moments, reach_of(per_claim, rows.expected), by_cell)

    def per_row(self, rows: float, noise: ClaimNoise) -> Bounded:
        """Returns the mean gain and its limits. Each limit allows for a further claim that works against it."""
        total = self.moments.mean[0] * self.moments.count
        policy_error = (standard_error(self.moments) or 0) * self.moments.count
        error = math.sqrt(policy_error**2 + noise.shock_variance * (self.by_cell @ self.by_cell))
        down = normal_margin(error, noise.alpha, noise.further_claim * self.reach.downward)
        up = normal_margin(error, noise.alpha, noise.further_claim * self.reach.upward)
        return Bounded(total / rows, (total - down) / rows, (total + up) / rows)
