"""Puts a review's findings together as the content of result.json."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata

import numpy as np

from sparkcal.book.profile import Totals
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.clauses import Clause
from sparkcal.core.dates import date_of
from sparkcal.core.settings import SETS, TWIN_SUFFIX
from sparkcal.core.version import VERSION
from sparkcal.findings.analysis import Analysis
from sparkcal.findings.calibration.headline import has_too_few_claims, headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.doubts.check import Case, Doubt
from sparkcal.findings.doubts.periods import moved_level
from sparkcal.findings.doubts.raising import causes_of_segment, raise_doubts, run_checks
from sparkcal.findings.fairness.groups import Fairness
from sparkcal.findings.fit.deviances import Fit
from sparkcal.findings.fit.recalibration_gain import RecalibrationGain
from sparkcal.findings.impact.dislocation import Impact
from sparkcal.findings.measuring.measure import Findings, Row
from sparkcal.findings.monitoring.outcome import Alarm, ModelMonitoring
from sparkcal.findings.monitoring.watch import Monitoring
from sparkcal.findings.repair.effect import RepairEffect, largest_changes, price_changes_keeping_total
from sparkcal.findings.repair.fitting import FittedRepair
from sparkcal.findings.segments.confirmed import Segments
from sparkcal.findings.sign_off.level_source import group_behind_the_level
from sparkcal.report.deciding import apply_decision
from sparkcal.result.format import BASE_DEPENDENT_TABLES, FORMAT_VERSION, IMPACT_TABLES, TABLES, Record
from sparkcal.result.notes.assumptions import assumptions_of
from sparkcal.result.notes.cautions import warnings_of
from sparkcal.result.notes.caveats import caveats_of
from sparkcal.result.typed import DecisionFacts, Headline, columns_of, history_figures_of


def _to_json_types(value: object) -> object:
    """Converts a value to JSON's types. A number that is not finite becomes null."""
    if type(value) is float:  # by far the commonest
        return value if math.isfinite(value) else None
    if isinstance(value, Clause | Axis):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _headline(model: Findings) -> Headline:
    """The model's headline. Its verdict and its open doubts are filled in later, from the decision."""
    is_twin, lookup = model.plan.index >= len(model.settings.predictions), model.plan.lookup
    bits = model.plan.grid_bits if lookup and lookup.elsewhere else None
    return Headline(
        verdict="",
        rejected=headline_test(model).rejected,
        doubts=[],
        recalibrates=model.name.removesuffix(TWIN_SUFFIX) if is_twin else None,
        judged_sets=", ".join(SETS[model.first_set :]),
        knots=len(lookup.knots) if lookup else 0,
        pooled_to=None if bits is None else 2.0**-bits,
        segments_tried=len(model.plan.segments),
        parts=model.review_plan.parts,
    )


def _rows_of_model(analysis: Analysis, model: Findings, watched: ModelMonitoring | None) -> list[Row]:
    """All of a model's rows, for every table of the result but that of the doubts, which the decision writes."""
    rows: list[Row] = [_headline(model)]
    for measure in analysis.scan.measures:
        rows += measure.rows(model.of(type(measure)))
    if watched:
        rows += [watched.alarm, *watched.periods, *watched.segment]
    else:
        rows.append(Alarm())
    return rows


def _repair_at_base(model: Findings, repair: FittedRepair, base: float, price_changes: Sequence[Row]) -> Record:
    """The parts of a repair that depend on its base factor."""
    rows = [*price_changes, *model.of(Impact).repaired.get(base, ())]
    tables = {}
    for name in (*BASE_DEPENDENT_TABLES, *IMPACT_TABLES):
        tables[name] = [columns_of(row) for row in rows if row.table == name]
    tables["fairness"] = [columns_of(row) for row in model.of(Fairness).repaired.get(base, ())]
    return {"base": base, "fields": largest_changes(repair, base), **tables}


def _facts(model: Findings, signs: list[Doubt], watched: ModelMonitoring | None) -> DecisionFacts:
    """What a later decision needs beyond the other tables. The repair is stored at both of its possible bases."""
    repair, is_paper = model.plan.repair, model.settings.scope == "paper"
    level_and_structure_fail = not is_paper and model.of(Level).is_off and model.of(Structure).structure_rejected
    meeting_claims = keeping_total = None
    if repair:
        meeting_claims = _repair_at_base(model, repair, repair.correction.base, model.of(RepairEffect))
        keeping_total = _repair_at_base(
            model, repair, repair.base_keeping_total, price_changes_keeping_total(model)
        )
    segments = model.of(Segments) if model.settings.scope in Segments.scopes else []
    return DecisionFacts(
        has_too_few_claims=not is_paper and has_too_few_claims(model),
        caveats=caveats_of(model),
        group_behind_the_level=group_behind_the_level(model) if level_and_structure_fail else None,
        moved_level=moved_level(Case(model, watched)),
        alarm_period=watched.alarm.alarm_period if watched else None,
        provisional_periods=[period.period for period in watched.periods if period.provisional] if watched else [],
        recalibration={} if is_paper else columns_of(model.of(RecalibrationGain)),
        repair_meeting_claims=meeting_claims,
        repair_keeping_total=keeping_total,
        signs=signs,
        segment_causes={segment.rule: causes_of_segment(segment, signs, model) for segment in segments},
    )


