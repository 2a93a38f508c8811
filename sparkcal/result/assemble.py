"""Puts a review's findings together as its evidence."""

import platform
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata

from sparkcal.book.profile import Totals
from sparkcal.core.dates import date_of
from sparkcal.core.settings import SETS, TWIN_SUFFIX, Judgement, Settings
from sparkcal.core.version import VERSION
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.calibration.headline import has_too_few_claims, headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.doubts.check import Case, WordedSign
from sparkcal.findings.doubts.periods import moved_level
from sparkcal.findings.doubts.raising import causes_of_segment, raise_doubts, run_checks
from sparkcal.findings.fairness.groups import Fairness
from sparkcal.findings.fit.deviances import Fit
from sparkcal.findings.impact.dislocation import Impact
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.monitoring.outcome import ModelMonitoring
from sparkcal.findings.monitoring.watch import Monitoring
from sparkcal.findings.repair.effect import rows_at_base
from sparkcal.findings.repair.evidence import RepairEvidence
from sparkcal.findings.segments.confirmed import Segments
from sparkcal.findings.sign_off.level_source import group_behind_the_level
from sparkcal.findings.topics import Topics
from sparkcal.result.columns import plain
from sparkcal.result.evidence import (
    BenchmarkFacts,
    Data,
    DecisionFacts,
    Evidence,
    Headline,
    ModelEvidence,
    RepairAtBase,
    RowsLeftOut,
    RowTotals,
    SearchSample,
    SetTotals,
)
from sparkcal.result.judging import with_judgement
from sparkcal.result.notes.assumptions import assumptions_of
from sparkcal.result.notes.cautions import warnings_of
from sparkcal.result.notes.caveats import caveats_of


def _headline(model: Findings) -> Headline:
    is_twin, lookup = model.plan.index >= len(model.settings.predictions), model.plan.lookup
    bits = model.plan.grid_bits if lookup and lookup.elsewhere else None
    return Headline(
        rejected=headline_test(model).rejected,
        recalibrates=model.name.removesuffix(TWIN_SUFFIX) if is_twin else None,
        judged_sets=", ".join(SETS[model.first_set :]),
        knots=len(lookup.knots) if lookup else 0,
        pooled_to=None if bits is None else 2.0**-bits,
        segments_tried=len(model.plan.segments),
        parts=model.review_plan.parts,
    )


def _topics(model: Findings, watched: ModelMonitoring | None) -> Topics:
    topics = Topics.of(model)
    if watched is None:
        return topics
    monitoring = replace(
        topics.monitoring,
        alarm=watched.alarm,
        periods=tuple(watched.periods),
        alarm_segments=tuple(watched.segment),
    )
    return replace(topics, monitoring=monitoring)


def _repair_at_base(model: Findings, *, keeps_total: bool) -> RepairAtBase | None:
    repair = model.plan.repair
    if repair is None:
        return None
    base = repair.base_keeping_total if keeps_total else repair.correction.base
    changes = RepairEvidence.of(rows_at_base(model, keeps_total=keeps_total))
    return RepairAtBase(
        base=base,
        largest_changes=changes.largest_changes,
        price_changes=changes.price_changes,
        largest_rises=changes.largest_rises,
        impact=ImpactEvidence.of(model.of(Impact).repaired.get(base, [])),
        fairness=tuple(model.of(Fairness).repaired.get(base, ())),
    )


def _facts(model: Findings, signs: list[WordedSign], watched: ModelMonitoring | None) -> DecisionFacts:
    is_paper = model.settings.scope == "paper"
    level_and_structure_fail = not is_paper and model.of(Level).is_off and model.of(Structure).structure_rejected
    segments = [] if is_paper else model.of(Segments)
    return DecisionFacts(
        has_too_few_claims=not is_paper and has_too_few_claims(model),
        caveats=tuple(caveats_of(model)),
        group_behind_the_level=group_behind_the_level(model) if level_and_structure_fail else None,
        moved_level=moved_level(Case(model, watched)),
        repair_meeting_claims=_repair_at_base(model, keeps_total=False),
        repair_keeping_total=_repair_at_base(model, keeps_total=True),
        signs=tuple(signs),
        segment_causes=tuple(causes_of_segment(segment, signs, model) for segment in segments),
    )


def _models(analysis: Analysis, watched: Monitoring | None) -> tuple[ModelEvidence, ...]:
    monitoring = dict(enumerate(watched.models if watched else ()))
    # The user's models come first. Their recalibrated twins follow in the same order, and share their signs.
    user_models = analysis.models[: len(analysis.settings.predictions)]
    signs = [run_checks(Case(model, monitoring.get(model.plan.index))) for model in user_models]
    models = []
    for model in analysis.models:
        over_time = monitoring.get(model.plan.index)
        facts = _facts(model, raise_doubts(signs[model.plan.index % len(user_models)], model), over_time)
        models.append(ModelEvidence(model.name, _headline(model), _topics(model, over_time), facts))
    return tuple(models)


def _benchmark(analysis: Analysis) -> BenchmarkFacts:
    fit, benchmark = analysis.models[0].of(Fit).benchmark, analysis.benchmark
    if benchmark is None:
        return BenchmarkFacts(fit, column=analysis.settings.benchmark)
    return BenchmarkFacts(fit, rounds=benchmark.rounds, training=benchmark.training)


def _row_totals(totals: Totals) -> RowTotals:
    return RowTotals(
        rows=totals.rows,
        claim_rows=totals.claim_rows,
        exposure=totals.earned,
        response=totals.response,
        weighted_rows=totals.weighted_rows,
        recovery_rows=totals.recovery_rows,
        recovered=totals.recovered,
    )


def _data(analysis: Analysis) -> Data:
    profile, earning = analysis.profile, analysis.profile.earning
    sets = (SetTotals(**vars(_row_totals(profile.in_sets(n, n))), set=name) for n, name in enumerate(SETS))
    return Data(
        **vars(_row_totals(profile.in_sets())),
        rows_read=profile.rows_read,
        policies=profile.policies,
        first_day=date_of(earning.first_day).isoformat() if earning else None,
        last_day=date_of(earning.last_day).isoformat() if earning else None,
        sets=tuple(sets),
        left_out=tuple(
            RowsLeftOut(rows.reason, rows.rows, rows.response, rows.exposure) for rows in profile.left_out
        ),
        netted_rows=profile.netted_rows,
        kept_out_of_training=profile.kept_out_of_training,
        capped_rows=profile.capped_rows,
        capped_amount=profile.capped_amount,
        search_sample=SearchSample(len(analysis.sample.training), **analysis.sample.thinning.shares()),
    )


def evidence_of(analysis: Analysis, watched: Monitoring | None, spark_version: str | None = None) -> Evidence:
    """Concludes every measure, runs the checks, and gathers all that they give."""
    period = analysis.settings.period or (watched.latest if watched else None)
    settings = Settings.from_stored(vars(analysis.settings) | {"period": period})
    versions = {"sparkcal": VERSION, "python": platform.python_version(), "spark": spark_version}
    versions |= {name: metadata.version(name) for name in ("lightgbm", "numpy", "scipy")}
    return Evidence(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        settings=with_judgement(settings, Judgement()),
        data=plain(_data(analysis)),
        claims=analysis.profile.claims,
        benchmark=plain(_benchmark(analysis)),
        models=plain(_models(analysis, watched)),
        warnings=tuple(warnings_of(analysis)),
        assumptions=tuple(assumptions_of(analysis)),
        versions=versions,
    )
