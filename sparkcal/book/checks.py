"""The rules that every row must meet, and the error that names the rules that were broken."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.core.errors import InputError, count_of
from sparkcal.core.settings import SETS, Settings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period

LARGEST_VALUE = 1e100  # squares and sums of anything smaller stay finite
MOST_TRIALS = 10_000_000  # in one row
DROP_REMEDY = "Mend the data, or leave such rows out on purpose with drop_invalid (--drop-invalid)."
# The status bits of the first four rules. Netting a policy's rows can mend or break these rules, and no others.
NEGATIVE_EXPOSURE, NEGATIVE_COUNT, NO_COVER, ZERO_SEVERITY = 1, 2, 4, 8
_MOST_RULES_SHOWN = 5
_EXAMPLE_LENGTH = 80  # characters
_WHOLE_NUMBER_TOLERANCE = 1e-6
_SMALLEST_WEIGHT, _LARGEST_WEIGHT = 1e-12, 1e12
_MOST_RULES = 63  # each takes a bit of a row's status
_NOT_NEGATIVE = "must be a finite number, zero or more"


@dataclass(frozen=True, eq=False)
class Rule:
    """A condition that every row must meet, with the words to use when a row does not."""

    column: str
    demand: str  # follows the column's name in a message, such as "must not be missing"
    broken: Column  # true in the rows that break the rule
    hint: str = ""
    is_droppable: bool = True  # `drop_invalid` may leave such rows out
    is_protected: bool = False  # so that no message shows the column's value

    def __str__(self) -> str:
        return f"{self.column!r} {self.demand}"


def _outside(value: Column, low: float = -LARGEST_VALUE, high: float = LARGEST_VALUE) -> Column:
    """True where the value is not from `low` to `high`.

    That includes null, and also NaN, which Spark sorts above every number.
    """
    return ~F.coalesce(value.between(low, high), F.lit(False))


def _is_whole(value: Column, most: Column) -> Column:
    """True where the value is a whole number from 0 to `most`."""
    is_near_whole = F.abs(value - F.rint(value)) < _WHOLE_NUMBER_TOLERANCE
    return F.coalesce(is_near_whole & F.rint(value).between(0, most), F.lit(False))


def is_negative(value: Column) -> Column:
    """True for a finite number below zero, and false for anything else, null included."""
    return ~_outside(value, high=-math.ulp(0))


def response_of(policies: DataFrame, settings: Settings) -> Column:
    """The response as a number, in the unit in which it was given: a total or a rate."""
    response = columns.number(policies, settings.response)
    if settings.family == "bernoulli":
        response = F.coalesce(response, columns.flag(policies, settings.response).cast("double"))
    if settings.missing_response == "zero":
        return F.when(columns.is_missing(policies, settings.response), 0.0).otherwise(response)
    return response


def exposure_of(policies: DataFrame, settings: Settings) -> Column:
    """The exposure as a number, in the unit in which it was given. It is 1 if no column is named."""
    if not settings.exposure:
        return F.lit(1.0)
    exposure = columns.number(policies, settings.exposure)
    if settings.family == "gamma" and settings.missing_response == "zero":  # the join left the count missing too
        return F.when(columns.is_missing(policies, settings.exposure), 0.0).otherwise(exposure)
    return exposure


def rate_of(policies: DataFrame, name: str, settings: Settings) -> Column:
    """A column of prices, such as a prediction, read as a probability or a number to suit the family."""
    if settings.family == "bernoulli":
        return columns.probability(policies, name)
    return columns.number(policies, name)


def is_empty(policies: DataFrame, settings: Settings) -> Column:
    """True for a row with no exposure and no claim. Such a row tells nothing, whatever else it holds."""
    no_claim = response_of(policies, settings).eqNullSafe(0.0) | columns.is_missing(policies, settings.response)
    return exposure_of(policies, settings).eqNullSafe(0.0) & no_claim


def set_from_split_column(policies: DataFrame, settings: Settings) -> Column:
    """The number of the set that the user's split column names. It is null for an unknown label."""
    assert settings.split
    numbers = {name: number for number, name in enumerate(SETS)}
    for label, name in (settings.split_labels or {}).items():
        numbers[label.strip().lower()] = SETS.index(name.lower())
    keys_and_values = []
    for label, number in numbers.items():
        keys_and_values += [F.lit(label), F.lit(number)]
    by_label = F.try_element_at(F.create_map(*keys_and_values), columns.label(policies, settings.split))
    # Most cells hold a set's name exactly, and need not be trimmed and put in lower case first.
    cell = columns.text(policies, settings.split)
    by_exact_name = [F.when(cell == name, numbers[name]) for name in SETS]
    return F.coalesce(*by_exact_name, by_label)


