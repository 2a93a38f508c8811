"""Whether the isotonic fit lowers the deviance of rows that it has not seen."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sparkcal.arrays import sum_by
from sparkcal.engine.batch import policy_index
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.outcome import standard_error
from sparkcal.measures.parts.states import Moments
from sparkcal.settings import BOOSTING, LEARNING


@dataclass(frozen=True)
class RecalibrationFields(Row):
    recalibration_gain: float | None = None
    recalibration: str | None = None


class RecalibrationGain(Measure[Moments | None, RecalibrationFields]):
    def summarise(self, rows: JudgedRows) -> Moments | None:
        if rows.model.recalibration is None:
            return None
        fresh = np.flatnonzero(rows.batch.set > LEARNING)
        gain = rows.deviance_gain(rows.prediction, rows.model.recalibration(rows.prediction))[fresh]
        index = policy_index(rows.batch.policy[fresh])
        return Moments.of(gain if index is None else sum_by(index, gain))

    def conclude(self, state: Moments | None, model: Findings) -> RecalibrationFields:
        if state is None:
            return RecalibrationFields()
        error, gain = standard_error(state), state.mean[0]
        margin = math.inf if error is None else ndtri(1 - model.settings.alpha / 2) * error
        effect = "helps" if gain > margin else "hurts" if gain < -margin else "no clear effect"
        return RecalibrationFields(gain * state.count / model.profile.in_sets(BOOSTING).weighted_rows, effect)
