"""Joins a table of predictions to the policies, so that no policy is doubled or lost."""

from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from operator import and_

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal import progress
from sparkcal.engine.caching import cache_unless_plain, cached
from sparkcal.errors import InputError, count_of, join_words, unknown_name
from sparkcal.names import has_name, mentions, normalise_name
from sparkcal.options import names_of, paired_names
from sparkcal.portfolio import checks
from sparkcal.portfolio.keys import key_columns, near_misses, refuse_unpaired
from sparkcal.reading import columns
from sparkcal.reading.frames import Table, as_spark, column_names
from sparkcal.reading.predictions import with_struct_fields
from sparkcal.settings import Settings

_MOST_COLUMNS_SHOWN = 40
_EXAMPLE_LENGTH = 80  # characters


def _presence(names: list[str], name: str) -> int:
    """How surely a table has a column: 2 if it does, 1 if it may be a field of one of its structs, or else 0."""
    if normalise_name(name) in map(normalise_name, names):
        return 2
    return 1 if has_name(names, name) else 0


def columns_from_scores(
    policy_columns: list[str], score_columns: list[str], wanted: Collection[str], settings: Settings
) -> set[str]:
    """The `wanted` columns that must come from the scores, because the policies lack them."""
    refuse_unpaired(policy_columns, score_columns, settings.score_key, "scores")
    lacking = set()
    for name in sorted(wanted):
        in_policies, in_scores = _presence(policy_columns, name), _presence(score_columns, name)
        if not (in_policies or in_scores):
            known = dict.fromkeys([*score_columns, *policy_columns])
            raise unknown_name("column of the policies or the scores called", name, known)
        if in_policies == in_scores and name in settings.rate_columns:
            raise InputError(f"Both the policies and the scores have a column {name!r}. Rename or drop one.")
        if in_scores > in_policies:
            lacking.add(name)
    if settings.rate_columns and not lacking & set(settings.rate_columns):
        raise InputError(
            f"The scores hold none of the predictions, {join_words(map(repr, settings.rate_columns))}. "
            f"They have: {', '.join(score_columns[:_MOST_COLUMNS_SHOWN])}."
        )
    return lacking


def _repeated_keys(keyed: DataFrame, keys: list[str]) -> tuple[int, str]:
    """The number of keys that stand in more than one row, and the first of them."""
    repeated = keyed.select(*keys).dropna().groupBy(*keys).count().where("count > 1")
    count, example = repeated.agg(F.count("*"), F.min(F.concat_ws(", ", *keys))).collect()[0]
    return count, (example or "")[:_EXAMPLE_LENGTH]


def _select_keys(frame: DataFrame, key: tuple[str, ...]) -> DataFrame:
    return frame.select(*(column.alias(name) for name, column in key_columns(frame, key).items()))