def _netting_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    """The rules for NEGATIVE_EXPOSURE, NEGATIVE_COUNT, NO_COVER and ZERO_SEVERITY, in the order of their bits."""
    response, exposure = response_of(policies, settings), exposure_of(policies, settings)
    if settings.policy_id:
        demand = "must not net below zero over a policy's rows"
        hint = ""
    else:
        demand = _NOT_NEGATIVE
        hint = "A cancellation or reversal is netted within its policy, which needs policy_id."
    is_negative_count = is_negative(response) & F.lit(settings.family == "poisson")
    without_cover = exposure.eqNullSafe(0.0) & ~_outside(F.abs(response), math.ulp(0))
    is_zero_severity = response.eqNullSafe(0.0) & F.lit(
        settings.family == "gamma" and not settings.counts_nil_claims
    )
    nil_hint = "If the model counts claims that closed without payment, set nil_claims to count."
    return [
        Rule(settings.exposure or "", demand, is_negative(exposure), hint),
        Rule(settings.response, demand, is_negative_count, f"{hint} Amounts with recoveries need family tweedie."),
        Rule(settings.exposure or "", "must be above zero where there is a claim", without_cover),
        Rule(settings.response, "must be above zero for family gamma", is_zero_severity, nil_hint),
    ]


def _response_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    """The rules that the response and the exposure must be numbers that suit the family."""
    name, response = settings.response, response_of(policies, settings)
    missing = columns.is_missing(policies, name) & _outside(response)
    if settings.has_trials:
        trials = exposure_of(policies, settings)
        events = response * trials if settings.response_unit == "rate" else response
        demand = "must be a whole number of events, at most the trials"
        wrong = ~_is_whole(events, trials)
    elif settings.family == "bernoulli":
        missing &= columns.flag(policies, name).isNull()
        demand = "must be 0 or 1, or yes or no"
        wrong = ~F.coalesce(response.isin(0.0, 1.0), F.lit(False))
    else:
        demand = "must be a finite number" if settings.response_family.is_amount else _NOT_NEGATIVE
        wrong = _outside(response)
    hint = "If a join left policies without a claim so, set missing_response to zero (--missing-response zero)."
    rules = [
        Rule(name, "must not be missing", missing, "" if settings.family == "gamma" else hint),
        Rule(name, demand, wrong & ~missing),
    ]
    if settings.has_trials:
        demand = f"must be a whole number of trials, up to {MOST_TRIALS:,}"
        hint = "For claims per year, use family poisson."
        rules.insert(0, Rule(str(settings.exposure), demand, ~_is_whole(trials, F.lit(MOST_TRIALS)), hint))
    elif settings.exposure:
        rules.append(Rule(settings.exposure, _NOT_NEGATIVE, _outside(exposure_of(policies, settings))))
    return rules


def _rate_rule(policies: DataFrame, name: str, settings: Settings) -> Rule:
    """The rule for a column of prices. A reversal's total is negative, and a bare recovery needs no price."""
    rate, exposure = rate_of(policies, name, settings), exposure_of(policies, settings)
    if settings.family == "bernoulli":
        return Rule(name, "must lie between 0 and 1, or be a pair of probabilities", _outside(rate, 0, 1))
    if settings.prediction_unit == "total" and name != settings.true_rate:
        rate = F.when(exposure < 0, -rate).otherwise(rate)
    needs_no_price = exposure.eqNullSafe(0.0) & is_negative(response_of(policies, settings))
    return Rule(name, "must be a finite number above zero", _outside(rate, 1 / LARGEST_VALUE) & ~needs_no_price)


def current_premium_rule(policies: DataFrame, settings: Settings) -> Rule:
    rule = _rate_rule(policies, str(settings.current_premium), settings)
    if settings.family == "bernoulli":
        return rule
    return replace(rule, hint="For new business, give what today's tariff would charge.")


