"""The sentences of a sign-off. They claim no more than the groups that were checked."""

import math

from sparkcal.errors import listed
from sparkcal.measures.sign_off import Limit, SignOffFields
from sparkcal.settings import Settings
from sparkcal.verdict.text import at_least, at_most

UNCAPPED = "No upper limit is given, since uncapped amounts may lack their largest claims: set large_claim_cap."


def limit_sentence(limit: Limit, settings: Settings) -> str:
    level = " once the level is set right" if settings.rebase else ""
    group = f"group of one or two conditions with at least {100 * limit.share:g}% of expected claims"
    subject = "the book as a whole is not" if limit.share == 1 else f"no checked {group} is"
    confidence = f"{100 * (1 - settings.alpha):g}% confidence"
    return f"With {confidence}, {subject} mispriced by more than {at_most(limit.error_upper)}{level}."


def answer(fields: SignOffFields, limit: Limit, settings: Settings) -> str:
    acceptable = f"{100 * (settings.acceptable_error or 0):g}%"
    if fields.signed_off:
        return f"Signed off at {acceptable}. {limit_sentence(limit, settings)}"
    if fields.signed_off is not None:
        size = at_least(limit.error_lower)
        return f"Not signed off at {acceptable}: for {limit.rule_lower}, it is off by at least {size}."
    factor = fields.sign_off_data_factor or 1
    times = (
        f"about {math.ceil(factor * 10) / 10 if factor < 10 else round(factor):g}" if factor < 100 else "over 100"
    )
    return (
        f"Not enough data to sign off at {acceptable}: the limit is {at_most(limit.error_upper)}. It would take "
        f"{times} times these claims, if no further fault shows."
    )


def family_sentence(fields: SignOffFields, limit: Limit, settings: Settings) -> str:
    paired = fields.sign_off_paired or []
    pairs = "any two" if len(paired) > len(settings.described) else f"two of {listed(paired)}"
    return (
        f"{limit.groups:,} groups were checked. A condition is one level of a feature, or a range of its ten "
        f"bands or of the price's, and a group is one condition or {pairs}. A group that is smaller, or takes "
        "more or finer conditions, may be further off."
    )
