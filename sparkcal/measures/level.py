"""Actual over expected, on all the judged rows."""

from dataclasses import replace

import numpy as np

from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import EVERY_SCOPE, Findings, Measure
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.parts.states import Groups
from sparkcal.measures.shocks import Lasting


class Level(Measure[Groups, Ratio]):
    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> Groups:
        return rows.groups(np.zeros(len(rows.batch), np.intp), 1)

    def conclude(self, state: Groups, model: Findings) -> Ratio:
        """Of the prediction as it was given, also under `rebase`."""
        factor = model.plan.rebasing.overall if model.plan.rebasing else 1
        if weather := model.of(Lasting):
            state = replace(state, pattern_error=np.hypot(state.pattern_error, weather.level_error))
        return model.of(Noise).ratio_rows(state)[0].of_prices_times(1 / factor)
