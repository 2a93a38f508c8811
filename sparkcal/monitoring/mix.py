"""How far the mix of business has moved from the first periods': the population stability index."""

import numpy as np

from sparkcal.arrays import Flags, Floats, sum_by
from sparkcal.engine.batch import Batch
from sparkcal.monitoring.period_sample import Coding
from sparkcal.monitoring.timeline import Timeline

_LEAST_SHARE = 1e-4
CHANGED = 0.1  # the usual threshold


def exposures(rows: Batch, timeline: Timeline, coding: Coding) -> tuple[Floats, ...]:
    """By period and group, for each described column and then each prediction."""
    period, periods = timeline.period(rows), len(timeline.labels)
    codes = [*coding.codes(rows), *(coding.price_codes(rows, model) for model in range(len(coding.prices)))]
    return tuple(
        sum_by(period * own.size + column, rows.exposure, periods * own.size).reshape(periods, -1)
        for own, column in zip((*coding.binnings, *coding.prices), codes, strict=True)
    )


def stability(exposure: Floats, rows: Floats, opening: int) -> tuple[Floats, Flags]:
    """The index of each period, and whether it shows a change beyond what so few rows give by chance."""
    first, shares = (
        np.maximum(own / own.sum(axis=-1, keepdims=True), _LEAST_SHARE)
        for own in (exposure[:opening].sum(0), exposure)
    )
    index = np.sum((shares - first) * np.log(shares / first), axis=1)
    by_chance = np.count_nonzero(exposure[:opening].sum(0)) * (1 / rows + 1 / rows[:opening].sum())
    return index, index >= CHANGED + 3 * by_chance
