"""Actual over expected, on all the judged rows."""

import numpy as np

from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.states import Groups


class Level(Measure[Groups, Ratio]):
    """Actual/expected of the prediction as it was given, even under `rebase`."""

    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> Groups:
        return rows.groups(np.zeros(len(rows.batch), np.intp), 1)

    def conclude(self, state: Groups, model: Findings) -> Ratio:
        [ratio] = model.of(Noise).ratio_rows(state)
        rebase_factor = model.plan.rebasing.overall if model.plan.rebasing else 1
        return ratio.with_prices_scaled(1 / rebase_factor)
