"""Turns a model's sums by period into the table of periods, and into an alarm that stands or is provisional."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sparkcal.book.claims.account import is_immature
from sparkcal.book.profile import Profile
from sparkcal.core import families
from sparkcal.core.arrays import Flags, Floats, divide
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.periods import contains
from sparkcal.core.settings import Settings
from sparkcal.findings.causes.shocks import Shocks
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.states import Groups
from sparkcal.findings.monitoring.e_value import log_e_values
from sparkcal.findings.monitoring.mix import MixShift
from sparkcal.findings.monitoring.period_sums import EValuePlan, PeriodSums
from sparkcal.findings.monitoring.rule_search import scores_by_start
from sparkcal.findings.monitoring.shock_signs import shock_deviation
from sparkcal.findings.monitoring.standing import look_immature, outlasts_a_year
from sparkcal.findings.monitoring.timeline import Timeline

_LARGEST_LOG_E_VALUE = 690.0  # beyond about this, a double cannot hold the e-value


@dataclass(frozen=True)
class Alarm(Row):
    """When a model's alarm was raised, and the segment that it names."""

    alarm_period: str | None = None
    alarm_segment: str | None = None
    alarm_onset: str | None = None  # an estimate of the period in which that segment went wrong
    provisional_alarm: str | None = None  # the period of an alarm that does not stand


@dataclass(frozen=True)
class Period(Row):
    """One model in one judged period."""

    table = "periods"
    period: str
    ratio: Ratio
    gini: float | None
    psi: float  # of the prediction
    evidence: float  # the e-value so far
    alarm: bool
    mix_changed: bool
    reported_share: float | None
    provisional: bool  # it is immature, or its alarm does not stand
    immature: bool
    psi_by_feature: Mapping[str, float] = field(metadata={"prefix": "psi_"})  # a column for each feature


@dataclass(frozen=True)
class SegmentPeriod(Row):
    """The segment that an alarm names, in one period."""

    table = "alarm_segments"
    rule: str
    period: str
    ratio: Ratio  # against the model with its level set right in that period


@dataclass(frozen=True)
class ModelMonitoring:
    """What monitoring found for one model."""

    alarm: Alarm
    periods: list[Period]
    segment: list[SegmentPeriod]
    shocks: dict[str, float]  # the columns in which shocks show, with the shocks' standard deviation
    may_be_a_season: bool  # the e-value crossed its threshold in a mature period, but no alarm stands


@dataclass(frozen=True)
class _AlarmHistory:
    """The state of one model's alarm after each period."""

    log_e_value: Floats
    reported_share: list[float | None]
    is_immature: Flags
    is_raised: Flags
    stands: Flags


def _ratios_by_period(by_period: Groups, spreads: Sequence[ClaimNoise]) -> list[Ratio]:
    """Each period's actual/expected, with the limits that its own spread gives."""
    periods = np.arange(len(spreads))
    return [spread.ratio_rows(by_period.take(periods == period))[0] for period, spread in enumerate(spreads)]


def _first_period(flags: Flags) -> int:
    return int(np.argmax(flags))


def _estimate_onset(sums: PeriodSums, dispersion: float, alarm_period: int) -> int:
    """The likeliest period for the suspect segment to have gone wrong in, no later than the alarm."""
    suspect, judged = sums.suspect, np.flatnonzero(sums.book.rows)
    variance_per_claim = families.variance_per_claim(
        dispersion * suspect.model_variance.sum(), suspect.expected.sum(), if_zero=1
    )
    scores = scores_by_start(
        suspect.actual[judged] / variance_per_claim,
        suspect.expected[judged] / variance_per_claim,
        sums.book.expected[judged] / variance_per_claim,
    )
    is_possible = (judged <= alarm_period) & (suspect.rows[judged] > 0)
    return int(judged[np.argmax(np.where(is_possible, scores, -np.inf))])


