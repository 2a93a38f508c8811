"""Turns the content of a result.json into a result. It is given in today's format, by `upgrade`."""

from dataclasses import replace
from typing import Any

from msgspec import convert

from sparkcal.benchmark.model import Training
from sparkcal.book.claims.account import Reconciliation
from sparkcal.core.errors import DamageError
from sparkcal.core.settings import Judgement, Settings
from sparkcal.findings.doubts.check import WordedSign
from sparkcal.findings.doubts.periods import MovedLevel
from sparkcal.findings.doubts.raising import SegmentCauses
from sparkcal.findings.fairness.confirmed_segments import ConfirmedGroupSegment
from sparkcal.findings.fairness.groups import GroupFairness
from sparkcal.findings.fit.deviances import Deviances
from sparkcal.findings.fit.recalibration_gain import RecalibrationFields
from sparkcal.findings.impact.dislocation import GIVEN, ImpactBand, ImpactMover, LargeChange
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.measuring.topic import Topic
from sparkcal.findings.repair.effect import LargestChanges, PriceChange, Rise
from sparkcal.findings.topics import TOPICS, Topics
from sparkcal.result.columns import AnyRow, Record, column_types, plain, read_row
from sparkcal.result.decision import ADVICE, Decision, Standing, WorstError
from sparkcal.result.evidence import (
    BenchmarkFacts,
    Data,
    DecisionFacts,
    Evidence,
    Headline,
    Input,
    ModelEvidence,
    RepairAtBase,
    Upgraded,
)
from sparkcal.result.format import ADVICE_COLUMNS, TABLES
from sparkcal.result.judging import warnings_of_doubts, with_judgement
from sparkcal.result.model import Model, PastReview, Result
from sparkcal.result.tariff import Effect, Fate, ReviewedPart, SegmentEffect, TariffResult


def _table(kind: type[AnyRow], holder: Record, model: str | None = None) -> tuple[AnyRow, ...]:
    """The rows of this kind in a result or in a part of it, of one model or of all."""
    rows = [row for row in holder.get(kind.table, ()) if model is None or row["model"] == model]
    if kind.table == "segments":  # it holds two kinds, of which those in a protected group name an attribute
        rows = [row for row in rows if ("attribute" in row) == (kind is ConfirmedGroupSegment)]
    return tuple(read_row(kind, row) for row in rows)


def _optional(kind: type[AnyRow], columns: Record) -> AnyRow | None:
    return read_row(kind, columns) if columns.keys() & column_types(kind) else None


def _topic(topic: type[Topic], stored: Record, columns: Record, scope: str) -> Any:
    """Reads a topic from the model's `columns` in the table `models`, and from its rows in the other tables."""
    values: Record = {}
    for place in topic.places() if scope in topic.scopes else ():
        if place.is_table:
            values[place.name] = _table(place.kind, stored, columns["model"])
        else:
            values[place.name] = (_optional if place.is_optional else read_row)(place.kind, columns)
    return topic(**values)


def _model(stored: Record, columns: Record, settings: Settings) -> Model:
    topics = {name: _topic(topic, stored, columns, settings.scope) for name, topic in TOPICS.items()}
    if topics["calibration"].structure is None:
        columns = columns | dict.fromkeys(ADVICE_COLUMNS) | {"advice": ADVICE[columns["action"]]}
    return Model(
        **topics,
        name=columns["model"],
        settings=settings,
        headline=read_row(Headline, columns),
        decision=read_row(Decision, columns),
        doubt_codes=convert(columns["doubts"], tuple[str, ...] | None),
        worst_error=_optional(WorstError, columns),
        standing=read_row(Standing, columns),
        verdict=columns["verdict"],
    )


def _check_repair(model: Model) -> None:
    """Holds the parts of a repair to their counts, since one that lost a part would give other prices."""
    repair, figures = model.repair, model.repair.figures
    counts = {
        "repairs": (len(repair.rules), 0 if figures.repair_rules is None else figures.repair_rules + 1),
        "rating_tables": (len(repair.tables), figures.repair_tables or 0),
        "repair_powers": (len(repair.powers), int(figures.repair_power is not None)),
    }
    for table, (found, saved) in counts.items():
        if found < saved:
            raise DamageError(f"it has lost {table!r} of the model {model.name!r}")


def _repair_at_base(stored: Record | None) -> RepairAtBase | None:
    if stored is None:
        return None
    return RepairAtBase(
        base=stored["base"],
        largest_changes=read_row(LargestChanges, stored["fields"]),
        price_changes=_table(PriceChange, stored),
        largest_rises=_table(Rise, stored),
        impact=ImpactEvidence(
            _table(ImpactBand, stored), _table(LargeChange, stored), _table(ImpactMover, stored)
        ),
        fairness=_table(GroupFairness, stored),
    )


