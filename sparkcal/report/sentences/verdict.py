"""Writes the verdict: the open doubts, what was found, and whatever a reader must know before relying on it."""

from collections.abc import Iterator
from dataclasses import replace

from sparkcal.findings.doubts.wording import DOUBTS_NAMED, opening_of_verdict
from sparkcal.findings.repair.proof import is_weak
from sparkcal.report.sentences import sign_off
from sparkcal.report.sentences.advice import how_to_rebase, level_factor
from sparkcal.report.sentences.alarms import alarm_sentences
from sparkcal.report.sentences.causes import cause_sentences
from sparkcal.report.sentences.text import at_least, p_text
from sparkcal.result.evidence import DecisionFacts
from sparkcal.result.model import Model, Result

_LEAST_SHARE = 0.001  # a smaller mispriced share would be written as 0.0%


def _not_rejected_sentences(model: Model, facts: DecisionFacts) -> Iterator[str]:
    """Says that the model is not rejected, and how large an error would have shown."""
    calibration, auto_calibration, *_ = model.calibration.tests
    shares = model.calibration.shares
    if (calibration.p_value or 1) <= model.settings.alpha:
        yield f"Not rejected: p = {p_text(calibration.log10_p)} can be chance among {model.headline.parts} tests."
    else:
        yield "Not rejected."
    if facts.has_too_few_claims:
        yield "These claims are too few or too uneven to show even a large error."
    elif shares and shares.detectable_level_error:
        yield f"An error of {shares.detectable_level_error:.1%} in every price would likely have shown."
    if auto_calibration.rejected:
        yield "The test of price cohorts alone does reject: a borderline case."


def _finding(model: Model, facts: DecisionFacts) -> str:
    """The main finding: whether the model is rejected, and how much is shown to be mispriced."""
    test, *_ = model.calibration.tests  # of calibration
    tolerance = model.settings.tolerance
    if test.statistic is None:
        return f"Not tested. {test.note}"
    if not (model.calibration.shares and model.calibration.structure):
        return "Rejected by the sign test." if test.rejected else "Not rejected by the sign test."
    if not test.rejected:
        return " ".join(_not_rejected_sentences(model, facts))
    lower = model.calibration.shares.mispriced_share_lower
    size = f"at least {at_least(lower)} of expected claims"
    rejected = "Rejected" if model.calibration.structure.structure_rejected else "Rejected for its level alone"
    if is_weak(test.log10_p):
        rejected += f", on weak evidence (p = {p_text(test.log10_p)})"
    if model.decision.exceeds_tolerance:
        return f"{rejected}: more than {100 * (tolerance or 0):g}% is mispriced ({size})."
    if lower >= _LEAST_SHARE:
        finding = f"{rejected}: {size} is mispriced."
    else:
        finding = f"{rejected}, but no size can be shown."
    if tolerance is not None:
        finding += f" It is not shown to exceed the tolerance of {100 * tolerance:g}%."
    return finding


def _kind_of_fault(model: Model, facts: DecisionFacts) -> Iterator[str]:
    """Says whether the fault is in the level, the structure or both. It omits what a doubt may explain."""
    structure, decision = model.calibration.structure, model.decision
    factor = level_factor(model)
    level_is_off = f"The level is off by a factor of {factor}"
    if model.settings.rebase:
        yield f"This judges the structure alone; the level, with actual/expected {factor}, was left free."
    gap = model.causes.protection.protected_gap
    if gap:
        if decision.level_is_off:
            yield f"{level_is_off}."
        yield f"The only fault in the structure is a gap by {gap}. That is protected, so it is no reason to refit."
    if structure is None or model.settings.rebase or gap:
        return
    if decision.level_is_off and decision.structure_is_off:
        lower = structure.structure_share_lower
        left = f": after rebasing, at least {at_least(lower)} is still mispriced" if lower >= _LEAST_SHARE else ""
        yield f"{level_is_off}, and the structure is off too{left}."
        if decision.action == "refit" and not decision.rebase_recommended:
            group = facts.group_behind_the_level
            yield f"The level is off mainly where {group}, so one factor on all prices would misprice the rest."
    elif decision.structure_is_off and decision.repair_keeps_total:
        yield "The structure, who pays what, is off whatever the level."
    elif decision.structure_is_off:
        yield "The fault is in the structure, who pays what; no error of level is shown."
    elif decision.level_is_off and model.doubts.open:
        yield f"{level_is_off}, whether or not the doubt holds."
    elif decision.level_is_off and not structure.structure_rejected:
        yield f"{how_to_rebase(model).capitalize()}; after that, no fault in the structure is shown."
    elif structure.structure_rejected and not model.doubts.open:
        if decision.level_is_off:
            yield f"{level_is_off}."
        yield "The structure, who pays what, may be off; another period's claims would tell."


def _moved_level_sentences(model: Model, facts: DecisionFacts) -> Iterator[str]:
    """Says that the latest period's level differs from the earlier ones', if it does."""
    if moved := facts.moved_level:
        yield (
            f"The latest period differs: actual/expected is {moved.latest:.3f} in {moved.latest_period}, and "
            f"{moved.earlier:.3f} before."
        )
        decision = model.decision
        meets_claims = decision.repair_recommended and not decision.repair_keeps_total
        if decision.rebase_recommended or meets_claims:
            yield "The level that is advised is the average over all periods."


def _explanation_sentences(model: Model) -> Iterator[str]:
    """Names the column that explains the whole fault, and what else would look the same."""
    name = model.causes.explaining_column
    if name is None or model.doubts.open or model.fault_may_not_be_priced or model.causes.protection.protected_gap:
        return
    lookalikes = "Late reports, a shock in some groups, or a value recorded after the claim"
    if name == model.settings.time:
        lookalikes = "Inflation, weather or late reports"
    yield f"No fault is left once each group of {name} has its own right level. {lookalikes} would look the same."


def verdict(model: Model, facts: DecisionFacts) -> str:
    """The verdict on a model, as one paragraph. The decision on the model must have been made."""
    sentences = list(
        opening_of_verdict(model.doubts.open, advises_a_change=model.decision.advice in ("rebase", "repair"))
    )
    if model.decision.signed_off and model.headline.rejected:
        sentences += sign_off.sign_off_sentences(model)
        sentences.append("A fault is shown, but it is small enough, and no change is needed.")
    else:
        sentences.append(_finding(model, facts))
        sentences += _kind_of_fault(model, facts)
        sentences += cause_sentences(model)
        sentences += [doubt.remains for doubt in model.doubts.open[:DOUBTS_NAMED] if doubt.remains]
        sentences += sign_off.sign_off_sentences(model)
        sentences += _explanation_sentences(model)
    sentences += _moved_level_sentences(model, facts)
    sentences += facts.caveats
    sentences += alarm_sentences(model)[:1]  # the headline alone
    return " ".join(sentences)


def with_verdicts(result: Result) -> Result:
    """Words the verdict on each model of a result that has just been judged."""
    models = []
    for model, evidence in zip(result.models, result.evidence.models, strict=True):
        assert evidence.facts
        models.append(replace(model, verdict=verdict(model, evidence.facts)))
    return replace(result, models=tuple(models))
