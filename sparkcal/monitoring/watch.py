"""Monitoring from end to end: five scans, whatever the number of periods and models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal import progress
from sparkcal.arrays import Flags, Floats, divide
from sparkcal.conditions.coded import Condition, Segment
from sparkcal.engine.rows import Rows
from sparkcal.measures.noise import Spread
from sparkcal.measures.parts.measure import Row
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.parts.states import Groups
from sparkcal.monitoring import mix
from sparkcal.monitoring.bets import Bets
from sparkcal.monitoring.evidence import log_evidence, spreads_so_far
from sparkcal.monitoring.period_sample import PeriodSample
from sparkcal.monitoring.period_sums import Wager, Winnings, scales, winnings
from sparkcal.monitoring.scout import Scout, evidence_by_start
from sparkcal.monitoring.suspect import suspect
from sparkcal.monitoring.timeline import Timeline
from sparkcal.monitoring.watch_list import Listed, watch_list
from sparkcal.portfolio.profile import Profile, is_immature
from sparkcal.reading.periods import contains
from sparkcal.settings import Settings

_MOST_LOG_EVIDENCE = 690.0  # that a double holds
Stability = tuple[Floats, Flags]


@dataclass(frozen=True)
class Alarm(Row):
    alarm_period: str | None = None
    alarm_segment: str | None = None
    alarm_onset: str | None = None  # an estimate of the period in which that segment went wrong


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
    provisional: bool
    psi_by_feature: dict[str, float]  # spread over columns, as psi_ and the name


@dataclass(frozen=True)
class SegmentPeriod(Row):
    table = "alarm_segments"
    rule: str
    period: str
    ratio: Ratio  # against the model with its level set right in that period


@dataclass(frozen=True)
class Watch:
    latest: str
    models: list[list[Row]]


def _ratios(groups: Groups, spreads: Sequence[Spread]) -> list[Ratio]:
    periods = np.arange(len(spreads))
    return [spread.ratio_rows(groups.take(periods == n))[0] for n, spread in enumerate(spreads)]


def _alarm(wager: Wager, model: int, won: Winnings, spreads: Sequence[Spread], first: int) -> list[Row]:
    settings, labels, judged = wager.timeline.settings, wager.timeline.labels, np.flatnonzero(won.whole.rows)
    if not wager.suspects[model]:
        return [Alarm(labels[first])]
    names = (*settings.described, settings.predictions[model])
    rule = Segment(wager.suspects[model], too_cheap=True).rule(names, wager.coding.of_model(model))
    sums = won.suspect.actual, won.suspect.expected, won.whole.expected
    unit = spreads[-1].dispersion * won.suspect.model_variance.sum() / (won.suspect.expected.sum() or 1) or 1
    scores = evidence_by_start(*(values[judged] / unit for values in sums))
    onset = judged[np.argmax(np.where((judged <= first) & (won.suspect.rows[judged] > 0), scores, -np.inf))]
    ratios = zip(labels, _ratios(won.suspect, spreads), strict=True)
    return [
        Alarm(labels[first], rule, labels[onset]),
        *(SegmentPeriod(rule, *own) for own in ratios if own[1].rows),
    ]


def _reported_shares(won: Winnings, timeline: Timeline, profile: Profile) -> list[float | None]:
    if profile.is_developed:
        return list(divide(won.developed_exposure, won.whole.exposure, 1.0))
    pattern = profile.development["periods"] if profile.development else []

    def share(label: str) -> float | None:
        inside = [own["share"] for own in pattern if contains(label, own["period"])]
        return sum(inside) / len(inside) if inside else None

    return list(map(share, timeline.labels))


def _rows(
    wager: Wager,
    model: int,
    won: Winnings,
    spreads: Sequence[Spread],
    mixes: Sequence[Stability],
    profile: Profile,
) -> list[Row]:
    timeline, settings = wager.timeline, wager.timeline.settings
    logs = log_evidence(won, wager.lists[model], spreads)
    alarms = np.maximum.accumulate(logs) >= -math.log(settings.alpha)
    *features, prices = *mixes[: len(settings.described)], mixes[len(settings.described) + model]
    shares = _reported_shares(won, timeline, profile)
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
            is_immature(shares[n]),
            {f"psi_{name}": index[n] for name, (index, _) in zip(settings.described, features, strict=True)},
        )
        for n, ratio in enumerate(_ratios(won.whole, spreads))
        if ratio.rows
    ]
    return [*periods, *(_alarm(wager, model, won, spreads, int(np.argmax(alarms))) if alarms.any() else [Alarm()])]


def _learn(scout: Scout) -> tuple[Bets, tuple[Listed, ...], tuple[Condition, ...]]:
    listed = watch_list(scout)
    return Bets.of(scout), listed, suspect(scout, [own.rule for own in listed])


def watch(rows: Rows, profile: Profile, settings: Settings) -> Watch:
    progress.begin("Following the periods")
    timeline, models = Timeline.of(rows, profile, settings), range(len(settings.predictions))
    sample = PeriodSample.of(rows, timeline)
    coding, coarse = (sample.coding(profile, len(models), coarse=is_coarse) for is_coarse in (False, True))
    bets, lists, suspects = zip(*(_learn(Scout(sample, timeline, coding, model)) for model in models), strict=True)
    wager = Wager(timeline, coding, bets, lists, suspects, settings.response_family.is_amount)

    first = rows.sum(lambda b: (scales(b, wager), mix.exposures(b, timeline, coarse)))
    assert first
    scaled, exposures = first
    won = rows.sum(lambda batch: winnings(batch, wager, scaled))
    assert won
    counts = np.array([totals.rows for totals in timeline.totals], float)
    mixes = [mix.stability(exposure, counts, sample.opening) for exposure in exposures]
    known = [totals.claim_rows for totals in timeline.totals], settings.alpha, profile.claim_cap(settings)
    spreads = [spreads_so_far(won[model], scaled[model], *known) for model in models]
    return Watch(timeline.labels[-1], [_rows(wager, m, won[m], spreads[m], mixes, profile) for m in models])
