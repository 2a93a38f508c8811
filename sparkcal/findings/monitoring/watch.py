"""Monitoring from end to end. It takes five scans, whatever the number of periods and models."""

from dataclasses import dataclass

import numpy as np

from sparkcal.book.profile import Profile
from sparkcal.core import progress
from sparkcal.core.settings import Settings
from sparkcal.findings.causes.shocks import Cells
from sparkcal.findings.monitoring.e_value import spreads_so_far
from sparkcal.findings.monitoring.mix import mix_shift, sum_exposures
from sparkcal.findings.monitoring.outcome import ModelMonitoring, conclude_model
from sparkcal.findings.monitoring.period_sample import PeriodSample
from sparkcal.findings.monitoring.period_sums import EValuePlan, sum_for_scaling, sum_periods
from sparkcal.findings.monitoring.predictable import PredictableFunctions
from sparkcal.findings.monitoring.rule_search import PeriodRuleSearch
from sparkcal.findings.monitoring.standing import count_periods_per_year
from sparkcal.findings.monitoring.suspect import find_suspect
from sparkcal.findings.monitoring.timeline import Timeline
from sparkcal.findings.monitoring.watch_list import watch_list
from sparkcal.spark.rows import Rows


@dataclass(frozen=True)
class Monitoring:
    """What monitoring found for all models."""

    latest: str  # the label of the last period
    models: list[ModelMonitoring]


def _plan_e_values(sample: PeriodSample, timeline: Timeline, profile: Profile) -> EValuePlan:
    """Searches the sample for each model's predictable test functions, watch list and suspect."""
    settings = timeline.settings
    coding = sample.fit_coding(profile, len(settings.predictions))
    periods_per_year = count_periods_per_year(timeline.labels, sample.rows, settings)
    functions, watch_lists, suspects = [], [], []
    for model in range(len(settings.predictions)):
        search = PeriodRuleSearch(sample, timeline, coding, model)
        entries = watch_list(search)
        watch_lists.append(entries)
        functions.append(PredictableFunctions.of(search))
        suspects.append(find_suspect(search, [entry.rule for entry in entries], periods_per_year))
    return EValuePlan(
        timeline=timeline,
        coding=coding,
        predictable_functions=tuple(functions),
        watch_lists=tuple(watch_lists),
        suspects=tuple(suspects),
        holds_amounts=settings.response_family.is_amount,
        periods_per_year=periods_per_year,
        shock_cells=Cells.of(sample.rows, timeline.cell(sample.rows), settings) if settings.shocks_by else None,
    )


def watch(rows: Rows, profile: Profile, settings: Settings) -> Monitoring:
    """Follows each model through the periods, and raises an alarm once its e-value reaches 1 / alpha."""
    progress.begin("Following the periods")
    timeline = Timeline.of(rows, profile, settings)
    sample = PeriodSample.of(rows, timeline)
    plan = _plan_e_values(sample, timeline, profile)
    coarse_coding = sample.fit_coding(profile, len(settings.predictions), coarse=True)

    first_scan = rows.sum(
        lambda batch: (sum_for_scaling(batch, plan), sum_exposures(batch, timeline, coarse_coding))
    )
    assert first_scan
    scalings, exposures = first_scan
    sums_by_model = rows.sum(lambda batch: sum_periods(batch, plan, scalings))
    assert sums_by_model

    row_counts = np.array([totals.rows for totals in timeline.totals], float)
    mix_shifts = [mix_shift(exposure, row_counts, sample.opening_periods) for exposure in exposures]
    claim_rows = [totals.claim_rows for totals in timeline.totals]
    outcomes = []
    for model, sums in enumerate(sums_by_model):
        spreads = spreads_so_far(sums, scalings[model], claim_rows, settings.alpha, profile.claim_cap(settings))
        outcomes.append(conclude_model(plan, model, sums, spreads, mix_shifts, profile))
    return Monitoring(timeline.labels[-1], outcomes)
