"""Writes the decision and its sentences into a stored result. It needs neither Spark nor the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from sparkcal.core.errors import InputError, join_words
from sparkcal.core.settings import Judgement
from sparkcal.core.storage import with_sizes
from sparkcal.findings.doubts.accepting import notes_on_unraised_doubts, reasons_by_doubt
from sparkcal.findings.impact.dislocation import GIVEN
from sparkcal.report.sentences.text import is_weak
from sparkcal.report.sentences.verdict import verdict
from sparkcal.result.decision import (
    Candidate,
    Decision,
    Evidence,
    Standing,
    can_sign_off,
    choose,
    decide,
    doubts_to_show,
    limit_for,
)
from sparkcal.result.format import (
    BASE_DEPENDENT_TABLES,
    FIRST_VERSION_WITH_EVIDENCE,
    FIRST_VERSION_WITH_HIDDEN_SIGNS,
    IMPACT_TABLES,
    Record,
)
from sparkcal.result.older import evidence_with_shown_signs, notes_on_lost_signs
from sparkcal.result.typed import DecisionFacts, Model, Result, columns_of

_FIELDS_THAT_SCOPE_PAPER_LACKS = ("advice", "signed_off", "repair_signed_off")


def _evidence_of(model: Model, facts: DecisionFacts) -> Evidence:
    """Gathers what `decide` needs to know about a stored model."""
    structure = model.structure
    calibration_test, *_ = model.tests
    return Evidence(
        rejected=model.headline.rejected,
        has_too_few_claims=facts.has_too_few_claims or calibration_test.statistic is None,
        level_is_free=model.settings.rebase,
        level_misses=model.level.is_off,
        level_lies_in_one_group=facts.group_behind_the_level is not None,
        structure_rejected=bool(structure and structure.structure_rejected),
        structure_is_clear=bool(structure and not is_weak(structure.structure_log10_p)),
        repair_is_proven=model.repair.is_proven,
        has_alarm=facts.alarm_period is not None,
        mispriced_share_lower=model.shares.mispriced_share_lower if model.shares else 0.0,
        limits=model.limits,
        repaired_limits=model.repaired_limits,
        doubts=facts.signs,
        gap_is_protected=model.protection.protected_gap is not None,
    )


def _worst_error(model: Model, judgement: Judgement) -> Record:
    """The limits on the worst group's error, for the size of group that was asked for.

    If they are too wide to tell, `sign_off_data_factor` says how many times the claims a sign-off would take.
    """
    limit, acceptable_error = limit_for(model.limits, judgement), judgement.acceptable_error
    data_factor = None
    if limit and acceptable_error and can_sign_off(limit, acceptable_error) is None and not limit.barred_by:
        # The gap between the limits shrinks with the square root of the claims.
        gap, gap_needed = limit.error_upper - limit.error_lower, max(acceptable_error - limit.error_lower, 1e-6)
        data_factor = (gap / gap_needed) ** 2
    return {
        "worst_error_lower": limit and limit.error_lower,
        "worst_error_upper": limit and limit.error_upper,
        "sign_off_data_factor": data_factor,
    }


def _model_fields(
    model: Model, facts: DecisionFacts, decision: Decision, judgement: Judgement, open_codes: list[str]
) -> Record:
    """The columns of the table `models` that follow from the decision."""
    fields = columns_of(decision) | {"doubts": open_codes}
    if facts.alarm_period is not None:
        first_alarm = next(period.period for period in model.periods if period.alarm)
        fields["alarm_period"] = facts.alarm_period if decision.alarm_stands else None
        fields["provisional_alarm"] = None if decision.alarm_stands else first_alarm
    if model.settings.scope == "paper":
        return {name: value for name, value in fields.items() if name not in _FIELDS_THAT_SCOPE_PAPER_LACKS}
    # A recalibration is fitted on the learning rows, which mislead it if the model has seen all rows alike.
    is_misled = "seen" in open_codes and not (model.settings.split or model.settings.seen)
    recalibration = dict.fromkeys(facts.recalibration) if is_misled else facts.recalibration
    return fields | recalibration | _worst_error(model, judgement)


def _update_rows(result: Record, table: str, changes: Record, **where: object) -> None:
    """Applies the changes to the rows of a table that have the values in `where`.

    The table and its changed rows are copied, since the result shares them with the stored one.
    """
    rows = []
    for row in result[table]:
        matches = where.items() <= row.items()
        rows.append(row | changes if matches else row)
    result[table] = rows


def _mark_provisional_periods(result: Record, model: Model, facts: DecisionFacts, decision: Decision) -> None:
    """Marks the periods that monitoring found provisional, and those whose alarm a doubt may explain."""
    provisional = set(facts.provisional_periods)
    if not decision.alarm_stands:
        provisional |= {period.period for period in model.periods if period.alarm}
    result["periods"] = [
        row | {"provisional": row["period"] in provisional} if row["model"] == model.name else row
        for row in result["periods"]
    ]


def _write_repair(result: Record, model: Model, facts: DecisionFacts, decision: Decision) -> None:
    """Writes the base factor that the decision chose into the repair, with all that depends on it."""
    repair = facts.repair_keeping_total if decision.repair_keeps_total else facts.repair_meeting_claims
    if not repair:
        return
    # The base factor is stored as the rule without clauses.
    _update_rows(result, "repairs", {"factor": repair["base"]}, model=model.name, clauses=[])
    _update_rows(result, "models", repair.get("fields", {}), model=model.name)
    tables = list(BASE_DEPENDENT_TABLES)
    if decision.repair_recommended:
        tables += IMPACT_TABLES
    for table in tables:
        new_rows = [{"model": model.name, **row} for row in repair.get(table, ())]
        result[table] = [*result[table], *new_rows]
    for row in repair.get("fairness", ()):
        _update_rows(result, "fairness", row, model=model.name, attribute=row["attribute"], group=row["group"])


def _write_doubts(result: Record, model: Model, facts: DecisionFacts, reasons: Mapping[str, str]) -> list[str]:
    """Writes the doubts that are shown, and the segments that they may explain. Returns the open doubts' codes."""
    shown = doubts_to_show(facts.signs, reasons)
    for doubt in shown:
        judged = {"accepted": doubt.doubt in reasons, "reason": reasons.get(doubt.doubt)}
        columns = {name: value for name, value in columns_of(doubt).items() if name != "explains"}
        result["doubts"].append({"model": model.name, **columns, **judged})
    for rule, causes in facts.segment_causes.items():
        names = causes.among([doubt.doubt for doubt in shown])
        _update_rows(result, "segments", {"may_be_explained_by": names}, model=model.name, rule=rule)
    return list(dict.fromkeys(doubt.code for doubt in shown if doubt.doubt not in reasons))


