"""The two scans that settle the bets: one to centre and scale them, and one to sum what they won."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers, Summed, divide, numbered, sum_by, sums_by
from sparkcal.conditions.coded import Condition, covered
from sparkcal.engine.batch import REPORTED_ERROR, Batch, policy_index
from sparkcal.measures.noise import LargestClaims
from sparkcal.measures.parts.states import Groups
from sparkcal.monitoring.bets import Bets
from sparkcal.monitoring.period_sample import Coding
from sparkcal.monitoring.scout import fold_of
from sparkcal.monitoring.timeline import Timeline
from sparkcal.monitoring.watch_list import Listed
from sparkcal.search.shocks import Cells


@dataclass(frozen=True)
class Wager:
    timeline: Timeline
    coding: Coding
    bets: tuple[Bets, ...]  # by model
    lists: tuple[tuple[Listed, ...], ...]
    suspects: tuple[tuple[Condition, ...], ...]
    holds_amounts: bool
    per_year: int  # periods
    cells: Cells | None  # of shocks_by


class PeriodRows:
    """The judged rows of a batch of whole policies."""

    def __init__(self, batch: Batch, wager: Wager) -> None:
        self.batch, self.periods = batch.where(wager.timeline.judged(batch)), len(wager.timeline.labels)
        self.period, self.cell = wager.timeline.period(self.batch), wager.timeline.cell(self.batch)
        self.codes, self.policy = wager.coding.codes(self.batch), policy_index(self.batch.policy)

    def by_period(self, values: Floats) -> Floats:
        return sum_by(self.period, values, self.periods)

    @cached_property
    def _in_time(self) -> tuple[Integers, Integers]:
        """The rows by policy and period, and where each one's policy starts."""
        assert self.policy is not None
        starts = np.flatnonzero(np.diff(self.policy, prepend=-1))
        return np.argsort(self.policy * self.periods + self.period, kind="stable"), starts[self.policy]

    def added_squares(self, values: Floats) -> Floats:
        """What each period adds to the sum, over policies, of their squared running totals."""
        if self.policy is None:
            return self.by_period(values**2)
        order, start = self._in_time
        own = values[order]
        before = np.cumsum(own) - own
        return sum_by(self.period[order], own * (own + 2 * (before - before[start])), self.periods)

    def groups(self, at: Integers, expected: Floats, variance: Floats) -> Groups:
        """By period, of some rows."""
        period, response = self.period[at], self.batch.response[at]
        residual, of_residual = response - expected[at], period
        if self.policy is not None:
            cells, cell = numbered(self.policy[at] * self.periods + period)
            residual, of_residual = sum_by(cell, residual), cells % self.periods
        error = self.batch.optional(REPORTED_ERROR)
        shared = expected[at] * (0.0 if error is None else error[at])
        sums = np.ones(len(at)), self.batch.earned[at], response, expected[at], variance[at], shared
        rows, exposure, actual, due, *spread = (sum_by(period, values, self.periods) for values in sums)
        return Groups(rows, exposure, actual, due, sum_by(of_residual, residual**2, self.periods), *spread)


class ModelRows:
    """One model on them, with its level set right in each period."""

    def __init__(self, rows: PeriodRows, wager: Wager, model: int) -> None:
        batch, family = rows.batch, wager.timeline.settings.response_family
        self.prediction, self.has_level = wager.timeline.levelled(batch, model, rows.cell)
        self.expected, self.variance = (
            batch.exposure * v for v in (self.prediction, family.variance(self.prediction))
        )
        self.efficiency, self.residual = family.efficiency(self.prediction), batch.response - self.expected
        self.codes = [*rows.codes, wager.coding.price_codes(batch, model)]
        self._known, self._list = wager.coding.as_known(self.codes, rows.period), wager.lists[model]
        self.bet = wager.bets[model](rows.period, fold_of(batch), self._known) * self.efficiency

    def in_listed(self) -> Iterator[Flags]:
        return (covered(listed.rule.conditions, self._known) for listed in self._list)


@dataclass(frozen=True)
class Scales(Summed):
    bet: Floats  # by cell, times expected claims
    listed: tuple[Floats, ...]  # the same, for a bet of one on each listed rule
    expected: Floats
    squares: Floats  # by period, of weighted residuals
    model_variance: Floats

    @property
    def dispersions(self) -> Floats:
        """Up to and including each period."""
        return divide(np.cumsum(self.squares), np.cumsum(self.model_variance))


