"""The sentences of a sign-off. They claim no more than the groups that were checked."""

import math
from collections.abc import Iterator

from sparkcal.core.errors import join_words
from sparkcal.core.settings import Settings
from sparkcal.findings.sign_off.limits import FREE_LEVELS, Limit
from sparkcal.report.sentences.text import at_least, at_most
from sparkcal.result.decision import can_sign_off, limit_for
from sparkcal.result.model import Model

NO_LIMIT_WITHOUT_A_CAP = (
    "No upper limit is given, since uncapped amounts may lack their largest claims: set large_claim_cap."
)
_WELL_EXPLAINED = 0.9  # the share of the variation in prices that the features explain


def _why_barred(limit: Limit, settings: Settings) -> str:
    """The reason why a limit cannot be signed on, with the remedy."""
    if limit.barred_by == FREE_LEVELS:
        return (
            f"the groups of {join_words(settings.rebase_by)} are so small that their free levels absorb part of "
            "any fault. Name a coarser column in rebase_by"
        )
    return "a feature has too many levels of that size to check each one. Choose a larger sign_off_share"


def limit_sentence(limit: Limit, settings: Settings) -> str:
    """The sentence that gives the upper limit on the error of any checked group."""
    if limit.barred_by:
        return f"No upper limit can be given, since {_why_barred(limit, settings)}."
    level = " once the level is set right" if settings.rebase else ""
    if settings.rebase_by:
        level += f" by {join_words(settings.rebase_by)}"
    group = f"group of one or two conditions with at least {100 * limit.share:g}% of expected claims"
    subject = "the book as a whole is not" if limit.share == 1 else f"no checked {group} is"
    confidence = f"{100 * (1 - settings.alpha):g}% confidence"
    return f"With {confidence}, {subject} mispriced by more than {at_most(limit.error_upper)}{level}."


def _multiple_in_words(factor: float) -> str:
    """A multiple in round figures. One under 10 is rounded up to a tenth."""
    if factor < 10:
        return f"about {math.ceil(factor * 10) / 10:g}"
    if factor < 100:
        return f"about {round(factor):g}"
    return "over 100"


def _not_enough_data(model: Model, limit: Limit, acceptable: str) -> Iterator[str]:
    """Says how many more claims a sign-off would take, and for which larger groups it can be given already."""
    times = _multiple_in_words((model.worst_error and model.worst_error.sign_off_data_factor) or 1)
    yield (
        f"Not enough data to sign off at {acceptable}: the limit is {at_most(limit.error_upper)}. It would take "
        f"{times} times these claims, if no further fault shows."
    )
    for other in model.sign_off.limits:
        if other.share > limit.share and can_sign_off(other, model.settings.acceptable_error):
            size = "the book as a whole" if other.share == 1 else f"groups of {100 * other.share:g}% or more"
            yield f"It can be signed for {size}, with sign_off_share {other.share:g}."
            return


def sign_off_sentences(model: Model) -> Iterator[str]:
    """The sentences that say whether the model is signed off. There are none without `acceptable_error`."""
    settings, limit = model.settings, limit_for(model.sign_off.limits, model.settings)
    if not settings.acceptable_error:
        return
    acceptable = f"{100 * settings.acceptable_error:g}%"
    if model.doubts.open:
        yield "It cannot be signed while a doubt is open."
    elif limit is None:
        yield NO_LIMIT_WITHOUT_A_CAP
    elif model.decision.signed_off:
        yield f"Signed off at {acceptable}. {limit_sentence(limit, settings)}"
        explained = model.causes.explained.price_explained
        if explained is not None and explained < _WELL_EXPLAINED:
            yield (
                f"But the features explain only {math.floor(100 * explained)}% of how its prices vary, and groups "
                "by its other inputs were not checked."
            )
    elif model.decision.signed_off is False:
        size = at_least(limit.error_lower)
        yield f"Not signed off at {acceptable}: for {limit.rule_lower}, it is off by at least {size}."
    elif limit.barred_by:
        yield f"It cannot be signed, since {_why_barred(limit, settings)}."
    else:
        yield from _not_enough_data(model, limit, acceptable)


def checked_groups_text(model: Model) -> str:
    """The sentences that say which groups the sign-off checked."""
    paired = model.sign_off.checked.sign_off_paired or ()
    pairs = "any two" if len(paired) > len(model.settings.described) else f"two of {join_words(paired)}"
    groups = model.sign_off.limits[0].groups
    return (
        f"{groups:,} groups were checked. A condition is one level of a feature, or a range of "
        f"its ten bands or of the price's, and a group is one condition or {pairs}. A group that is smaller, or "
        "takes more or finer conditions, may be further off."
    )
