"""What to do about each model, and which of two is better."""

from sparkcal.errors import count_of, listed
from sparkcal.measures.comparison import HeadToHead
from sparkcal.result.typed import Model, Result
from sparkcal.verdict import signature
from sparkcal.verdict.doubts import VOID
from sparkcal.verdict.text import is_weak

_WAIT = "Nothing to repair yet: keep the prices, and review again with more claims."


def is_doubted(model: Model) -> bool:
    return bool(model.headline.doubts) or VOID in model.headline.verdict  # version 2 has only the words


def _repair_advice(model: Model, log10_p: float | None) -> str:
    if model.repair.is_proven or model.repair.repair_rules is None:
        return "Repair the tariff: file these tables." if model.rating_tables else "Repair the tariff."
    return _WAIT if is_weak(log10_p) and model.sign_off.signed_off is None else "Refit the model."


def advice_text(model: Model) -> str:
    if is_doubted(model):
        return "Settle the doubt first, and change no price yet."
    if not model.structure or model.headline.verdict.startswith("Not tested"):
        return "No advice can be given."
    if model.structure.advice == "check":
        return "Gather more claims: these are too few to judge by."
    if model.structure.advice == "repair":
        return _repair_advice(model, model.structure.structure_log10_p)
    if model.alarm.alarm_period is not None:
        return "Look into the alarm: the periods show a fault that the whole book does not."
    if model.structure.advice == "rebase":
        return f"Rebase: multiply every price by {model.structure.rebase_factor:.4g}."
    return "Sign it off: no change is needed." if model.sign_off.signed_off else "Keep the model."


def repair_text(model: Model) -> str:
    repair, share = model.repair, model.repair.repair_share_of_boosted
    if (
        not model.structure
        or model.structure.advice != "repair"
        or repair.repair_rules is None
        or is_doubted(model)
    ):
        return ""
    if repair.is_empty:
        form = "table" if model.settings.repair_form == "tables" else "short rule"
        return f"No {form} on the features that a repair may use mends it."
    parts = {"rule": repair.repair_rules, "table": repair.repair_tables}
    rules = f"A repair of {listed(count_of(count, noun) for noun, count in parts.items() if count)}"
    if not repair.is_proven:
        return f"{rules} was fitted, but the test rows do not show that it helps."
    if not share:
        return f"{rules} fits the test rows better."
    of_boosted = "at least as much as" if share >= 1 else f"{share:.0%} of what"
    return f"{rules} fits the test rows better, and gains {of_boosted} boosted trees gain."


def comparison_text(result: Result, model: Model, comparison: HeadToHead) -> str:
    first = result.model(comparison.against)
    if comparison.better is None:
        return f"The data cannot tell whether {model.name} or {first.name} is better."
    finding = (
        f"{comparison.better} is better than {first.name if comparison.better == model.name else model.name}."
    )
    if (model.level.is_off or first.level.is_off) and not result.settings.rebase:
        return f"{finding} That counts errors of level too; rebase compares the structure alone."
    return finding


def limit_text(model: Model) -> str:
    """Unless the verdict has said it."""
    own = [limit for limit in model.limits if limit.share == model.settings.sign_off_share]
    if own:
        return "" if model.sign_off.signed_off else signature.limit_sentence(own[0], model.settings)
    is_withheld = (
        model.structure and model.format_version > 2 and not (is_doubted(model) or model.settings.acceptable_error)
    )
    return signature.UNCAPPED if is_withheld else ""