def scales(batch: Batch, wager: Wager) -> tuple[Scales, ...]:
    """Dispersions take the rows that the models have seen too, so that the first judged period has one."""
    rows, timeline, found = PeriodRows(batch, wager), wager.timeline, []
    period, cell, family = timeline.period(batch), timeline.cell(batch), timeline.settings.response_family
    for model in range(len(wager.bets)):
        own, (prediction, has_level) = ModelRows(rows, wager, model), timeline.levelled(batch, model, cell)
        weight = family.efficiency(prediction) ** 2 * has_level
        spread = (batch.response - batch.exposure * prediction) ** 2, batch.exposure * family.variance(prediction)
        by_cell, due = partial(sum_by, rows.cell, size=len(timeline.cell_keys)), own.efficiency * own.expected
        centres = by_cell(own.bet * own.expected), tuple(by_cell(due * inside) for inside in own.in_listed())
        by_period = (sum_by(period, weight * values, rows.periods) for values in spread)
        found.append(Scales(*centres, by_cell(own.expected), *by_period))
    return tuple(found)


@dataclass(frozen=True)
class Record(Summed):
    """Of a centred bet, by period."""

    total: Floats
    squares: Floats
    model_variance: Floats

    @classmethod
    def of(cls, bet: Floats, rows: PeriodRows, own: ModelRows) -> "Record":
        won = own.residual * bet
        return cls(rows.by_period(won), rows.added_squares(won), rows.by_period(bet**2 * own.variance))


@dataclass(frozen=True)
class Winnings(Summed):
    """By period."""

    bets: Record
    listed: tuple[tuple[Record, Floats], ...]  # each with its part of the next
    weighted_expected: Floats
    downside: Floats  # expected claims times the 8th power of the bets against them
    largest: dict[int, LargestClaims]
    whole: Groups  # these two are of the model with its level set right
    suspect: Groups
    expected_as_given: Floats
    developed_exposure: Floats
    by_group: dict[int, Floats]  # for each categorical: the actual, expected and squares, by period and code


def _winnings(rows: PeriodRows, wager: Wager, model: int, scale: Scales) -> Winnings:
    own, batch, family = ModelRows(rows, wager, model), rows.batch, wager.timeline.settings.response_family
    stake = divide(np.ones(rows.periods), np.append(0, scale.dispersions[:-1]))[rows.period] * own.has_level
    bet = (own.bet - divide(scale.bet, scale.expected)[rows.cell]) * stake
    largest, claims = {}, np.flatnonzero(batch.response > 0)
    for period in np.unique(rows.period[claims]).tolist() if wager.holds_amounts else ():
        at = claims[rows.period[claims] == period]
        largest[period] = LargestClaims.of(Batch(batch.table.take(at)), own.prediction[at], family)
    inside = covered(wager.suspects[model], own.codes)
    due = own.efficiency * own.expected * own.has_level

    def listed(member: Flags, centre: Floats) -> tuple[Record, Floats]:
        centred = (own.efficiency * member - divide(centre, scale.expected)[rows.cell]) * own.has_level
        return Record.of(centred, rows, own), rows.by_period(due * member)

    def by_group(column: int, size: int) -> Floats:
        cells = sums_by(rows.period * size + rows.codes[column], parts, rows.periods * size)
        return cells.T.reshape(3, rows.periods, size)

    parts = np.column_stack([batch.response, own.expected, own.residual**2])
    looked_at = enumerate(wager.coding.binnings if wager.timeline.settings.shocks_by is None else ())
    return Winnings(
        Record.of(bet, rows, own),
        tuple(map(listed, own.in_listed(), scale.listed)),
        rows.by_period(due),
        rows.by_period(np.square(np.square(np.square(np.minimum(bet, 0) / own.efficiency))) * own.expected),
        largest,
        rows.groups(np.arange(len(batch)), own.expected, own.variance),
        rows.groups(np.flatnonzero(inside), own.expected, own.variance),
        rows.by_period(batch.exposure * batch.prediction(model)),
        rows.by_period(batch.exposure),
        {column: by_group(column, binning.size) for column, binning in looked_at if binning.is_categorical},
    )


def winnings(batch: Batch, wager: Wager, found: Sequence[Scales]) -> tuple[Winnings, ...]:
    rows = PeriodRows(batch, wager)
    return tuple(_winnings(rows, wager, model, scale) for model, scale in enumerate(found))
