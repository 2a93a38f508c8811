"""The two conditions for an alarm to stand: its periods are mature, and its segment does not net out in a year."""

import math

import numpy as np

from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.periods import span_of
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch

# A period looks immature if it keeps less than this share of the level before it.
_KEPT_BY_LAST, _KEPT_BY_EARLIER = 0.85, 0.95
_LAST_DROP_ERRORS = 3  # the last period's drop must also exceed so many standard errors
_CLEAR, _VISIBLE = 3.3, 2.0  # standard errors
_LEAST_NET_SHARE = 0.3  # of the periods' absolute deviations, which must be left after they are netted
_USUAL_PERIODS_PER_YEAR = np.array([1, 2, 4, 12, 52])
_LONG_EXPOSURE_QUANTILE = 0.9


def count_periods_per_year(labels: tuple[str, ...], sample: Batch, settings: Settings) -> int:
    """How many periods make a year, judged by the labels or, if they do not tell, by the longer exposures."""
    if span := span_of(labels[-1]):
        first_day, last_day = span
        return round(365 / ((last_day - first_day).days + 1))
    years = np.quantile(sample.size_by(False), _LONG_EXPOSURE_QUANTILE) if settings.family != "gamma" else 1.0
    nearest = np.argmin(np.abs(np.log(_USUAL_PERIODS_PER_YEAR * years)))
    return int(_USUAL_PERIODS_PER_YEAR[nearest])


def look_immature(levels: Floats, relative_errors: Floats, periods_per_year: int) -> Flags:
    """Marks the latest periods if actual/expected falls away in them, further than it did a year before."""

    def share_kept(period: int) -> float:
        """A period's level, as a share of the mean of the two before it."""
        before = levels[max(period - 2, 0) : period].mean() if period > 0 else 0.0
        return levels[period] / before if before > 0 else 1.0

    immature = np.zeros(len(levels), bool)
    last = len(levels) - 1
    most_immature = max(periods_per_year, 2)
    for period in range(last, max(last - most_immature, 0), -1):
        kept = share_kept(period)
        if periods_per_year > 1:  # a drop that came a year before too is a season
            kept = kept / np.clip(share_kept(period - periods_per_year), 0.01, 1)
        if period == last:
            least_kept = min(_KEPT_BY_LAST, 1 - _LAST_DROP_ERRORS * relative_errors[period])
        else:
            least_kept = _KEPT_BY_EARLIER
        if kept >= least_kept:
            break
        immature[period] = True
    return immature


def outlasts_a_year(excess: Floats, variance: Floats, expected: Floats, periods_per_year: int) -> bool:
    """Whether a segment's excess of claims is clear over whole years, so that no season explains it.

    The arguments are by period, up to now. A shortfall of claims must also show before the last half year.
    """
    period_count = len(excess)
    if period_count < periods_per_year:
        # It is clear only if the rest of the year, without another claim, would not make up for it.
        least_excess = excess.sum() - _CLEAR * math.sqrt(variance.sum())
        return bool(least_excess > expected.max() * (periods_per_year - period_count))
    for start in range(period_count - periods_per_year, -1, -periods_per_year):
        net = excess[start:].sum()
        by_chance = _CLEAR * math.sqrt(variance[start:].sum())
        is_clear = abs(net) > max(by_chance, _LEAST_NET_SHARE * np.abs(excess[start:]).sum())
        if not is_clear:
            continue
        earlier = slice(start, period_count - periods_per_year // 2)
        if net > 0 or excess[earlier].sum() < -_VISIBLE * math.sqrt(variance[earlier].sum()):
            return True
    return False