def _benchmark_record(analysis: Analysis) -> Record:
    """How the benchmark was trained, and how well it fits."""
    fit = columns_of(analysis.models[0].of(Fit).benchmark)
    if analysis.benchmark is None:
        return {"engine": "column", "rounds": None, "column": analysis.settings.benchmark, **fit}
    return {**analysis.benchmark.training, "rounds": analysis.benchmark.rounds, **fit}


def _totals_record(totals: Totals) -> Record:
    """The totals with the exposure as the user knows it, before any allowance for late reports."""
    record = asdict(totals)
    del record["unreported"]
    record["exposure"] = totals.earned
    return record


def _data_record(analysis: Analysis) -> Record:
    """The totals of the book and of each set, and what was left out, netted or capped."""
    profile = analysis.profile
    sets = [{"set": name, **_totals_record(profile.in_sets(index, index))} for index, name in enumerate(SETS)]
    return {
        "rows_read": profile.rows_read,
        **_totals_record(profile.in_sets()),
        "policies": profile.policies,
        "first_day": profile.earning and date_of(profile.earning.first_day).isoformat(),
        "last_day": profile.earning and date_of(profile.earning.last_day).isoformat(),
        "sets": sets,
        "left_out": [asdict(dropped) for dropped in profile.left_out],
        "netted_rows": profile.netted_rows,
        "kept_out_of_training": profile.kept_out_of_training,
        "capped_rows": profile.capped_rows,
        "capped_amount": profile.capped_amount,
        "search_sample": {"rows": len(analysis.sample.training), **analysis.sample.thinning.shares()},
    }


def _tables(analysis: Analysis, watched: Monitoring | None) -> tuple[dict[str, list[Record]], set[str]]:
    """The result's tables for all models, and the names of the further figures that the history should keep."""
    tables: dict[str, list[Record]] = {name: [] for name in (*TABLES, "evidence")}
    history_figures: set[str] = set()
    monitoring = dict(enumerate(watched.models if watched else ()))
    # The user's models come first. Their recalibrated twins follow in the same order, and share their signs.
    user_models = analysis.models[: len(analysis.settings.predictions)]
    signs = [run_checks(Case(model, monitoring.get(model.plan.index))) for model in user_models]
    for model in analysis.models:
        over_time = monitoring.get(model.plan.index)
        doubts = raise_doubts(signs[model.plan.index % len(user_models)], model)
        model_record: Record = {"model": model.name}
        for row in _rows_of_model(analysis, model, over_time):
            history_figures.update(history_figures_of(row))
            if row.table == "models":
                model_record |= columns_of(row)
            else:
                tables.setdefault(row.table, []).append({"model": model.name, **columns_of(row)})
        tables["models"].append(model_record)
        tables["evidence"].append({"model": model.name, **asdict(_facts(model, doubts, over_time))})
    return tables, history_figures


def assemble(analysis: Analysis, spark_version: str | None = None, watched: Monitoring | None = None) -> Record:
    """Builds the content of result.json: it stores the evidence, and then decides on it."""
    tables, history_figures = _tables(analysis, watched)
    period = analysis.settings.period or (watched and watched.latest)
    versions = {"sparkcal": VERSION, "python": platform.python_version(), "spark": spark_version}
    versions |= {name: metadata.version(name) for name in ("lightgbm", "numpy", "scipy")}
    result = {
        "format": "sparkcal result",
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "warnings": warnings_of(analysis),
        "warnings_of_decision": [],
        "assumptions": assumptions_of(analysis),
        "data": _data_record(analysis),
        "claims": analysis.profile.claims,
        "benchmark": _benchmark_record(analysis),
        **tables,
        "settings": asdict(analysis.settings) | {"period": period},
        "versions": versions,
    }
    if history_figures:
        result["history_figures"] = sorted(history_figures)
    return apply_decision({name: _to_json_types(part) for name, part in result.items()})
