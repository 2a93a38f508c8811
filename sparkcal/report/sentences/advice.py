"""The sentences that say what to do about each model, and which of two models is better."""

from sparkcal.core.errors import count_of, join_words
from sparkcal.findings.comparison.head_to_head import HeadToHead
from sparkcal.findings.doubts import wording
from sparkcal.findings.doubts.raising import LENGTH_OF_COVER
from sparkcal.findings.segments.confirmed import ConfirmedSegment
from sparkcal.report.sentences import repairs, sign_off
from sparkcal.report.sentences.causes import power_hint
from sparkcal.result.decision import limit_for
from sparkcal.result.model import Model, Result

_NOT_PROVEN = "the evidence that it helps is too weak"


def level_factor(model: Model) -> str:
    return f"{model.level.actual_to_expected:.4g}"


def how_to_rebase(model: Model) -> str:
    return f"multiply every price by {level_factor(model)}"


def _advice_to_keep(model: Model) -> str:
    if model.settings.rebase:
        return f"Keep the relativities. The level of {level_factor(model)} was not judged."
    return "Keep the model."


def _advice_to_file_repair(model: Model) -> str:
    advice = "Repair the tariff: file these tables." if model.repair.tables else "Repair the tariff."
    if model.repair.powers:
        advice = "Repair the tariff: file this power of the prediction"
        advice += ", with its tables." if model.repair.tables else "."
    if model.decision.repair_keeps_total and not model.settings.rebase:
        return f"{advice} The repair keeps the model's total, since the level is in doubt."
    return advice


def _advice_to_refit(model: Model) -> str:
    advice = "Refit the model."
    if model.fault_may_not_be_priced:
        advice = (
            f"The only fault in the structure is in {model.causes.explaining_column}, which may not be priced."
        )
    elif model.repair.figures.repair_rules is None:
        advice = "Repair the tariff or refit the model: this review fitted no repair."
    return f"{advice} Meanwhile, rebase: {how_to_rebase(model)}." if model.decision.rebase_recommended else advice


def _advice_to_await_claims(model: Model) -> str:
    calibration_test, *_ = model.calibration.tests
    if calibration_test.statistic is None:
        return "No advice can be given."
    if model.headline.rejected:
        return "The evidence is weak: change no price yet, and review again with more claims."
    return "Gather more claims: these are too few to judge by."


def advice_text(model: Model) -> str:
    """The decision on a model, in words."""
    decision = model.decision
    if not model.has_advice:
        return "No advice can be given."
    doubts = "doubts" if len(model.doubts.open) > 1 else "doubt"
    subject = "the relativities" if model.settings.rebase else "it"
    advice = {
        "sign": f"Sign {subject} off: no change is needed.",
        "file_repair": _advice_to_file_repair(model),
        "refit": _advice_to_refit(model),
        "rebase": f"Rebase: {how_to_rebase(model)}.",
        "settle_doubt": f"Settle the {doubts} first, and change no price yet.",
        "look_into_alarm": "Look into the alarm: the periods show a fault that the whole book does not.",
        "await_claims": _advice_to_await_claims(model),
        "keep": _advice_to_keep(model),
    }[decision.action]
    if decision.action == "rebase" and model.doubts.open:
        advice += " Leave the relativities until the doubt is settled."
    if decision.action in ("sign", "rebase") and decision.alarm_stands:
        advice += " Look into the alarm too."
    return advice


def needs_attention(model: Model) -> bool:
    """Whether the user has something to change or to check for this model."""
    if not model.has_advice:
        return model.headline.rejected or bool(model.doubt_codes)
    return model.decision.advice != "keep" or model.decision.alarm_stands


