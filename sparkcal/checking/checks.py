"""The rules that every row must meet, and the refusal that names what broke them."""

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.basics.settings import SETS, Settings
from sparkcal.errors import InputError, count_of
from sparkcal.spark import columns

LARGEST_VALUE = 1e100  # squares and sums of anything smaller stay finite


@dataclass(frozen=True)
class Rule:
    column: str
    demand: str
    broken: Column

    def __str__(self) -> str:
        return f"{self.column!r} {self.demand}"


def _outside(value: Column, low: float, high: float = LARGEST_VALUE) -> Column:
    """Also true for null, and for NaN, which Spark sorts above every number."""
    return ~F.coalesce(value.between(low, high), F.lit(False))


def response_of(policies: DataFrame, settings: Settings) -> Column:
    response = columns.number(policies, settings.response)
    if settings.family != "bernoulli":
        return response
    return F.coalesce(response, columns.flag(policies, settings.response).cast("double"))


def exposure_of(policies: DataFrame, settings: Settings) -> Column:
    return columns.number(policies, settings.exposure) if settings.exposure else F.lit(1.0)


def is_empty(policies: DataFrame, settings: Settings) -> Column:
    """No exposure and no claim: such a row tells nothing, whatever else it holds."""
    no_claim = response_of(policies, settings).eqNullSafe(0.0)
    return exposure_of(policies, settings).eqNullSafe(0.0) & no_claim


def given_set(policies: DataFrame, settings: Settings) -> Column:
    """The set that the user's split column names; null for an unknown label."""
    assert settings.split
    numbers = {name: number for number, name in enumerate(SETS)}
    for own, name in (settings.split_labels or {}).items():
        numbers[own.strip().lower()] = SETS.index(name.lower())
    pairs = (F.lit(item) for pair in numbers.items() for item in pair)
    return F.try_element_at(F.create_map(*pairs), columns.label(policies, settings.split))


def _response_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    name, response = settings.response, response_of(policies, settings)
    if settings.family == "bernoulli":
        return [Rule(name, "must be 0 or 1, or yes or no", ~F.coalesce(response.isin(0.0, 1.0), F.lit(False)))]
    rules = [Rule(name, "must be a finite number, zero or more", _outside(response, 0))]
    if settings.family == "gamma":
        rules.append(Rule(name, "must be above zero for family gamma", response.eqNullSafe(0.0)))
    if settings.exposure:
        exposure = exposure_of(policies, settings)
        claim_without_cover = exposure.eqNullSafe(0.0) & ~_outside(response, math.ulp(0))
        rules.append(Rule(settings.exposure, "must be a finite number, zero or more", _outside(exposure, 0)))
        rules.append(Rule(settings.exposure, "must be above zero where there is a claim", claim_without_cover))
    return rules


def row_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    rules = _response_rules(policies, settings)
    demand, highest = "must be a finite number above zero", LARGEST_VALUE
    if settings.family == "bernoulli":
        demand, highest = "must lie strictly between 0 and 1", math.nextafter(1, 0)
    for name in dict.fromkeys((*settings.predictions, settings.benchmark, settings.true_rate)):
        if name:
            rules.append(Rule(name, demand, _outside(columns.number(policies, name), 1 / LARGEST_VALUE, highest)))
    if settings.policy_id:
        missing = columns.identifier(policies, settings.policy_id).isNull()
        rules.append(Rule(settings.policy_id, "must not be missing", missing))
    if settings.split:
        demand = "must be learning, boosting or test (split_labels maps other labels)"
        rules.append(Rule(settings.split, demand, given_set(policies, settings).isNull()))
    if settings.seen:
        rules.append(Rule(settings.seen, "must be true or false", columns.flag(policies, settings.seen).isNull()))
    return rules


def broken_bits(rules: list[Rule]) -> Column:
    """Bit k is set where a row breaks rule k."""
    bits = F.lit(0).cast("long")
    for position, rule in enumerate(rules):
        bits = bits.bitwiseOR(F.when(rule.broken, F.lit(1 << position).cast("long")).otherwise(0))
    return bits


def _example(policies: DataFrame, rule: Rule, settings: Settings) -> str:
    shown = [columns.field(policies, rule.column).name]
    value = F.col(columns.quoted(shown[0])).cast("string")
    policy = columns.identifier(policies, settings.policy_id) if settings.policy_id else F.lit(None)
    found = policies.where(rule.broken & ~is_empty(policies, settings)).select(value, policy).take(1)
    if not found:
        return "one that has since changed"
    value_text = "a missing value" if found[0][0] is None else repr(found[0][0][:80])
    return value_text + (f" for policy {found[0][1][:80]}" if found[0][1] else "")


def refusal(
    policies: DataFrame, rules: list[Rule], rows_by_bits: dict[int, int], settings: Settings
) -> InputError:
    lines: list[str] = []
    for position, rule in enumerate(rules):
        if rows := sum(count for bits, count in rows_by_bits.items() if bits >> position & 1):
            example = f", such as {_example(policies, rule, settings)}" if len(lines) < 5 else ""
            lines.append(f"{rule}; {count_of(rows, 'row')} failed{example}.")
    remedy = "Mend the data, or leave such rows out on purpose with drop_invalid (--drop-invalid)."
    return InputError("\n".join([*lines, remedy]))
