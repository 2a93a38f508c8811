"""The rules that every row must meet, and the refusal that names what broke them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.errors import InputError, count_of
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period
from sparkcal.settings import SETS, Settings

LARGEST_VALUE = 1e100  # squares and sums of anything smaller stay finite
MOST_TRIALS = 10_000_000  # in one row
DROP_REMEDY = "Mend the data, or leave such rows out on purpose with drop_invalid (--drop-invalid)."
# The first rules, by their bits. Netting a policy's rows can mend or break these, and no others.
NEGATIVE_EXPOSURE, NEGATIVE_COUNT, NO_COVER, ZERO_SEVERITY = 1, 2, 4, 8
_EXAMPLES = 5
_NOT_NEGATIVE = "must be a finite number, zero or more"


@dataclass(frozen=True, eq=False)
class Rule:
    column: str
    demand: str
    broken: Column
    hint: str = ""
    is_droppable: bool = True

    def __str__(self) -> str:
        return f"{self.column!r} {self.demand}"


def _outside(value: Column, low: float = -LARGEST_VALUE, high: float = LARGEST_VALUE) -> Column:
    """Also true for null, and for NaN, which Spark sorts above every number."""
    return ~F.coalesce(value.between(low, high), F.lit(False))


def _is_whole(value: Column, most: Column) -> Column:
    return F.coalesce((F.abs(value - F.rint(value)) < 1e-6) & F.rint(value).between(0, most), F.lit(False))


def is_negative(value: Column) -> Column:
    return ~_outside(value, high=-math.ulp(0))


def response_of(policies: DataFrame, settings: Settings) -> Column:
    """As it was given: a total or a rate."""
    response = columns.number(policies, settings.response)
    if settings.family == "bernoulli":
        response = F.coalesce(response, columns.flag(policies, settings.response).cast("double"))
    if settings.missing_response == "zero":
        return F.when(columns.is_missing(policies, settings.response), 0.0).otherwise(response)
    return response


def exposure_of(policies: DataFrame, settings: Settings) -> Column:
    if not settings.exposure:
        return F.lit(1.0)
    exposure = columns.number(policies, settings.exposure)
    if settings.family == "gamma" and settings.missing_response == "zero":  # the join left the count missing too
        return F.when(columns.is_missing(policies, settings.exposure), 0.0).otherwise(exposure)
    return exposure


def rate_of(policies: DataFrame, name: str, settings: Settings) -> Column:
    return (columns.probability if settings.family == "bernoulli" else columns.number)(policies, name)


def is_empty(policies: DataFrame, settings: Settings) -> Column:
    """No exposure and no claim: such a row tells nothing, whatever else it holds."""
    no_claim = response_of(policies, settings).eqNullSafe(0.0) | columns.is_missing(policies, settings.response)
    return exposure_of(policies, settings).eqNullSafe(0.0) & no_claim


def given_set(policies: DataFrame, settings: Settings) -> Column:
    """The set that the user's split column names; null for an unknown label."""
    assert settings.split
    numbers = {name: number for number, name in enumerate(SETS)}
    for own, name in (settings.split_labels or {}).items():
        numbers[own.strip().lower()] = SETS.index(name.lower())
    pairs = (F.lit(item) for pair in numbers.items() for item in pair)
    return F.try_element_at(F.create_map(*pairs), columns.label(policies, settings.split))


def _netting_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    response, exposure = response_of(policies, settings), exposure_of(policies, settings)
    demand, hint = "must not net below zero over a policy's rows", ""
    if not settings.policy_id:
        demand, hint = (
            _NOT_NEGATIVE,
            "A cancellation or reversal is netted within its policy, which needs policy_id.",
        )
    is_negative_count = is_negative(response) & F.lit(settings.family == "poisson")
    without_cover = exposure.eqNullSafe(0.0) & ~_outside(F.abs(response), math.ulp(0))
    is_zero_severity = response.eqNullSafe(0.0) & F.lit(settings.family == "gamma")
    return [
        Rule(settings.exposure or "", demand, is_negative(exposure), hint),
        Rule(settings.response, demand, is_negative_count, f"{hint} Amounts with recoveries need family tweedie."),
        Rule(settings.exposure or "", "must be above zero where there is a claim", without_cover),
        Rule(settings.response, "must be above zero for family gamma", is_zero_severity),
    ]


def _response_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    name, response = settings.response, response_of(policies, settings)
    missing = columns.is_missing(policies, name) & _outside(response)
    if settings.has_trials:
        trials = exposure_of(policies, settings)
        events = response * trials if settings.response_unit == "rate" else response
        demand, wrong = "must be a whole number of events, at most the trials", ~_is_whole(events, trials)
    elif settings.family == "bernoulli":
        missing &= columns.flag(policies, name).isNull()
        demand, wrong = "must be 0 or 1, or yes or no", ~F.coalesce(response.isin(0.0, 1.0), F.lit(False))
    else:
        demand = "must be a finite number" if settings.response_family.is_amount else _NOT_NEGATIVE
        wrong = _outside(response)
    hint = "If a join left policies without a claim so, set missing_response to zero (--missing-response zero)."
    rules = [
        Rule(name, "must not be missing", missing, "" if settings.family == "gamma" else hint),
        Rule(name, demand, wrong & ~missing),
    ]
    if settings.has_trials:
        demand, hint = (
            f"must be a whole number of trials, up to {MOST_TRIALS:,}",
            "For claims per year, use family poisson.",
        )
        rules.insert(0, Rule(str(settings.exposure), demand, ~_is_whole(trials, F.lit(MOST_TRIALS)), hint))
    elif settings.exposure:
        rules.append(Rule(settings.exposure, _NOT_NEGATIVE, _outside(exposure_of(policies, settings))))
    return rules


