"""Joins a table of predictions to the policies, so that no policy is doubled or lost."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from operator import and_

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.book import checks
from sparkcal.book.filtering import Filter
from sparkcal.book.keys import key_columns, near_misses, select_keys, with_key_among
from sparkcal.core import progress
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.options import names_of, paired_names
from sparkcal.core.settings import Settings
from sparkcal.reading import columns
from sparkcal.reading.frames import Table, as_spark
from sparkcal.reading.predictions import with_struct_fields
from sparkcal.spark.caching import cache_unless_plain, cached

_EXAMPLE_LENGTH = 80  # characters


def _repeated_keys(keyed: DataFrame, keys: list[str]) -> tuple[int, str]:
    """The number of keys that stand in more than one row, and the first of them."""
    repeated = keyed.select(*keys).dropna().groupBy(*keys).count().where("count > 1")
    count, example = repeated.agg(F.count("*"), F.min(F.concat_ws(", ", *keys))).collect()[0]
    return count, (example or "")[:_EXAMPLE_LENGTH]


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
        chosen: Filter,
        cleanup: ExitStack,
    ) -> "Scored":
        """Joins the columns in `taken` from the scores to the policies.

        The policies have met the conditions of `chosen` on their own columns. Those on columns of the scores are
        met here, and the scores of other policies are left out first.
        """
        progress.begin("Joining the scores")
        policy_key, score_key = names_of(settings.score_key), paired_names(settings.score_key)
        try:
            scores = with_struct_fields(as_spark(scores, {*taken, *score_key}, cleanup), sorted(taken))
            brought = sorted({columns.field(scores, name).name for name in taken})
            every_key = select_keys(scores, score_key)
        except InputError as error:
            raise InputError(f"In the scores: {error}") from None
        if chosen:
            shared = [left for left, right in zip(policy_key, score_key, strict=True) if left == right]
            on_scores = chosen.without(set(policies.columns) - set(columns.present(policies, shared)))
            if on_scores.naming(brought):
                scores = on_scores.apply(scores)
                policies = with_key_among(policies, policy_key, select_keys(scores, score_key))
            elif on_scores:
                scores = scores.where(str(on_scores))
            scores = with_key_among(scores, score_key, select_keys(policies, policy_key))
        scores = cache_unless_plain(scores, cleanup)  # it is read twice, and a model's UDF should run once
        score_keys = select_keys(scores, score_key)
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
        scored = joined.where(is_policy).select(*map(columns.quoted, (*policies.columns, *brought)))
        spare_keys = joined.where(~is_policy).select(*(F.col(prefix + name).alias(name) for name in keys))
        if chosen:
            spare_keys = every_key.join(score_keys, keys, "left_anti")
        return cls(chosen.naming(brought).apply(scored), score_keys, spare_keys, spare, unscored > 0)

    def check(self, reviewed: DataFrame, settings: Settings) -> list[str]:
        """Refuses if a row under review has no score. Returns the warnings.

        Rows that a filter or a window left out need none, nor do those without exposure and claims.
        """
        notes = []
        if self._has_unscored_rows:
            notes += self._check_unscored(reviewed, settings)
        if self._spare_scores:
            (example,) = self._spare_keys.agg(F.min(F.concat_ws(", ", *self._spare_keys.columns))).collect()[0]
            finding = f"{count_of(self._spare_scores, 'score')} found no policy and went unused"
            progress.name_example(finding, f"the one with the key {example[:_EXAMPLE_LENGTH]!r}")
            notes.append(f"{finding}.")
        return notes

    def _check_unscored(self, reviewed: DataFrame, settings: Settings) -> list[str]:
        """Refuses the policies under review that have no score or, under `drop_invalid`, returns a warning."""
        key, keys = names_of(settings.score_key), self._score_keys.columns
        needed = select_keys(reviewed.where(~checks.is_empty(reviewed, settings)), key)
        unscored = needed.join(self._score_keys, keys, "left_anti").distinct()
        count, example = unscored.agg(F.count("*"), F.min(F.concat_ws(", ", *keys))).collect()[0]
        if not count:
            return []
        misspelling = near_misses(self._spare_keys.withColumn("count", F.lit(1)), reviewed, key, "score")
        finding = "1 policy has no score" if count == 1 else f"{count:,} policies have no score"
        example = repr(example[:_EXAMPLE_LENGTH]) + (f". {misspelling}" if misspelling else "")
        if not settings.drop_invalid:
            raise InputError(
                f"{finding}, such as {example}. Score them, or leave them out with filter or with drop_invalid."
            )
        progress.name_example(finding, example)
        why = f" {misspelling.finding}." if misspelling else ""
        return [f"{finding}.{why} They were left out."]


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
    count, example = _repeated_keys(select_keys(policies, names_of(settings.score_key)), score_keys.columns)
    if count:
        raise InputError(
            f"The policies list {count_of(count, 'key')} more than once, such as {example!r}, and each row would "
            f"get the whole of a score that is a total. Give rates, or {remedy}."
        )
