"""From what the bets won to the table of periods, and to an alarm that stands or is provisional."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Flags, Floats, divide
from sparkcal.conditions.coded import Segment
from sparkcal.measures.noise import Spread
from sparkcal.measures.parts.measure import Row
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.parts.states import Groups
from sparkcal.monitoring.evidence import log_evidence
from sparkcal.monitoring.period_sums import Wager, Winnings
from sparkcal.monitoring.scout import evidence_by_start
from sparkcal.monitoring.shock_signs import shock_deviation
from sparkcal.monitoring.standing import looking_immature, outlasts_a_year
from sparkcal.monitoring.timeline import Timeline
from sparkcal.portfolio.profile import Profile, is_immature
from sparkcal.reading.periods import contains
from sparkcal.search.shocks import Shocks
from sparkcal.settings import Settings

_MOST_LOG_EVIDENCE = 690.0  # that a double holds
Stability = tuple[Floats, Flags]


@dataclass(frozen=True)
class Alarm(Row):
    alarm_period: str | None = None
    alarm_segment: str | None = None
    alarm_onset: str | None = None  # an estimate of the period in which that segment went wrong
    provisional_alarm: str | None = None  # the period of an alarm that does not stand


@dataclass(frozen=True)
class Period(Row):
    table = "periods"
    period: str
    ratio: Ratio
    gini: float | None
    psi: float  # of the prediction
    evidence: float
    alarm: bool
    mix_changed: bool
    reported_share: float | None
    provisional: bool  # it is immature, or its alarm does not stand
    immature: bool
    psi_by_feature: dict[str, float]  # spread over columns, as psi_ and the name


@dataclass(frozen=True)
class SegmentPeriod(Row):
    table = "alarm_segments"
    rule: str
    period: str
    ratio: Ratio  # against the model with its level set right in that period


@dataclass(frozen=True)
class Watched:
    """One model."""

    alarm: Alarm
    periods: list[Period]
    segment: list[SegmentPeriod]
    shocks: dict[str, float]  # the columns in which they show, with their standard deviation
    may_be_a_season: bool

    def doubted(self) -> "Watched":
        """Its alarm no longer stands."""
        raised = next((period.period for period in self.periods if period.alarm), None)
        periods = [replace(period, provisional=period.provisional or period.alarm) for period in self.periods]
        return replace(
            self, alarm=replace(self.alarm, alarm_period=None, provisional_alarm=raised), periods=periods
        )


def _ratios(groups: Groups, spreads: Sequence[Spread]) -> list[Ratio]:
    periods = np.arange(len(spreads))
    return [spread.ratio_rows(groups.take(periods == n))[0] for n, spread in enumerate(spreads)]


def _named(
    wager: Wager, model: int, won: Winnings, spreads: Sequence[Spread], first: int
) -> tuple[Alarm, list[SegmentPeriod]]:
    settings, labels, judged = wager.timeline.settings, wager.timeline.labels, np.flatnonzero(won.whole.rows)
    if not wager.suspects[model]:
        return Alarm(), []
    names = (*settings.described, settings.predictions[model])
    rule = Segment(wager.suspects[model], too_cheap=True).rule(names, wager.coding.of_model(model))
    sums = won.suspect.actual, won.suspect.expected, won.whole.expected
    unit = spreads[-1].dispersion * won.suspect.model_variance.sum() / (won.suspect.expected.sum() or 1) or 1
    scores = evidence_by_start(*(values[judged] / unit for values in sums))
    onset = judged[np.argmax(np.where((judged <= first) & (won.suspect.rows[judged] > 0), scores, -np.inf))]
    ratios = zip(labels, _ratios(won.suspect, spreads), strict=True)
    return Alarm(None, rule, labels[onset]), [SegmentPeriod(rule, *own) for own in ratios if own[1].rows]


def _lasting(wager: Wager, model: int, won: Winnings, spreads: Sequence[Spread]) -> tuple[Floats, str | None]:
    """With `shocks_by`, the log evidence that groups are lastingly off, and which. The looks share alpha / 2."""
    timeline, logs, groups = wager.timeline, np.zeros(len(spreads)), None
    if (cells := wager.cells) is None:
        return logs, groups
    sums, period = timeline.cell_sums[model], timeline.cell_periods[cells.at]
    for look, last in enumerate(np.flatnonzero(won.whole.rows)[1:], 1):
        unit = won.whole.squares[: last + 1].sum() / (won.whole.expected[: last + 1].sum() or 1)
        so_far = cells.among(np.flatnonzero(period <= last))
        found = Shocks.of(so_far, sums["judged_actual"], sums["judged_expected"], unit or 1)
        if found.log_p is not None:
            logs[last] = -found.log_p - math.log(2 * look * (look + 1))
            groups = found.worst(cells, timeline.settings)
    return logs, groups


def _holds(won: Winnings, dispersion: float, per_year: int) -> Flags:
    """For each period, whether it is clear by then that the named segment does not net out."""
    own, judged = won.suspect, np.flatnonzero(won.whole.rows)
    holds = np.full(len(own.rows), per_year == 1 or not own.rows.any())
    variance = np.maximum(own.squares, dispersion * own.model_variance) * (
        1 - divide(own.expected, won.whole.expected)
    )
    for count, period in enumerate(judged, 1):
        so_far = (values[judged[:count]] for values in (own.actual - own.expected, variance, own.expected))
        holds[period] |= outlasts_a_year(next(so_far), next(so_far), next(so_far), per_year)
    return holds


def _shocks(won: Winnings, mature: Flags, settings: Settings) -> dict[str, float]:
    unit = won.whole.squares.sum() / (won.whole.expected.sum() or 1) or 1
    found = {
        settings.described[column]: shock_deviation(sums[:, mature], unit, len(won.by_group))
        for column, sums in won.by_group.items()
    }
    return {name: deviation for name, deviation in sorted(found.items(), key=lambda own: -own[1]) if deviation}


def _immature(won: Winnings, shares: Sequence[float | None], per_year: int) -> Flags:
    immature, judged = np.array(list(map(is_immature, shares))), np.flatnonzero(won.whole.rows)
    whole = won.whole.take(won.whole.rows > 0)
    errors = divide(np.sqrt(whole.squares), np.abs(whole.actual))
    immature[judged] |= looking_immature(whole.actual / won.expected_as_given[judged], errors, per_year)
    return immature


def _reported_shares(won: Winnings, timeline: Timeline, profile: Profile) -> list[float | None]:
    if profile.is_developed:
        return list(divide(won.developed_exposure, won.whole.exposure, 1.0))
    pattern = profile.development["periods"] if profile.development else []

    def share(label: str) -> float | None:
        inside = [own["share"] for own in pattern if contains(label, own["period"])]
        return sum(inside) / len(inside) if inside else None

    return list(map(share, timeline.labels))


def watched(
    wager: Wager,
    model: int,
    won: Winnings,
    spreads: Sequence[Spread],
    mixes: Sequence[Stability],
    profile: Profile,
) -> Watched:
    timeline, settings, needed = wager.timeline, wager.timeline.settings, -math.log(wager.timeline.settings.alpha)
    within, (between, groups) = (
        log_evidence(won, wager.lists[model], spreads),
        _lasting(wager, model, won, spreads),
    )
    within = np.maximum(within - math.log(2), 0) if settings.shocks_by else within
    logs, shares = np.maximum(within, between), _reported_shares(won, timeline, profile)
    alarms, immature = np.maximum.accumulate(logs) >= needed, _immature(won, shares, wager.per_year)
    in_segment, in_groups = (np.logical_or.accumulate((own >= needed) & ~immature) for own in (within, between))
    holds = _holds(won, spreads[-1].dispersion, wager.per_year)
    in_groups &= np.cumsum(won.whole.rows > 0) >= wager.per_year
    stands = np.logical_or.accumulate((in_segment & holds | in_groups) & ~immature)
    *features, prices = *mixes[: len(settings.described)], mixes[len(settings.described) + model]
    periods = [
        Period(
            timeline.labels[n],
            ratio.of_prices_times(won.expected_as_given[n] / ratio.expected),
            timeline.ginis[model][n],
            prices[0][n],
            math.exp(min(logs[n], _MOST_LOG_EVIDENCE)),
            alarms[n],
            any(changed[n] for _, changed in (*features, prices)),
            shares[n],
            immature[n] or (alarms[n] and not stands[n]),
            immature[n],
            {f"psi_{name}": index[n] for name, (index, _) in zip(settings.described, features, strict=True)},
        )
        for n, ratio in enumerate(_ratios(won.whole, spreads))
        if ratio.rows
    ]
    alarm, segment = Alarm(alarm_segment=groups if alarms.any() else None), list[SegmentPeriod]()
    if within.max() >= needed:
        alarm, segment = _named(wager, model, won, spreads, int(np.argmax(alarms)))
    if stands.any():
        alarm = replace(alarm, alarm_period=timeline.labels[int(np.argmax(stands))])
    elif alarms.any():
        alarm = replace(alarm, provisional_alarm=timeline.labels[int(np.argmax(alarms))])
    shocks = _shocks(won, ~immature & (won.whole.rows > 0), settings)
    return Watched(alarm, periods, segment, shocks, bool(in_segment.any() and not stands.any()))
