"""Turns a result into the content of result.json."""

import json
from collections.abc import Iterable

from sparkcal.core.stored import marked, to_builtins
from sparkcal.findings.impact.dislocation import GIVEN
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.topics import TOPICS
from sparkcal.result.columns import Record, columns_of
from sparkcal.result.evidence import BenchmarkFacts, ModelEvidence, RepairAtBase
from sparkcal.result.format import ADVICE_COLUMNS, TABLES
from sparkcal.result.model import Model, Result
from sparkcal.result.tariff import TariffResult


def _rows_of(model: Model) -> list[Row]:
    rows: list[Row] = []
    for name, topic in TOPICS.items():
        if model.settings.scope in topic.scopes:
            rows += getattr(model, name).rows()
    return rows


def model_columns(model: Model) -> Record:
    """A model's row of the table `models`."""
    columns: Record = {"model": model.name, "verdict": model.verdict, **columns_of(model.headline)}
    columns["doubts"] = model.doubt_codes
    for row in (*_rows_of(model), model.decision, model.worst_error, model.standing):
        if row and row.table == "models":
            columns |= columns_of(row)
    return {name: value for name, value in columns.items() if model.has_advice or name not in ADVICE_COLUMNS}


def _table(rows: Iterable[Row]) -> list[Record]:
    return list(map(columns_of, rows))


def _repair_at_base(repair: RepairAtBase | None) -> Record | None:
    if repair is None:
        return None
    return {
        "base": repair.base,
        "fields": columns_of(repair.largest_changes),
        "price_changes": _table(repair.price_changes),
        "largest_rises": _table(repair.largest_rises),
        "impact": _table(repair.impact.bands),
        "large_changes": _table(repair.impact.large_changes),
        "impact_movers": _table(repair.impact.movers),
        "fairness": _table(repair.fairness),
    }


def _evidence_row(model: ModelEvidence) -> Record:
    """A model's facts, with those figures of its topics that a decision may change in the other tables."""
    facts, topics = model.facts, model.topics
    assert facts
    rules = [segment.rule for segment in topics.segments.confirmed]
    return {
        "model": model.name,
        **vars(facts),
        "repair_meeting_claims": _repair_at_base(facts.repair_meeting_claims),
        "repair_keeping_total": _repair_at_base(facts.repair_keeping_total),
        "segment_causes": dict(zip(rules, facts.segment_causes, strict=True)),
        "alarm_period": topics.monitoring.alarm.alarm_period,
        "provisional_periods": [period.period for period in topics.monitoring.periods if period.provisional],
        "recalibration": topics.fit.recalibration or {},
    }


def _benchmark(benchmark: BenchmarkFacts) -> Record:
    source: Record = to_builtins(benchmark.training) or {"engine": "column", "column": benchmark.column}
    saved = {} if benchmark.saved is None else {"saved": benchmark.saved}
    return {**source, "rounds": benchmark.rounds, **columns_of(benchmark.fit), **saved}


def as_json(content: object) -> Record:
    """The content in JSON's own types, with null for a number that is not finite."""
    return json.loads(json.dumps(to_builtins(content)), parse_constant=lambda _: None)


def stored_result(result: Result) -> Record:
    evidence = result.evidence
    tables: dict[str, list[Record]] = {name: [] for name in TABLES}
    tables["models"] = list(map(model_columns, result.models))
    tables["history"] = _table(result.history)
    tables["evidence"] = [_evidence_row(model) for model in evidence.models if model.facts]
    for model in result.models:
        for row in _rows_of(model):
            if row.table != "models":
                tables.setdefault(row.table, []).append({"model": model.name, **columns_of(row)})
    for place in ImpactEvidence.places():  # the prices as given come first, for all models
        tables[place.kind.table].sort(key=lambda row: row["prices"] != GIVEN)
    optional = {"input": evidence.input, "upgraded": evidence.upgraded}
    content = {
        "created": evidence.created,
        "warnings": result.warnings,
        "warnings_of_decision": [*result.doubt_warnings, *result.notes],
        "assumptions": evidence.assumptions,
        "data": evidence.data,
        "claims": evidence.claims,
        "benchmark": _benchmark(evidence.benchmark),
        **tables,
        "settings": result.settings,
        "versions": evidence.versions,
        **{name: entry for name, entry in optional.items() if entry},
    }
    return marked("result", as_json(content))


def stored_tariff(tariff: TariffResult) -> Record:
    content = {
        "claim_peril": tariff.claim_peril,
        "perils": tariff.perils,
        "warnings": tariff.warnings,
        "warnings_of_decision": tariff.notes,
        "claims": tariff.claims,
        "waterfall": tariff.waterfall,
        "segment_waterfall": tariff.segment_waterfall,
        "parts": [vars(part) | {"result": part.result and stored_result(part.result)} for part in tariff.parts],
    }
    return marked("tariff", as_json(content))


def stored(result: Result | TariffResult) -> Record:
    return stored_result(result) if isinstance(result, Result) else stored_tariff(result)
