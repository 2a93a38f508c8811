"""`sparkcal.split`: the split as a column of the user's own DataFrame."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.split import FORMAT_VERSION, policy_hash, row_hash, with_sets
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.settings import SETS, SplitSettings
from sparkcal.reading import columns

METADATA_KEY = "sparkcal"


def _count_policies(keyed: DataFrame, prefix: str, settings: SplitSettings) -> int:
    """The number of policies to divide, which leaves out those seen. Refuses a missing id or a bad flag."""
    policy, seen = F.col(f"{prefix}policy"), F.col(f"{prefix}seen")
    divided = F.count_distinct(F.when(~seen, policy)) if settings.policy_id else F.count(F.when(~seen, 1))
    no_id = policy.isNull() if settings.policy_id else F.lit(False)
    rows, without_id, without_flag, policies = keyed.agg(
        F.count("*"), F.count(F.when(no_id, 1)), F.count(F.when(seen.isNull(), 1)), divided
    ).collect()[0]
    if not rows:
        raise InputError("The input has no rows.")
    if without_id:
        raise InputError(f"{settings.policy_id!r} must not be missing, but is in {count_of(without_id, 'row')}.")
    if without_flag:
        assert settings.seen
        (example,) = keyed.where(seen.isNull()).select(columns.text(keyed, settings.seen)).take(1)[0]
        raise InputError(
            f"{settings.seen!r} must be true or false, but is not in {count_of(without_flag, 'row')}, "
            f"such as {example!r}."
        )
    return policies


def with_split(
    policies: DataFrame, settings: SplitSettings, stratify: Sequence[str | Column], column: str
) -> DataFrame:
    """The policies with each row's set named in a new `column`, whose metadata records how the split was made."""
    columns.require_free(policies, column)
    prefix = columns.free_prefix(policies)
    if settings.policy_id:
        policy = policy_hash(policies, settings)
    else:
        content = columns.content_hash(
            [columns.hashable_column(policies, name) for name in sorted(policies.columns)]
        )
        policy = row_hash(content, F.lit(0), settings.seed)
    strata = [columns.stable_text(policies, item) if isinstance(item, str) else item for item in stratify]
    working = {
        f"{prefix}policy": policy,
        f"{prefix}seen": columns.flag(policies, settings.seen) if settings.seen else F.lit(False),
        f"{prefix}stratum": columns.content_hash(strata),
    }
    keyed = policies.withColumns(working)
    divided = with_sets(keyed, prefix, settings, _count_policies(keyed, prefix, settings), bool(strata))
    recipe = {
        "format_version": FORMAT_VERSION,
        "seed": settings.seed,
        "fractions": list(settings.fractions),
        "stratify": " ".join(map(str, stratify)),
    }
    label = F.array(*map(F.lit, SETS))[F.col(f"{prefix}set").cast("int")]
    labelled = divided.select("*", label.alias(column, metadata={METADATA_KEY: recipe}))
    return labelled.drop(*working, f"{prefix}set")