def _rate_rule(policies: DataFrame, name: str, settings: Settings) -> Rule:
    rate, exposure = rate_of(policies, name, settings), exposure_of(policies, settings)
    if settings.family == "bernoulli":
        return Rule(name, "must lie between 0 and 1, or be a pair of probabilities", _outside(rate, 0, 1))
    if settings.prediction_unit == "total" and name != settings.true_rate:
        rate = F.when(exposure < 0, -rate).otherwise(rate)
    needs_no_price = exposure.eqNullSafe(0.0) & is_negative(response_of(policies, settings))
    return Rule(name, "must be a finite number above zero", _outside(rate, 1 / LARGEST_VALUE) & ~needs_no_price)


def row_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    rules = [*_netting_rules(policies, settings), *_response_rules(policies, settings)]
    rules += [_rate_rule(policies, name, settings) for name in settings.rate_columns]
    if settings.weight:
        wrong = _outside(columns.number(policies, settings.weight), 1e-12, 1e12)
        rules.append(Rule(settings.weight, "must be a finite number above zero", wrong))
    for name in settings.policy_columns:
        rules.append(Rule(name, "must not be missing", columns.is_blank(policies, name)))
    if settings.split:
        demand = "must be learning, boosting or test (split_labels maps other labels)"
        rules.append(Rule(settings.split, demand, given_set(policies, settings).isNull()))
    if settings.seen:
        rules.append(Rule(settings.seen, "must be true or false", columns.flag(policies, settings.seen).isNull()))
    if settings.time:
        demand = "must be a date" if settings.date_unit else "must not be missing"
        rules.append(Rule(settings.time, demand, period(policies, settings.time, settings.date_unit).isNull()))
    return rules


def broken_bits(rules: list[Rule]) -> Column:
    """Bit k is set where a row breaks rule k."""
    bits = F.lit(0).cast("long")
    for position, rule in enumerate(rules):
        bits = bits.bitwiseOR(F.when(rule.broken, F.lit(1 << position).cast("long")).otherwise(0))
    return bits


def example(rows: DataFrame, rule: Rule, keys: tuple[str, ...]) -> str:
    """A value that breaks the rule, with its policy. After netting there may be only the policy to show."""
    value = F.col(columns.quoted(columns.field(rows, rule.column).name)).cast("string")
    shown = value, columns.key_text(rows, keys)
    if found := rows.where(rule.broken).select(*shown).take(1):
        value_text = "a missing value" if found[0][0] is None else repr(found[0][0][:80])
        return value_text + (f" for policy {found[0][1][:80]}" if found[0][1] else "")
    found = rows.select(*shown).take(1)
    return f"policy {found[0][1][:80]}, once it is netted" if found else "one that has since changed"


def likely_scale(policies: DataFrame, name: str, settings: Settings) -> str | None:
    """What a prediction may be, if most of its values are numbers out of range."""
    rate = rate_of(policies, name, settings)
    is_probability, rate = settings.family == "bernoulli", F.when(~_outside(rate), rate)
    rows, negative, above_one, highest = policies.agg(
        F.count("*"), F.count_if(rate < 0), F.count_if(rate > 1), F.max(rate)
    ).collect()[0]
    if is_probability and 2 * (negative + above_one) > rows:
        if negative:
            return "It looks like a logit: give 1 / (1 + exp(-x))."
        return "It looks like a probability in per cent: divide it by 100." if highest <= 100 else None
    return "It looks like a logarithm: give exp(x)." if 2 * negative > rows else None


def refusal(failures: list[tuple[Rule, int, str | None]], of_rows: int) -> InputError:
    """From each broken rule, its number of rows, and an example. To drop most of a column mends nothing."""
    lines = []
    for rule, rows, shown in failures:
        such_as = f", such as {shown}" if shown else ""
        lines.append(f"{rule}; {count_of(rows, 'row')} failed{such_as}. {rule.hint.strip()}".strip())
    may_drop = all(rule.is_droppable and 2 * rows <= of_rows for rule, rows, _ in failures)
    return InputError("\n".join([*lines, DROP_REMEDY] if may_drop else lines))


def refuse_failed(
    rows: DataFrame, failed: Mapping[Rule, int], keys: tuple[str, ...], of_rows: int, drop_invalid: bool
) -> None:
    fatal = [
        (rule, count)
        for rule, count in failed.items()
        if count and not (drop_invalid and rule.is_droppable and count < of_rows)
    ]
    if fatal:
        raise refusal([(rule, count, example(rows, rule, keys)) for rule, count in fatal[:_EXAMPLES]], of_rows)