def _describe_suspect(
    plan: EValuePlan, model: int, sums: PeriodSums, spreads: Sequence[ClaimNoise], alarm_period: int
) -> tuple[Alarm, list[SegmentPeriod]]:
    """An alarm that holds the suspect segment's rule and onset, and that segment's actual/expected by period."""
    if not plan.suspects[model]:
        return Alarm(), []
    settings, labels = plan.timeline.settings, plan.timeline.labels
    names = (*settings.described, settings.predictions[model])
    rule = Segment(plan.suspects[model], too_cheap=True).rule(names, plan.coding.of_model(model))
    onset = _estimate_onset(sums, spreads[-1].dispersion, alarm_period)
    ratios = _ratios_by_period(sums.suspect, spreads)
    by_period = [
        SegmentPeriod(rule, label, ratio) for label, ratio in zip(labels, ratios, strict=True) if ratio.rows
    ]
    return Alarm(alarm_segment=rule, alarm_onset=labels[onset]), by_period


def _test_lasting_groups(plan: EValuePlan, model: int, sums: PeriodSums) -> tuple[Floats, str | None]:
    """The log evidence after each period that groups of `shocks_by` are lastingly off, and the worst groups.

    The test is repeated after each judged period but the first, and these looks share alpha / 2.
    """
    timeline, cells = plan.timeline, plan.shock_cells
    log_evidence, worst_groups = np.zeros(len(timeline.labels)), None
    if cells is None:
        return log_evidence, worst_groups
    cell_sums, cell_period = timeline.cell_sums[model], timeline.cell_periods[cells.numbers]
    for look, last in enumerate(np.flatnonzero(sums.book.rows)[1:], 1):
        variance_per_claim = families.variance_per_claim(
            sums.book.squares[: last + 1].sum(), sums.book.expected[: last + 1].sum(), if_zero=1
        )
        so_far = cells.take(np.flatnonzero(cell_period <= last))
        shocks = Shocks.of(so_far, cell_sums["judged_actual"], cell_sums["judged_expected"], variance_per_claim)
        if shocks.log_p is not None:
            log_evidence[last] = -shocks.log_p - math.log(2 * look * (look + 1))
            worst_groups = shocks.describe_worst_groups(cells, timeline.settings)
    return log_evidence, worst_groups


def _suspect_outlasts_a_year(sums: PeriodSums, dispersion: float, periods_per_year: int) -> Flags:
    """For each period, whether it is clear by then that the suspect segment does not net out over a year."""
    suspect, judged = sums.suspect, np.flatnonzero(sums.book.rows)
    outlasts = np.full(len(suspect.rows), periods_per_year == 1 or not suspect.rows.any())
    excess = suspect.actual - suspect.expected
    share_outside = 1 - divide(suspect.expected, sums.book.expected)
    variance = np.maximum(suspect.squares, dispersion * suspect.model_variance) * share_outside
    for count, period in enumerate(judged, 1):
        so_far = judged[:count]
        outlasts[period] |= outlasts_a_year(
            excess[so_far], variance[so_far], suspect.expected[so_far], periods_per_year
        )
    return outlasts


def _find_shocks(sums: PeriodSums, is_mature: Flags, settings: Settings) -> dict[str, float]:
    """The categoricals whose groups show shocks, each with their standard deviation, the largest first."""
    variance_per_claim = families.variance_per_claim(sums.book.squares.sum(), sums.book.expected.sum(), if_zero=1)
    deviations = {}
    for column, group_sums in sums.by_group.items():
        deviation = shock_deviation(group_sums[:, is_mature], variance_per_claim, len(sums.by_group))
        if deviation:
            deviations[settings.described[column]] = deviation
    return {name: deviations[name] for name in sorted(deviations, key=lambda name: -deviations[name])}


def _find_immature(sums: PeriodSums, reported_shares: Sequence[float | None], periods_per_year: int) -> Flags:
    """The periods that are known to lack late-reported claims, and the latest ones if they look as if they do."""
    immature = np.array([is_immature(share) for share in reported_shares])
    judged = np.flatnonzero(sums.book.rows)
    book = sums.book.take(sums.book.rows > 0)
    levels = book.actual / sums.expected_as_given[judged]
    relative_errors = divide(np.sqrt(book.squares), np.abs(book.actual))
    immature[judged] |= look_immature(levels, relative_errors, periods_per_year)
    return immature


def _reported_shares(sums: PeriodSums, timeline: Timeline, profile: Profile) -> list[float | None]:
    """The share of each period's claims that has been reported, or None where that is unknown."""
    if profile.is_developed:
        return list(divide(sums.developed_exposure, sums.book.exposure, 1.0))
    pattern = profile.development.periods if profile.development else ()
    shares: list[float | None] = []
    for label in timeline.labels:
        inside = [reported.share for reported in pattern if contains(label, reported.period)]
        shares.append(sum(inside) / len(inside) if inside else None)
    return shares


