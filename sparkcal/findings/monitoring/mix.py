"""The population stability index (PSI): how far the mix of business has moved from that of the first periods."""

from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Flags, Floats, sum_by
from sparkcal.findings.monitoring.period_sample import Coding
from sparkcal.findings.monitoring.timeline import Timeline
from sparkcal.spark.batch import Batch

_LEAST_SHARE = 1e-4  # of a group, so that an empty one has a logarithm
_CHANCE_MARGIN = 3  # times the index that sampling alone would give
PSI_THRESHOLD = 0.1  # the usual threshold of the index


class MixShift(NamedTuple):
    """The shift in one column's mix, by period."""

    psi: Floats
    has_changed: Flags  # beyond what so few rows give by chance


def sum_exposures(rows: Batch, timeline: Timeline, coding: Coding) -> tuple[Floats, ...]:
    """The exposure by period and group, for each described column and then for each prediction."""
    period, period_count = timeline.period(rows), len(timeline.labels)
    price_codes = [coding.price_codes(rows, model) for model in range(len(coding.prices))]
    tables = []
    for binning, codes in zip((*coding.binnings, *coding.prices), coding.codes(rows) + price_codes, strict=True):
        by_cell = sum_by(period * binning.size + codes, rows.exposure, period_count * binning.size)
        tables.append(by_cell.reshape(period_count, -1))
    return tuple(tables)


def _shares(exposure: Floats) -> Floats:
    return np.maximum(exposure / exposure.sum(axis=-1, keepdims=True), _LEAST_SHARE)


def mix_shift(exposure: Floats, row_counts: Floats, opening_periods: int) -> MixShift:
    """Compares each period with the opening periods. The `exposure` is by period and group."""
    opening_exposure = exposure[:opening_periods].sum(0)
    opening_shares, shares = _shares(opening_exposure), _shares(exposure)
    psi = np.sum((shares - opening_shares) * np.log(shares / opening_shares), axis=1)
    by_chance = np.count_nonzero(opening_exposure) * (1 / row_counts + 1 / row_counts[:opening_periods].sum())
    return MixShift(psi, psi >= PSI_THRESHOLD + _CHANCE_MARGIN * by_chance)