def _describe_repair(model: Model) -> str:
    """What the fitted repair consists of and, if it is proven, what it does to the prices."""
    repair = model.repair.figures
    if repair.is_empty:
        form = "table" if model.settings.fits_tables else "short rule"
        return f"No {form} on the features that a repair may use mends it."
    counts = {"rule": repair.repair_rules, "table": repair.repair_tables}
    parts = [count_of(count, noun) for noun, count in counts.items() if count]
    if repair.repair_power is not None:
        parts.append(f"the prediction to the power {repair.repair_power:g}")
    if not repair.repair_proven:
        return f"A repair of {join_words(parts)} was fitted, but {_NOT_PROVEN}."
    if model.repair.worth.repair_moved_share is None:
        return f"A repair of {join_words(parts)} fits the test rows better."
    sentences = [repairs.worth(model), repairs.extremes(model), repairs.question_of_units(model)]
    if repair.repair_power is not None:
        effect = "widens" if repair.repair_power > 1 else "narrows"
        sentences.insert(0, f"That power {effect} the differences between the model's own prices.")
    return f"The repair is {join_words(parts)}. {' '.join(sentences)}"


def repair_text(model: Model) -> str:
    """A description of the repair. It is empty unless a repair was fitted and the structure needs a change."""
    if model.decision.action not in ("file_repair", "refit") or model.repair.figures.repair_rules is None:
        return ""
    return f"{_describe_repair(model)} {power_hint(model)}".strip()


def why_not_recommended(model: Model) -> str | None:
    """The sentence that says why the repair is not recommended.

    It is None if the repair is recommended, or if it is just the rebasing that is advised.
    """
    decision = model.decision
    if decision.repair_recommended or (model.repair.figures.is_empty and decision.rebase_recommended):
        return None
    if decision.action == "sign":
        reason = "the model is signed off as it is"
    elif gap := model.causes.protection.protected_gap:
        reason = f"it would stand in for {gap}, which is protected"
    elif decision.action == "refit":
        reason = _NOT_PROVEN
    elif model.doubts.open:
        reason = f"the review has an open doubt ({wording.names(model.doubts.open)})"
    elif decision.action == "settle_doubt":
        reason = "the review has an open doubt"
    else:
        reason = "the review does not show that the structure needs it"
    return f"This repair is not recommended: {reason}."


def segment_caution(segment: ConfirmedSegment, model: Model) -> str:
    """The words that say what, other than its price, may explain a segment. Empty if nothing is known to."""
    if segment.may_be_explained_by is None:
        return "may be explained by the doubt" if model.decision.action == "settle_doubt" else ""
    accepted = {doubt.doubt for doubt in model.doubts.accepted}
    names = [name for name in segment.may_be_explained_by if name not in accepted]
    doubts = [name for name in names if name != LENGTH_OF_COVER]
    causes = []
    if doubts:
        noun = "doubts" if len(doubts) > 1 else "doubt"
        causes.append(f"the {noun} {join_words(doubts)}")
    if LENGTH_OF_COVER in names:
        causes.append("the length of cover")
    return f"may be explained by {' or by '.join(causes)}" if causes else ""


def comparison_text(result: Result, model: Model, comparison: HeadToHead) -> str:
    """The sentence that says which of two models is better."""
    rival = result.model(comparison.against)
    if comparison.better is None:
        return f"The data cannot tell whether {model.name} or {rival.name} is better."
    worse = rival.name if comparison.better == model.name else model.name
    finding = f"{comparison.better} is better than {worse}."
    if (model.level.is_off or rival.level.is_off) and not result.settings.rebase:
        return f"{finding} That counts errors of level too; rebase compares the structure alone."
    return finding


def mix_text(model: Model, comparison: HeadToHead) -> str:
    """The sentence on the best mix of two models. It is empty unless each is shown to add to the other."""
    weight, lower, upper = comparison.best_weight, comparison.best_weight_lower, comparison.best_weight_upper
    if weight is None or lower is None or upper is None or not 0 < lower < upper < 1:
        return ""
    return (
        f"As they stand, a mix of the two beats either: the best gives {model.name} a weight of {weight:.0%} "
        f"({lower:.0%} to {upper:.0%})."
    )


def limit_text(model: Model) -> str:
    """The sentence on the upper limit of the error. It is empty if the verdict has said it, or a doubt is open."""
    settings, limit = model.settings, limit_for(model.sign_off.limits, model.settings)
    if model.worst_error is None:
        return ""
    if model.doubt_codes or model.decision.signed_off:
        return ""
    if settings.acceptable_error and (limit is None or limit.barred_by):
        return ""
    return sign_off.limit_sentence(limit, settings) if limit else sign_off.NO_LIMIT_WITHOUT_A_CAP