@dataclass(frozen=True)
class Scored:
    """Policies with their scores joined on, and what is needed to tell of those that did not match."""

    policies: DataFrame  # every row as it was, with the columns from the scores
    _score_keys: DataFrame
    _spare_keys: DataFrame  # of the scores that found no policy
    _spare_scores: int
    _has_unscored_rows: bool

    @classmethod
    def of(
        cls,
        policies: DataFrame,
        scores: Table,
        taken: set[str],
        settings: Settings,
        condition: str | None,
        cleanup: ExitStack,
    ) -> "Scored":
        """Joins the columns in `taken` from the scores to the policies.

        A column that the filter (`condition`) names and the policies lack comes too.
        """
        progress.begin("Joining the scores")
        policy_key, score_key = names_of(settings.score_key), paired_names(settings.score_key)
        for_the_filter = (name for name in column_names(scores) if mentions(condition or "", name))
        taken = taken | {name for name in for_the_filter if not has_name(policies.columns, name)}
        try:
            scores = with_struct_fields(as_spark(scores, {*taken, *score_key}, cleanup), sorted(taken))
            brought = sorted({columns.field(scores, name).name for name in taken})
            scores = cache_unless_plain(scores, cleanup)  # it is read twice, and a model's UDF should run once
            score_keys = _select_keys(scores, score_key)
        except InputError as error:
            raise InputError(f"In the scores: {error}") from None
        _refuse_repeats(policies, score_keys, settings)

        prefix, keys = columns.free_prefix(policies), score_keys.columns
        is_policy, is_score = F.col(f"{prefix}policy").isNotNull(), F.col(f"{prefix}score").isNotNull()
        left = policies.withColumn(f"{prefix}policy", F.lit(True))
        right = scores.select(
            *map(columns.quoted, brought),
            *(column.alias(prefix + name) for name, column in key_columns(scores, score_key).items()),
            F.lit(True).alias(f"{prefix}score"),
        )
        matches = (column == F.col(prefix + name) for name, column in key_columns(policies, policy_key).items())
        joined = cached(left.join(right, reduce(and_, matches), "full"), cleanup)
        spare, unscored = joined.agg(F.count_if(~is_policy), F.count_if(~is_score)).collect()[0]
        return cls(
            joined.where(is_policy).select(*map(columns.quoted, (*policies.columns, *brought))),
            score_keys,
            joined.where(~is_policy).select(*(F.col(prefix + name).alias(name) for name in keys)),
            spare,
            unscored > 0,
        )

    def check(self, reviewed: DataFrame, settings: Settings) -> list[str]:
        """Refuses if a row under review has no score. Returns the warnings.

        Rows that a filter or a window left out need none, nor do those without exposure and claims.
        """
        notes = []
        if self._has_unscored_rows and (unscored := self._describe_unscored(reviewed, settings)):
            if not settings.drop_invalid:
                raise InputError(f"{unscored} Score them, or leave them out with filter or with drop_invalid.")
            notes.append(f"{unscored} They were left out.")
        if self._spare_scores:
            (example,) = self._spare_keys.agg(F.min(F.concat_ws(", ", *self._spare_keys.columns))).collect()[0]
            notes.append(
                f"{count_of(self._spare_scores, 'score')} found no policy and went unused, "
                f"such as the one with the key {example[:_EXAMPLE_LENGTH]!r}."
            )
        return notes

    def _describe_unscored(self, reviewed: DataFrame, settings: Settings) -> str | None:
        """The sentences about policies under review that have no score. None if all have one."""
        key, keys = names_of(settings.score_key), self._score_keys.columns
        needed = _select_keys(reviewed.where(~checks.is_empty(reviewed, settings)), key)
        unscored = needed.join(self._score_keys, keys, "left_anti").distinct()
        count, example = unscored.agg(F.count("*"), F.min(F.concat_ws(", ", *keys))).collect()[0]
        if not count:
            return None
        misspelling = near_misses(self._spare_keys.withColumn("count", F.lit(1)), reviewed, key, "score")
        policies = "1 policy has" if count == 1 else f"{count:,} policies have"
        words = f"{policies} no score, such as {example[:_EXAMPLE_LENGTH]!r}."
        return f"{words} {misspelling}." if misspelling else words


def _refuse_repeats(policies: DataFrame, score_keys: DataFrame, settings: Settings) -> None:
    """Refuses a key that the scores repeat. If scores are totals, also one that the policies repeat."""
    remedy = "add a column that tells the rows apart, such as the year, to scores_on"
    count, example = _repeated_keys(score_keys, score_keys.columns)
    if count:
        raise InputError(
            f"The scores list {count_of(count, 'key')} more than once, such as {example!r}, which would double "
            f"those policies. Keep one score for each, or {remedy}."
        )
    if settings.prediction_unit != "total":
        return
    count, example = _repeated_keys(_select_keys(policies, names_of(settings.score_key)), score_keys.columns)
    if count:
        raise InputError(
            f"The policies list {count_of(count, 'key')} more than once, such as {example!r}, and each row would "
            f"get the whole of a score that is a total. Give rates, or {remedy}."
        )
