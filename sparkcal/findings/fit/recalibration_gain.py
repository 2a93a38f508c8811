"""Whether the isotonic fit lowers the deviance of rows that it has not seen."""

import math
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import sum_by
from sparkcal.core.settings import BOOSTING, LEARNING
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.outcome import standard_error
from sparkcal.findings.measuring.ratios import normal_margin
from sparkcal.findings.measuring.states import Moments
from sparkcal.spark.batch import policy_index


@dataclass(frozen=True)
class RecalibrationFields(Row):
    """The gain in deviance per row, and whether recalibration helps, hurts or has no clear effect."""

    recalibration_gain: float | None = None
    recalibration: str | None = None


class RecalibrationGain(Measure[Moments | None, RecalibrationFields]):
    """Judges the isotonic fit, which was made on the learning set, on the other sets."""

    def summarise(self, rows: JudgedRows) -> Moments | None:
        if rows.model.recalibration is None:
            return None
        unseen = np.flatnonzero(rows.batch.set > LEARNING)
        gain = rows.deviance_gain(rows.prediction, rows.model.recalibration(rows.prediction))[unseen]
        index = policy_index(rows.batch.policy[unseen])
        return Moments.of(gain if index is None else sum_by(index, gain))

    def conclude(self, state: Moments | None, model: Findings) -> RecalibrationFields:
        if state is None:
            return RecalibrationFields()
        error, gain = standard_error(state), state.mean[0]
        margin = math.inf if error is None else normal_margin(error, model.settings.alpha)
        if gain > margin:
            effect = "helps"
        elif gain < -margin:
            effect = "hurts"
        else:
            effect = "no clear effect"
        return RecalibrationFields(gain * state.count / model.profile.in_sets(BOOSTING).weighted_rows, effect)
