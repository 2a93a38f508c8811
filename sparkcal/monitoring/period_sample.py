"""A capped sample of each period, and the codes of its columns. Neither changes when a period is added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sparkcal.arrays import Floats, Integers, uniform
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import feature_codes
from sparkcal.conditions.rounding import round_cuts
from sparkcal.engine.batch import Batch
from sparkcal.engine.rows import Rows
from sparkcal.monitoring.timeline import Timeline
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import THINNING_STEPS, Thinning

_ROWS, _CELLS = 40_000, 640_000  # of one period
_OPENING_ROWS = 1_000
_BANDS, _PRICE_BANDS, MOST_CODED_LEVELS = 50, 20, 900


@dataclass(frozen=True)
class Coding:
    """The described columns and, last, one model's prediction."""

    binnings: tuple[Binning, ...]
    prices: tuple[Binning, ...]  # by model
    levels_so_far: dict[int, Integers]  # by column: how many have a code in each period

    def of_model(self, model: int) -> tuple[Binning, ...]:
        return (*self.binnings, self.prices[model])

    def codes(self, rows: Batch) -> list[Integers]:
        return feature_codes(self.binnings, rows)

    def as_known(self, codes: Sequence[Integers], period: Integers) -> list[Integers]:
        """A level that got its code in a later period stays among the others, as it was before that."""
        known = list(codes)
        for column, so_far in self.levels_so_far.items():
            if so_far[0] < so_far[-1]:
                known[column] = np.where(codes[column] > so_far[period], so_far[-1] + 1, codes[column])
        return known

    def price_codes(self, rows: Batch, model: int) -> Integers:
        return self.prices[model].number_codes(rows.prediction(model))


def draws(rows: Batch, period: Integers, stream: int) -> Floats:
    """Fresh in each period, so that what one period's sample misses the next does not."""
    return uniform(rows.policy + period, stream)


def _shares(rows: Batch, period: Integers, thinnings: Sequence[Thinning]) -> Floats:
    steps = np.array([(own.free_steps, own.claim_steps) for own in thinnings]) / THINNING_STEPS
    return steps[period, (rows.response > 0).astype(np.intp)]


@dataclass(frozen=True)
class PeriodSample:
    """In order of period."""

    rows: Batch
    period: Integers
    weight: Floats  # of the thinning

    @classmethod
    def of(cls, rows: Rows, timeline: Timeline) -> "PeriodSample":
        cap = min(_ROWS, _CELLS // (len(timeline.settings.described) + 5))
        thinnings = [Thinning.to_cap(totals, cap) for totals in timeline.totals]

        def drawn(batch: Batch) -> Batch:
            period = timeline.period(batch)
            return batch.where(draws(batch, period, 3) < _shares(batch, period, thinnings))

        found = rows.gather(drawn)
        order = np.lexsort((found.response, found.exposure, found.policy, timeline.period(found)))
        found = Batch(found.table.take(order))
        period = timeline.period(found)
        return cls(found, period, 1 / _shares(found, period, thinnings))

    @property
    def opening(self) -> int:
        """How many periods it takes to see the columns' ranges. No bet is placed on them."""
        return int(self.period[min(_OPENING_ROWS, len(self.period)) - 1]) + 1

    def _levels(self, column: int, order: Sequence[str]) -> tuple[Binning, Integers]:
        """In the order in which they first appear, so that a new one leaves the others' codes alone."""
        levels: dict[str, None] = {}
        so_far = []
        for start, stop in pairwise(np.searchsorted(self.period, np.arange(self.period[-1] + 2))):
            own = Batch(self.rows.table.slice(start, stop - start))
            values, weight = own.by_value(column, own.exposure)
            commonest = Binning.fit(values, "category", weight, 0, MOST_CODED_LEVELS * 2 // 3, order).levels
            levels |= dict.fromkeys(commonest)
            so_far.append(min(len(levels), MOST_CODED_LEVELS))
        return Binning("category", levels=tuple(levels)[:MOST_CODED_LEVELS]), np.array(so_far)

    def coding(self, profile: Profile, models: int, *, coarse: bool = False) -> Coding:
        """A `coarse` one has ten bands, or the opening periods' 30 commonest levels."""
        first = self.rows.where(self.period < self.opening)
        weight, binnings, so_far = first.exposure * self.weight[: len(first)], [], {}
        for column, kind in enumerate(profile.kinds):
            values, totals = first.by_value(column, weight)
            if kind == "category" and not coarse:
                binning, so_far[column] = self._levels(column, profile.orders.get(column, ()))
                binnings.append(binning)
            else:
                binnings.append(Binning.fit(values, kind, totals, 10 if coarse else _BANDS, 30))
        bands = 10 if coarse else _PRICE_BANDS
        prices = (Binning.of_numbers(first.prediction(model), weight, bands) for model in range(models))
        rounded = tuple(own if coarse else replace(own, cuts=round_cuts(own.cuts)) for own in prices)
        return Coding(tuple(binnings), rounded, so_far)
