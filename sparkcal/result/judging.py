"""Applies the user's judgement to the evidence. It needs neither Spark nor the rows."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from sparkcal.core.errors import InputError, join_words
from sparkcal.core.settings import Judgement, Settings
from sparkcal.findings.doubts.accepting import notes_on_unraised_doubts, reasons_by_doubt
from sparkcal.findings.doubts.catalogue import CHECKS
from sparkcal.findings.doubts.check import ALL
from sparkcal.findings.doubts.wording import as_warning
from sparkcal.findings.fit.recalibration_gain import RecalibrationFields
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.repair.proof import is_weak
from sparkcal.findings.topics import Topics
from sparkcal.result.decision import (
    Candidate,
    Decision,
    Grounds,
    Standing,
    choose,
    decide,
    doubts_to_show,
    worst_error,
)
from sparkcal.result.evidence import DecisionFacts, Evidence, ModelEvidence, RepairAtBase, Upgraded
from sparkcal.result.model import Model, Result


def with_judgement(settings: Settings, judgement: Judgement) -> Settings:
    """The settings with another judgement. They are not checked again, since they may have been stored."""
    return Settings.from_stored(vars(settings) | {name: getattr(judgement, name) for name in Judgement.names()})


def _grounds(model: ModelEvidence, facts: DecisionFacts, settings: Settings) -> Grounds:
    topics, calibration = model.topics, model.topics.calibration
    structure, shares = calibration.structure, calibration.shares
    return Grounds(
        rejected=model.headline.rejected,
        has_too_few_claims=facts.has_too_few_claims or calibration.tests[0].statistic is None,
        level_is_free=settings.rebase,
        level_misses=calibration.level.is_off,
        level_lies_in_one_group=facts.group_behind_the_level is not None,
        structure_rejected=bool(structure and structure.structure_rejected),
        structure_is_clear=bool(structure and not is_weak(structure.structure_log10_p)),
        repair_is_proven=bool(topics.repair.figures.repair_proven),
        has_alarm=topics.monitoring.alarm.alarm_period is not None,
        mispriced_share_lower=shares.mispriced_share_lower if shares else 0.0,
        limits=topics.sign_off.limits,
        repaired_limits=topics.sign_off.repaired_limits,
        doubts=facts.signs,
        gap_is_protected=topics.causes.protection.protected_gap is not None,
    )


def _with_doubts(topics: Topics, facts: DecisionFacts, settings: Settings, reasons: Mapping[str, str]) -> Topics:
    """The topics with the doubts that are shown, and with what those call into question."""
    shown = tuple(sign.shown(reasons.get(sign.doubt)) for sign in doubts_to_show(facts.signs, reasons))
    doubts, names = replace(topics.doubts, shown=shown), [doubt.doubt for doubt in shown]
    segments = tuple(
        replace(segment, may_be_explained_by=causes.among(names))
        for segment, causes in zip(topics.segments.confirmed, facts.segment_causes, strict=True)
    )
    fit = topics.fit
    # A recalibration is fitted on the learning rows, which mislead it if the model has seen all rows alike.
    if (
        fit.recalibration
        and any(doubt.code == "seen" for doubt in doubts.open)
        and not (settings.split or settings.seen)
    ):
        fit = replace(fit, recalibration=RecalibrationFields())
    return replace(topics, doubts=doubts, segments=replace(topics.segments, confirmed=segments), fit=fit)


def _with_base(topics: Topics, chosen: RepairAtBase, decision: Decision) -> Topics:
    """The topics with the base factor that was chosen for the repair. Its impact counts if it is recommended."""
    repair = replace(
        topics.repair.with_base(chosen.base),
        largest_changes=chosen.largest_changes,
        price_changes=chosen.price_changes,
        largest_rises=chosen.largest_rises,
    )
    impact = topics.impact
    if decision.repair_recommended:
        impact = ImpactEvidence.of([*impact.rows(), *chosen.impact.rows()])
    fairness = replace(topics.fairness, groups=chosen.fairness or topics.fairness.groups)
    return replace(topics, repair=repair, impact=impact, fairness=fairness)


def _judge_model(model: ModelEvidence, settings: Settings, reasons: Mapping[str, str]) -> Model:
    """Decides on one model. `reasons` holds the accepted doubts."""
    facts = model.facts
    assert facts
    decision = decide(_grounds(model, facts, settings), settings, reasons)
    topics = _with_doubts(model.topics, facts, settings, reasons)
    if not decision.alarm_stands:
        topics = replace(topics, monitoring=topics.monitoring.in_doubt())
    if chosen := facts.repair_keeping_total if decision.repair_keeps_total else facts.repair_meeting_claims:
        topics = _with_base(topics, chosen, decision)
    return Model(
        **vars(topics),
        name=model.name,
        settings=settings,
        headline=model.headline,
        decision=decision,
        doubt_codes=tuple(dict.fromkeys(doubt.code for doubt in topics.doubts.open)),
        worst_error=worst_error(topics.sign_off.limits, settings) if topics.calibration.structure else None,
    )


def _with_standings(models: list[Model]) -> tuple[Model, ...]:
    candidates = [
        Candidate(model.name, model.decision, model.doubts.open, model.comparison.pairwise_gains)
        for model in models
        if model.comparison.pairwise_gains
    ]
    standings = choose(candidates)
    return tuple(replace(model, standing=standings.get(model.name, Standing())) for model in models)


def _check_judgement(evidence: Evidence, judgement: Judgement) -> None:
    """Refuses a judgement if the evidence that it needs was not kept."""
    if evidence.upgraded and not all(model.facts for model in evidence.models):
        raise InputError(
            f"This result has format version {evidence.upgraded.from_version}, which does not hold the evidence "
            "that a new decision needs. Run the review again."
        )
    judgement.check_scope(evidence.settings.scope)
    shares = sorted({limit.share for model in evidence.models for limit in model.topics.sign_off.limits})
    if shares and judgement.sign_off_share not in shares:
        raise InputError(
            f"This result has limits for a sign_off_share of {join_words(f'{share:g}' for share in shares)}. "
            f"Choose one of those, or run the review again for {judgement.sign_off_share:g}."
        )


def _notes_on_lost_signs(evidence: Evidence, upgraded: Upgraded, accepted: Collection[str]) -> list[str]:
    """Says of each accepted doubt which others it may have hidden, where their signs were not kept.

    A doubt about all findings may have hidden a leak or a wrong unit, so it is refused to accept one anew.
    """
    notes = []
    for sign in (sign for model in evidence.models if model.facts for sign in model.facts.signs):
        checks = [check for check in CHECKS if check.code == sign.code]
        hidden = dict.fromkeys(code for check in checks for code in check.explains)
        if not (hidden and sign.doubt in accepted):
            continue
        note = (
            f"This result has format version {upgraded.from_version}, which does not hold the signs that the "
            f"doubt {sign.doubt!r} hid ({join_words(hidden)}). Run the review again with accept, to see them."
        )
        if checks[0].affects == ALL and not sign.accepted:
            raise InputError(note)
        notes.append(note)
    return list(dict.fromkeys(notes))


def warnings_of_doubts(models: tuple[Model, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(as_warning(doubt) for model in models for doubt in model.doubts.open))


def judge(evidence: Evidence, judgement: Judgement) -> Result:
    """Decides on every model, and chooses among them. The verdicts are yet to be worded."""
    _check_judgement(evidence, judgement)
    settings = with_judgement(evidence.settings, judgement)
    reasons = reasons_by_doubt(judgement.accept, settings.described)
    notes = []
    if evidence.upgraded and evidence.upgraded.lacks_hidden_signs:
        notes += _notes_on_lost_signs(evidence, evidence.upgraded, reasons)
    models = _with_standings([_judge_model(model, settings, reasons) for model in evidence.models])
    if models[0].headline.parts == 1:  # a tariff gives these notes once, for all of its parts
        notes += notes_on_unraised_doubts(
            reasons, {doubt.doubt for model in models for doubt in model.doubts.shown}
        )
    return Result(evidence, settings, models, warnings_of_doubts(models), tuple(notes))