def _period_table(
    timeline: Timeline,
    model: int,
    sums: PeriodSums,
    spreads: Sequence[ClaimNoise],
    mix_shifts: Sequence[MixShift],
    history: _AlarmHistory,
) -> list[Period]:
    """One row for each period that has judged rows."""
    names = timeline.settings.described
    feature_shifts, price_shift = mix_shifts[: len(names)], mix_shifts[len(names) + model]
    table = []
    for period, ratio in enumerate(_ratios_by_period(sums.book, spreads)):
        if not ratio.rows:
            continue
        is_raised, immature = history.is_raised[period], history.is_immature[period]
        table.append(
            Period(
                period=timeline.labels[period],
                ratio=ratio.with_prices_scaled(sums.expected_as_given[period] / ratio.expected),
                gini=timeline.ginis[model][period],
                psi=price_shift.psi[period],
                evidence=math.exp(min(history.log_e_value[period], _LARGEST_LOG_E_VALUE)),
                alarm=is_raised,
                mix_changed=any(shift.has_changed[period] for shift in (*feature_shifts, price_shift)),
                reported_share=history.reported_share[period],
                provisional=immature or (is_raised and not history.stands[period]),
                immature=immature,
                psi_by_feature={
                    name: shift.psi[period] for name, shift in zip(names, feature_shifts, strict=True)
                },
            )
        )
    return table


def conclude_model(
    plan: EValuePlan,
    model: int,
    sums: PeriodSums,
    spreads: Sequence[ClaimNoise],
    mix_shifts: Sequence[MixShift],
    profile: Profile,
) -> ModelMonitoring:
    """Judges one model. The `mix_shifts` are those of each described column, and then of each prediction."""
    timeline, settings = plan.timeline, plan.timeline.settings
    log_threshold = -math.log(settings.alpha)

    segment_evidence = log_e_values(sums, plan.watch_lists[model], spreads)
    group_evidence, worst_groups = _test_lasting_groups(plan, model, sums)
    if settings.shocks_by:  # the test of the groups takes half of alpha
        segment_evidence = np.maximum(segment_evidence - math.log(2), 0)
    log_e_value = np.maximum(segment_evidence, group_evidence)
    is_raised = np.maximum.accumulate(log_e_value) >= log_threshold

    # An alarm stands once mature periods have raised it, and it is clear that a season did not.
    reported_shares = _reported_shares(sums, timeline, profile)
    immature = _find_immature(sums, reported_shares, plan.periods_per_year)
    is_judged = sums.book.rows > 0
    raised_by_segment = np.logical_or.accumulate((segment_evidence >= log_threshold) & ~immature)
    raised_by_groups = np.logical_or.accumulate((group_evidence >= log_threshold) & ~immature)
    segment_lasts = raised_by_segment & _suspect_outlasts_a_year(
        sums, spreads[-1].dispersion, plan.periods_per_year
    )
    groups_last = raised_by_groups & (np.cumsum(is_judged) >= plan.periods_per_year)
    stands = np.logical_or.accumulate((segment_lasts | groups_last) & ~immature)

    if segment_evidence.max() >= log_threshold:
        alarm, segment_periods = _describe_suspect(plan, model, sums, spreads, _first_period(is_raised))
    else:
        alarm, segment_periods = Alarm(alarm_segment=worst_groups if is_raised.any() else None), []
    if stands.any():
        alarm = replace(alarm, alarm_period=timeline.labels[_first_period(stands)])
    elif is_raised.any():
        alarm = replace(alarm, provisional_alarm=timeline.labels[_first_period(is_raised)])

    history = _AlarmHistory(log_e_value, reported_shares, immature, is_raised, stands)
    periods = _period_table(timeline, model, sums, spreads, mix_shifts, history)
    shocks = _find_shocks(sums, ~immature & is_judged, settings)
    may_be_a_season = bool(raised_by_segment.any() and not stands.any())
    return ModelMonitoring(alarm, periods, segment_periods, shocks, may_be_a_season)
