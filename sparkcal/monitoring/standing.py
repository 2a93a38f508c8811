"""When an alarm stands: its periods are mature, and its segment does not net out over a year."""

import math

import numpy as np

from sparkcal.arrays import Flags, Floats
from sparkcal.engine.batch import Batch
from sparkcal.reading.periods import span_of
from sparkcal.settings import Settings

_LAST_DROP, _EARLIER_DROP = 0.85, 0.95
_CLEAR, _VISIBLE = 3.3, 2.0  # standard errors
_LEAST_NET = 0.3  # of the periods' deviations
_PER_YEAR = np.array([1, 2, 4, 12, 52])


def periods_per_year(labels: tuple[str, ...], sample: Batch, settings: Settings) -> int:
    """From the labels or, if they do not tell, from the longer exposures."""
    if span := span_of(labels[-1]):
        return round(365 / ((span[1] - span[0]).days + 1))
    years = np.quantile(sample.size_by(False), 0.9) if settings.family != "gamma" else 1.0
    return int(_PER_YEAR[np.argmin(np.abs(np.log(_PER_YEAR * years)))])


def looking_immature(levels: Floats, errors: Floats, per_year: int) -> Flags:
    """The latest periods, if the level falls away in them further than it did a year before."""

    def drop(period: int) -> float:
        before = levels[max(period - 2, 0) : period].mean() if period > 0 else 0.0
        return levels[period] / before if before > 0 else 1.0

    immature = np.zeros(len(levels), bool)
    for period in range(len(levels) - 1, max(len(levels) - 1 - max(per_year, 2), 0), -1):
        is_last = period == len(levels) - 1
        left = drop(period) / (np.clip(drop(period - per_year), 0.01, 1) if per_year > 1 else 1)
        if left >= (min(_LAST_DROP, 1 - 3 * errors[period]) if is_last else _EARLIER_DROP):
            break
        immature[period] = True
    return immature


def outlasts_a_year(excess: Floats, variance: Floats, expected: Floats, per_year: int) -> bool:
    """Of a segment's periods so far. A shortfall of claims must also show before the last half year."""
    if len(excess) < per_year:  # a year without another claim would not make up for it
        return bool(excess.sum() - _CLEAR * math.sqrt(variance.sum()) > expected.max() * (per_year - len(excess)))
    for start in range(len(excess) - per_year, -1, -per_year):
        net, earlier = excess[start:].sum(), slice(start, len(excess) - per_year // 2)
        is_clear = abs(net) > max(
            _CLEAR * math.sqrt(variance[start:].sum()), _LEAST_NET * np.abs(excess[start:]).sum()
        )
        if is_clear and (net > 0 or excess[earlier].sum() < -_VISIBLE * math.sqrt(variance[earlier].sum())):
            return True
    return False