def row_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    """The rules for a row of the policies. A rule's position is its bit in `broken_bits`."""
    rules = [*_netting_rules(policies, settings), *_response_rules(policies, settings)]
    rules += [_rate_rule(policies, name, settings) for name in settings.rate_columns]
    if settings.current_premium:
        rules.append(current_premium_rule(policies, settings))
    if settings.weight:
        wrong = _outside(columns.number(policies, settings.weight), _SMALLEST_WEIGHT, _LARGEST_WEIGHT)
        rules.append(Rule(settings.weight, "must be a finite number above zero", wrong))
    for name in settings.policy_columns:
        rules.append(Rule(name, "must not be missing", columns.is_blank(policies, name)))
    if settings.split:
        demand = "must be learning, boosting or test (split_labels maps other labels)"
        rules.append(Rule(settings.split, demand, set_from_split_column(policies, settings).isNull()))
    if settings.seen:
        rules.append(Rule(settings.seen, "must be true or false", columns.flag(policies, settings.seen).isNull()))
    if settings.time:
        demand = "must be a date" if settings.date_unit else "must not be missing"
        rules.append(Rule(settings.time, demand, period(policies, settings.time, settings.date_unit).isNull()))
    return rules


def broken_bits(rules: list[Rule]) -> Column:
    """A whole number for each row, in which bit k is set if the row breaks rule k."""
    if len(rules) > _MOST_RULES:
        raise InputError("These are too many columns to check at once. Review fewer models or attributes.")
    bits = F.lit(0).cast("long")
    for position, rule in enumerate(rules):
        bits = bits.bitwiseOR(F.when(rule.broken, F.lit(1 << position).cast("long")).otherwise(0))
    return bits


def example_of_failure(rows: DataFrame, rule: Rule, keys: tuple[str, ...]) -> str:
    """A value that breaks the rule, with its policy. After netting there may be only the policy to show."""
    value = F.col(columns.quoted(columns.field(rows, rule.column).name))
    value_and_policy = value.cast("string"), columns.key_text(rows, keys)

    if broken_rows := rows.where(rule.broken).select(*value_and_policy).take(1):
        text, policy = broken_rows[0]
        if rule.is_protected:
            return f"one of policy {policy[:_EXAMPLE_LENGTH]}" if policy else ""
        words = "a missing value" if text is None else repr(text[:_EXAMPLE_LENGTH])
        if policy:
            words += f" for policy {policy[:_EXAMPLE_LENGTH]}"
        return words
    if first_rows := rows.select(*value_and_policy).take(1):
        _, policy = first_rows[0]
        return f"policy {policy[:_EXAMPLE_LENGTH]}, once it is netted"
    return "one that has since changed"


def hint_about_scale(policies: DataFrame, name: str, settings: Settings) -> str | None:
    """A hint that a prediction is a logit, a logarithm or in per cent, if most of its numbers are out of range."""
    rate = rate_of(policies, name, settings)
    finite_rate = F.when(~_outside(rate), rate)
    rows, negative, above_one, highest = policies.agg(
        F.count("*"), F.count_if(finite_rate < 0), F.count_if(finite_rate > 1), F.max(finite_rate)
    ).collect()[0]
    if settings.family == "bernoulli" and 2 * (negative + above_one) > rows:
        if negative:
            return "It looks like a logit: give 1 / (1 + exp(-x))."
        return "It looks like a probability in per cent: divide it by 100." if highest <= 100 else None
    return "It looks like a logarithm: give exp(x)." if 2 * negative > rows else None


def refusal(failures: list[tuple[Rule, int, str | None]], of_rows: int) -> InputError:
    """The error that lists the `failures`: each a broken rule, its number of rows, and perhaps an example.

    It suggests `drop_invalid` only if no rule fails in over half of the `of_rows` rows, since dropping most of a
    column mends nothing.
    """
    lines = []
    for rule, rows, shown in failures:
        such_as = f", such as {shown}" if shown else ""
        lines.append(f"{rule}; {count_of(rows, 'row')} failed{such_as}. {rule.hint.strip()}".strip())
    if all(rule.is_droppable and 2 * rows <= of_rows for rule, rows, _ in failures):
        lines.append(DROP_REMEDY)
    return InputError("\n".join(lines))


def refuse_failed(
    rows: DataFrame, failed: Mapping[Rule, int], keys: tuple[str, ...], of_rows: int, drop_invalid: bool
) -> None:
    """Raises if a rule is broken in rows that may not be dropped. `failed` counts the rows that break each."""
    fatal = []
    for rule, count in failed.items():
        may_drop = drop_invalid and rule.is_droppable and count < of_rows
        if count and not may_drop:
            fatal.append((rule, count))
    if fatal:
        shown = fatal[:_MOST_RULES_SHOWN]
        raise refusal([(rule, count, example_of_failure(rows, rule, keys)) for rule, count in shown], of_rows)
