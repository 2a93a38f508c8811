"""The sentences that say why a model is rejected."""

from collections.abc import Iterator

from sparkcal.findings.causes import diagnosis
from sparkcal.report.sentences.text import share_in_words
from sparkcal.result.model import Model

_CAUSES_NAMED = 2  # the table `models` holds all
_NEXT_TO_NONE = 0.05
_IN_BRIEF = {
    diagnosis.LEVEL: "the level",
    diagnosis.TOO_WIDE: "prices that are spread too widely",
    diagnosis.TOO_NARROW: "prices that are spread too narrowly",
    diagnosis.OVERFITTED: "overfitted detail",
    diagnosis.UNEXPLAINED_DETAIL: "detail in its prices that the claims do not bear out",
    diagnosis.MISSING_STRUCTURE: "structure that the model lacks",
}


def _structural_causes(model: Model) -> list[str]:
    return [cause for cause in model.causes.diagnosis.causes or () if cause != diagnosis.LEVEL]


def _detail_borne_out(model: Model) -> str:
    kept = model.causes.diagnosis.detail_kept or 0
    share = share_in_words(kept).capitalize() if kept <= _NEXT_TO_NONE else f"Only {share_in_words(kept)}"
    return f"{share} of its fine detail is borne out by policies that it has not seen."


def _cause_sentence(cause: str, model: Model, *, is_first: bool) -> str:
    also = "" if is_first else "also "
    spread = model.causes.diagnosis.spread_kept or 0
    if cause == diagnosis.OVERFITTED:
        return f"The model is {also}overfitted. {_detail_borne_out(model)}"
    if cause == diagnosis.UNEXPLAINED_DETAIL:
        explained = model.causes.explained.price_explained or 0
        return (
            f"{_detail_borne_out(model)} The features explain only {explained:.0%} of "
            "its prices, so that detail may be noise, or come from inputs that the review was not given."
        )
    if cause == diagnosis.TOO_WIDE:
        return (
            f"Its prices are {also}spread too widely: the claims bear out {share_in_words(spread)} of the "
            "difference between dear and cheap policies."
        )
    if cause == diagnosis.TOO_NARROW:
        return (
            f"Its prices are {also}spread too narrowly: dear and cheap policies differ about {spread - 1:.0%} "
            "more in their claims than in their prices."
        )
    return f"The model {also}lacks structure: the claims follow effects or interactions that its prices do not."


def cause_sentences(model: Model) -> Iterator[str]:
    """A sentence for each main cause of the fault in the structure.

    An error of level that stands has its sentence elsewhere. A cause that is in doubt is only mentioned.
    """
    structural = _structural_causes(model)[:_CAUSES_NAMED]
    if model.decision.structure_is_off:
        for cause in structural:
            yield _cause_sentence(cause, model, is_first=cause == structural[0])
        return
    doubted = structural if model.decision.level_is_off else model.causes.diagnosis.causes
    if model.doubts.open and doubted:
        names = " and ".join(_IN_BRIEF[cause] for cause in doubted[:_CAUSES_NAMED])
        yield f"If no doubt holds, the {'further ' if model.decision.level_is_off else ''}cause is {names}."


def power_hint(model: Model) -> str:
    """A hint for a model that a power of its prediction would mend, if its repair was not allowed to use one."""
    settings = model.settings
    if not model.causes.diagnosis.lies_in_the_detail or settings.scope != "full" or model.headline.recalibrates:
        return ""
    if settings.repair_form != "auto":
        return "Review it again with repair_form set to auto, which can shrink that detail."
    if settings.why_no_power:
        return f"No power of the prediction was fitted, since {settings.why_no_power}."
    return ""