def _write_decision(
    result: Record, model: Model, facts: DecisionFacts, judgement: Judgement, reasons: Mapping[str, str]
) -> None:
    """Decides on one model, and writes the outcome into the result. `reasons` holds the accepted doubts."""
    decision = decide(_evidence_of(model, facts), judgement, reasons)
    open_codes = _write_doubts(result, model, facts, reasons)
    _update_rows(result, "models", _model_fields(model, facts, decision, judgement, open_codes), model=model.name)
    _mark_provisional_periods(result, model, facts, decision)
    _write_repair(result, model, facts, decision)


def _write_choice(result: Record) -> None:
    """Chooses among the models, and writes each one's standing into the result."""
    models = Result.read(result).models
    candidates = [
        Candidate(model.name, model.decision, model.open_doubts, model.pairwise_gains)
        for model in models
        if model.pairwise_gains
    ]
    standings = choose(candidates)
    for model in models:
        _update_rows(result, "models", columns_of(standings.get(model.name, Standing())), model=model.name)


def _new_judgement(stored: Record, changes: Mapping[str, Any]) -> Judgement:
    """The stored judgement with the `changes`. It is refused if the result lacks the evidence that it needs."""
    if stored["format_version"] < FIRST_VERSION_WITH_EVIDENCE:
        raise InputError(
            f"This result has format version {stored['format_version']}, which does not hold the evidence that a "
            "new decision needs. Run the review again."
        )
    new_settings = {name: value for name, value in changes.items() if value is not None}
    judgement = Judgement.pick(stored["settings"] | new_settings)
    judgement.check_scope(stored["settings"]["scope"])
    shares = sorted({limit["share"] for limit in stored["sign_off"]})
    if shares and judgement.sign_off_share not in shares:
        raise InputError(
            f"This result has limits for a sign_off_share of {join_words(f'{share:g}' for share in shares)}. "
            f"Choose one of those, or run the review again for {judgement.sign_off_share:g}."
        )
    return judgement


def _copy_for_deciding(stored: Record, judgement: Judgement) -> Record:
    """A shallow copy of a result with the new judgement, and without the rows that an earlier decision added."""
    result = stored | {"settings": stored["settings"] | asdict(judgement)}
    for table in (*BASE_DEPENDENT_TABLES, "doubts"):
        result[table] = []
    for table in IMPACT_TABLES:
        result[table] = [row for row in stored.get(table, ()) if row["prices"] == GIVEN]
    return result


def _write_warnings(result: Record, models: Sequence[Model], reasons: Mapping[str, str], notes: list[str]) -> None:
    """Puts the warnings that follow from this decision first, in place of those of an earlier one."""
    warnings = list(dict.fromkeys(doubt.warning for model in models for doubt in model.open_doubts)) + notes
    if models[0].headline.parts == 1:  # a tariff gives these notes once, for all of its parts
        warnings += notes_on_unraised_doubts(reasons, {row["doubt"] for row in result["doubts"]})
    others = [warning for warning in result["warnings"] if warning not in result["warnings_of_decision"]]
    result["warnings"] = [*warnings, *others]
    result["warnings_of_decision"] = warnings


def apply_decision(stored: Record, changes: Mapping[str, Any] | None = None) -> Record:
    """Decides on a stored result, and returns a new one with the decision and its sentences.

    The `changes` replace those settings of the judgement.
    """
    judgement = _new_judgement(stored, changes or {})
    result = _copy_for_deciding(stored, judgement)
    undecided = Result.read(result)
    reasons = reasons_by_doubt(judgement.accept, undecided.settings.described)
    evidence, notes = stored["evidence"], []
    if stored["format_version"] < FIRST_VERSION_WITH_HIDDEN_SIGNS:
        evidence, notes = evidence_with_shown_signs(stored), notes_on_lost_signs(stored, reasons)
    all_facts = list(map(DecisionFacts.read, evidence))
    for model, facts in zip(undecided.models, all_facts, strict=True):
        _write_decision(result, model, facts, judgement, reasons)
    _write_choice(result)

    # The sentences are written from what has just been stored.
    models = Result.read(result).models
    for model, facts in zip(models, all_facts, strict=True):
        _update_rows(result, "models", {"verdict": verdict(model, facts)}, model=model.name)
    _write_warnings(result, models, reasons, notes)
    return with_sizes(result)