def _facts(row: Record, model: Model) -> DecisionFacts:
    causes = [row["segment_causes"][segment.rule] for segment in model.segments.confirmed]
    return DecisionFacts(
        has_too_few_claims=row["has_too_few_claims"],
        caveats=tuple(row["caveats"]),
        group_behind_the_level=row["group_behind_the_level"],
        moved_level=convert(row["moved_level"], MovedLevel | None),
        repair_meeting_claims=_repair_at_base(row["repair_meeting_claims"]),
        repair_keeping_total=_repair_at_base(row["repair_keeping_total"]),
        signs=tuple(read_row(WordedSign, sign) for sign in row["signs"]),
        segment_causes=convert(causes, tuple[SegmentCauses, ...]),
    )


def _before_the_decision(shown: Topics, row: Record, facts: DecisionFacts) -> Topics:
    """The tables hold the topics as the decision shows them. This takes the decision out again."""
    monitoring, repair = shown.monitoring, shown.repair
    alarm = monitoring.alarm
    if row["alarm_period"] is not None:
        alarm = replace(alarm, alarm_period=row["alarm_period"], provisional_alarm=None)
    periods = (replace(each, provisional=each.period in row["provisional_periods"]) for each in monitoring.periods)
    if facts.repair_meeting_claims:
        repair = repair.with_base(facts.repair_meeting_claims.base)
    segments = (replace(segment, may_be_explained_by=None) for segment in shown.segments.confirmed)
    groups = (
        replace(group, repaired_price_ratio=None, repaired_actual_to_expected=None)
        for group in shown.fairness.groups
    )
    return replace(
        shown,
        fit=replace(shown.fit, recalibration=_optional(RecalibrationFields, row["recalibration"])),
        segments=replace(shown.segments, confirmed=tuple(segments)),
        repair=replace(repair, largest_changes=LargestChanges(), price_changes=(), largest_rises=()),
        impact=shown.impact.of_prices(GIVEN),
        fairness=replace(shown.fairness, groups=tuple(groups)),
        monitoring=replace(monitoring, alarm=alarm, periods=tuple(periods)),
        doubts=replace(shown.doubts, shown=()),
    )


def _model_evidence(stored: Record, model: Model) -> ModelEvidence:
    shown = Topics(**{name: getattr(model, name) for name in TOPICS})
    if not stored["evidence"]:
        return ModelEvidence(model.name, model.headline, shown, facts=None)
    [row] = (row for row in stored["evidence"] if row["model"] == model.name)
    facts = _facts(row, model)
    return ModelEvidence(model.name, model.headline, _before_the_decision(shown, row, facts), facts)


def _benchmark(stored: Record) -> BenchmarkFacts:
    return BenchmarkFacts(
        fit=read_row(Deviances, stored),
        column=stored.get("column"),
        rounds=stored["rounds"],
        training=None if stored["engine"] == "column" else convert(stored, Training),
        saved=stored.get("saved"),
    )


def read_result(stored: Record) -> Result:
    if lost := [name for name in TABLES if name not in stored]:
        raise DamageError(f"it has lost {lost[0]!r}")
    settings = Settings.from_stored(plain(stored["settings"]))
    models = tuple(_model(stored, columns, settings) for columns in stored["models"])
    for model in models:
        _check_repair(model)
    # The warnings of the open doubts come first, then the decision's other ones, and then those of the evidence.
    warnings = tuple(stored["warnings"])
    of_doubts, of_decision = len(warnings_of_doubts(models)), len(stored["warnings_of_decision"])
    evidence = Evidence(
        created=stored["created"],
        settings=with_judgement(settings, Judgement()),
        data=convert(stored["data"], Data, strict=False),
        claims=convert(stored["claims"], Reconciliation | None, strict=False),
        benchmark=_benchmark(stored["benchmark"]),
        models=tuple(_model_evidence(stored, model) for model in models),
        warnings=warnings[of_decision:],
        assumptions=tuple(stored["assumptions"]),
        versions=stored["versions"],
        input=convert(stored.get("input"), Input | None),
        upgraded=convert(stored.get("upgraded"), Upgraded | None),
    )
    result = Result(evidence, settings, models, warnings[:of_doubts], warnings[of_doubts:of_decision])
    return result.with_history(_table(PastReview, stored))


def read_tariff(stored: Record) -> TariffResult:
    notes = tuple(stored["warnings_of_decision"])
    parts = (
        ReviewedPart(**part | {"result": part["result"] and read_result(part["result"])})
        for part in stored["parts"]
    )
    tariff = TariffResult(
        claim_peril=stored["claim_peril"],
        perils=plain(stored["perils"]),
        parts=tuple(parts),
        waterfall=convert(stored["waterfall"], tuple[Effect, ...]),
        segment_waterfall=convert(stored["segment_waterfall"], tuple[SegmentEffect, ...]),
        claims=convert(stored["claims"], tuple[Fate, ...]),
        other_warnings=tuple(warning for warning in stored["warnings"] if warning not in notes),
        notes=notes,
    )
    if tariff.parts[-1].peril is not None or tariff.parts[-1].result is None:
        raise DamageError("it has lost the review of the total")
    return tariff


def read_any(stored: Record) -> Result | TariffResult:
    return read_tariff(stored) if stored["format"] == "sparkcal tariff" else read_result(stored)
