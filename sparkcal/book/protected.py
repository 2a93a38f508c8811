"""The protected attributes in Spark: their working columns, and the rules for probabilities."""

from functools import reduce
from operator import add, and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.checks import Rule
from sparkcal.core.errors import join_words
from sparkcal.core.settings import Settings
from sparkcal.reading import columns
from sparkcal.spark.batch import feature_column, probability_column

_ROUNDING = 0.005  # of a probability with two decimals
_MOST_ROUNDING = 0.03  # of their sum
_FLOAT_ERROR = 1e-9


def _probability(policies: DataFrame, name: str) -> Column:
    """A column of probabilities, with a missing one as zero."""
    return F.when(columns.is_missing(policies, name), 0.0).otherwise(columns.number(policies, name))


def working_columns(policies: DataFrame, settings: Settings) -> dict[str, Column]:
    """The working columns: a label for each attribute with known groups, and otherwise a probability per group."""
    working = {
        feature_column(settings.protected_slot(attribute)): columns.identifier(policies, column)
        for attribute, column in settings.protected_by_label.items()
    }
    for number, groups in enumerate(settings.protected_by_probability.values()):
        for group, column in enumerate(groups):
            working[probability_column(number, group)] = _probability(policies, column)
    return working


def _probability_rules(policies: DataFrame, groups: tuple[str, ...]) -> list[Rule]:
    """The two rules for the columns of one attribute's `groups`."""
    probabilities = [_probability(policies, column) for column in groups]
    are_sound = [F.coalesce(probability.between(0, 1), F.lit(False)) for probability in probabilities]
    all_are_sound = reduce(and_, are_sound)
    all_are_missing = reduce(and_, (columns.is_missing(policies, column) for column in groups))
    total = reduce(add, probabilities)
    tolerance = min(_ROUNDING * len(groups), _MOST_ROUNDING) + _FLOAT_ERROR
    total_is_off = F.abs(total - 1) > tolerance
    others = join_words(map(repr, groups[1:]))
    each_of_the_others = f"each of {others}" if len(groups) > 2 else others
    return [
        Rule(
            groups[0],
            f"and {each_of_the_others} must lie between 0 and 1",
            ~all_are_sound,
            "If they are in per cent, divide them by 100.",
            is_protected=True,
        ),
        Rule(
            groups[0],
            f"must add up to 1 with {others}",
            all_are_sound & ~all_are_missing & total_is_off,
            "Name a column for every group, the largest too. Where nothing is known, leave all of them empty.",
            is_protected=True,
        ),
    ]


def probability_rules(policies: DataFrame, settings: Settings) -> list[Rule]:
    """The rules that each attribute's probabilities lie between 0 and 1 and add up to 1, or are all missing."""
    all_rules = []
    for groups in settings.protected_by_probability.values():
        all_rules += _probability_rules(policies, groups)
    return all_rules
