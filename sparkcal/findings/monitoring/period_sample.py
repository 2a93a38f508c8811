"""A capped sample of each period, and the codes of its columns. Neither changes when a period is added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.book.profile import Profile
from sparkcal.book.sample import THINNING_STEPS, Thinning
from sparkcal.core.arrays import Floats, Integers, uniform
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.rounding import round_cuts
from sparkcal.findings.monitoring.timeline import Timeline
from sparkcal.spark.batch import Batch
from sparkcal.spark.rows import Rows

_MOST_ROWS, _MOST_CELLS = 40_000, 640_000  # in the sample of one period
_OTHER_COLUMNS = 5  # about how many a row has besides the described ones
_SAMPLE_STREAM = 3  # of random numbers
_OPENING_ROWS = 1_000
_BANDS, _PRICE_BANDS, _COARSE_BANDS = 50, 20, 10
_COARSE_LEVELS = 30
MOST_CODED_LEVELS = 900


@dataclass(frozen=True)
class Coding:
    """How monitoring turns the described columns and each model's prediction into integer codes."""

    binnings: tuple[Binning, ...]  # by described column
    prices: tuple[Binning, ...]  # by model
    levels_so_far: dict[int, Integers]  # by categorical column: how many levels have a code in each period

    def of_model(self, model: int) -> tuple[Binning, ...]:
        """The binnings of the described columns and, last, of one model's prediction."""
        return (*self.binnings, self.prices[model])

    def codes(self, rows: Batch) -> list[Integers]:
        """The codes of each described column."""
        return feature_codes(self.binnings, rows)

    def codes_at_the_time(self, codes: Sequence[Integers], period: Integers) -> list[Integers]:
        """The codes as they stood in each row's period.

        A level that got its code in a later period counts among the other levels, as it did before that.
        """
        known = list(codes)
        for column, level_counts in self.levels_so_far.items():
            at_first, at_last = level_counts[0], level_counts[-1]
            if at_first < at_last:
                other_levels = at_last + 1
                known[column] = np.where(codes[column] > level_counts[period], other_levels, codes[column])
        return known

    def price_codes(self, rows: Batch, model: int) -> Integers:
        return self.prices[model].number_codes(rows.prediction(model))


def period_draws(rows: Batch, period: Integers, stream: int) -> Floats:
    """A uniform number for each policy and period.

    It is fresh in each period, so that what one period's sample misses the next does not.
    """
    return uniform(rows.policy + period, stream)


def _sampled_shares(rows: Batch, period: Integers, thinnings: Sequence[Thinning]) -> Floats:
    """Each row's chance of being sampled, which depends on its period and on whether it has a claim."""
    without_claim = np.array([thinning.free_steps for thinning in thinnings]) / THINNING_STEPS
    with_claim = np.array([thinning.claim_steps for thinning in thinnings]) / THINNING_STEPS
    return np.where(rows.response > 0, with_claim[period], without_claim[period])


@dataclass(frozen=True)
class PeriodSample:
    """The sampled rows of all periods, on the driver, in order of period."""

    rows: Batch
    period: Integers
    weight: Floats  # how many rows of the book each sampled row stands for

    @classmethod
    def of(cls, rows: Rows, timeline: Timeline) -> "PeriodSample":
        """Draws the sample, in one scan."""
        cap = min(_MOST_ROWS, _MOST_CELLS // (len(timeline.settings.described) + _OTHER_COLUMNS))
        thinnings = [Thinning.to_cap(totals, cap) for totals in timeline.totals]

        def draw(batch: Batch) -> Batch:
            period = timeline.period(batch)
            draws = period_draws(batch, period, _SAMPLE_STREAM)
            return batch.where(draws < _sampled_shares(batch, period, thinnings))

        drawn = rows.gather(draw)
        order = np.lexsort((drawn.response, drawn.exposure, drawn.policy, timeline.period(drawn)))
        ordered = Batch(drawn.table.take(order))
        period = timeline.period(ordered)
        return cls(ordered, period, 1 / _sampled_shares(ordered, period, thinnings))

    @property
    def opening_periods(self) -> int:
        """How many of the first periods it takes to see the columns' ranges. No segment is chosen for them."""
        last_opening_row = min(_OPENING_ROWS, len(self.period)) - 1
        return int(self.period[last_opening_row]) + 1

    def _code_levels(self, column: int, order: Sequence[str]) -> tuple[Binning, Integers]:
        """A categorical's binning, and how many of its levels have a code in each period.

        Levels are coded in the order in which they first appear, so that a new one leaves the others' codes alone.
        """
        levels: dict[str, None] = {}  # an ordered set
        level_counts = []
        most_in_a_period = MOST_CODED_LEVELS * 2 // 3
        period_starts = np.searchsorted(self.period, np.arange(self.period[-1] + 2))
        for start, stop in pairwise(period_starts):
            period_rows = Batch(self.rows.table.slice(start, stop - start))
            values, weight = period_rows.by_value(column, period_rows.exposure)
            commonest = Binning.fit(values, "category", weight, 0, most_in_a_period, order).levels
            levels |= dict.fromkeys(commonest)
            level_counts.append(min(len(levels), MOST_CODED_LEVELS))
        return Binning("category", levels=tuple(levels)[:MOST_CODED_LEVELS]), np.array(level_counts)

    def fit_coding(self, profile: Profile, model_count: int, *, coarse: bool = False) -> Coding:
        """Chooses the bands of each column and prediction from the opening periods.

        A `coarse` coding has ten bands, or the opening periods' 30 commonest levels.
        """
        opening = self.rows.where(self.period < self.opening_periods)
        weight = opening.exposure * self.weight[: len(opening)]
        binnings, levels_so_far = [], {}
        for column, kind in enumerate(profile.kinds):
            if kind == "category" and not coarse:
                binning, levels_so_far[column] = self._code_levels(column, profile.orders.get(column, ()))
            else:
                values, totals = opening.by_value(column, weight)
                binning = Binning.fit(values, kind, totals, _COARSE_BANDS if coarse else _BANDS, _COARSE_LEVELS)
            binnings.append(binning)
        prices = []
        for model in range(model_count):
            binning = Binning.of_numbers(
                opening.prediction(model), weight, _COARSE_BANDS if coarse else _PRICE_BANDS
            )
            prices.append(binning if coarse else replace(binning, cuts=round_cuts(binning.cuts)))
        return Coding(tuple(binnings), tuple(prices), levels_so_far)
