"""The three-way split. A policy's set follows from its hash, so partitioning and order change nothing.

Stored splits depend on every hash here: changing one needs a new format version.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from operator import and_

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from sparkcal.core.arrays import Integers
from sparkcal.core.errors import InputError, count_of
from sparkcal.core.settings import BOOSTING, LEARNING, SETS, TEST, Settings, SplitSettings
from sparkcal.reading import columns

METADATA_KEY = "sparkcal"  # on a split column, so that a review knows how it was made
FORMAT_VERSION = 1
# Past this many policies, chance alone keeps a share within half a point (seven standard deviations).
LARGE_PORTFOLIO = 500_000
_END = 2**62  # of the positions
_BUCKET_SHIFT = 52  # 1,024 buckets
_MAX_COLLECTED_STRATA = 20_000


def policy_hash(policies: DataFrame, settings: SplitSettings) -> Column:
    """The hash of each row's policy id and the seed. It is null if any part of the id is missing."""
    parts = [columns.identifier(policies, name) for name in settings.policy_columns]
    is_whole = reduce(and_, (~columns.is_blank(policies, name) for name in settings.policy_columns))
    return F.when(is_whole, F.xxhash64(*parts, F.lit(settings.seed).cast("long")))


def row_hash(content: Column, tie_break: Column, seed: int) -> Column:
    """A hash in place of the policy's, for rows without an id.

    Identical rows are numbered, or they would all land in one set.
    """
    copy = F.row_number().over(Window.partitionBy(content).orderBy(tie_break))
    return F.xxhash64(content, copy, F.lit(seed).cast("long"))


def _position(policy: Column) -> Column:
    """A policy's place between zero and `_END`, from its hash. The sets are ranges of these places."""
    return F.shiftrightunsigned(policy, 2)


def rounding_of(stratum: Column, seed: int) -> Column:
    """A random number from 0 to 1 for each stratum, by which the sizes of its sets are rounded.

    Rounding at random gives even a stratum of one policy a fair chance of each set.
    """
    return F.shiftrightunsigned(F.xxhash64(stratum, F.lit(seed)), 44) / 2**20


def _exact_cuts(policies: DataFrame, shares: Sequence[float], seed: int) -> DataFrame:
    """For each stratum, the hash positions at which the boosting and the test set begin.

    Policies are counted by bucket of the hash, and only the bucket that holds a cut is sorted.
    """
    policies = policies.withColumn("bucket", F.shiftright("position", _BUCKET_SHIFT))
    stratum = Window.partitionBy("stratum")
    rounding = rounding_of(F.col("stratum"), seed)
    ranks = [F.floor(F.sum("count").over(stratum) * share + rounding) for share in shares]
    before = F.sum("count").over(stratum.orderBy("bucket")) - F.col("count")
    buckets = (
        policies.groupBy("stratum", "bucket")
        .count()
        .select("stratum", "bucket", "count", *((rank - before).alias(f"rank{n}") for n, rank in enumerate(ranks)))
    )
    holds_cut = [F.col(f"rank{n}").between(0, F.col("count") - 1) for n in range(2)]
    rank = F.row_number().over(Window.partitionBy("stratum", "bucket").orderBy("position")) - 1
    return (
        policies.join(buckets.where(holds_cut[0] | holds_cut[1]), ["stratum", "bucket"], "inner")
        .withColumn("rank", rank)
        .groupBy("stratum")
        .agg(
            *(
                F.min(F.when(F.col("rank") == F.col(f"rank{n}"), F.col("position"))).alias(f"cut{n}")
                for n in range(2)
            )
        )
    )


def _shares(settings: SplitSettings) -> list[float]:
    """The shares of the policies that lie before the boosting set, and before the test set."""
    fractions = (0.0, *settings.fractions[BOOSTING:]) if settings.seen else settings.fractions
    return [running / sum(fractions) for running in accumulate(fractions[:TEST])]


def _positions(hashes: Integers) -> Integers:
    """The same as `_position`, in NumPy."""
    return (hashes.view(np.uint64) >> np.uint64(2)).view(np.int64)


def exact_sets(policies: Integers, divided: Integers, rounding: float, settings: SplitSettings) -> Integers:
    """The sets that `with_sets` gives a small portfolio without strata, worked out on the driver.

    `policies` holds each row's hash, and `divided` the distinct hashes of the policies that the split must place.
    """
    in_order = np.append(np.sort(_positions(divided)), _END)
    first_boosting, first_test = (
        in_order[min(int(len(divided) * share + rounding), len(divided))] for share in _shares(settings)
    )
    position = _positions(policies)
    return (position >= first_boosting).astype(np.int8) + (position >= first_test)


def cuts_of(policies: DataFrame, settings: Settings) -> tuple[int, ...]:
    """The positions at which `with_sets` cuts a book without strata, for its parts to share."""
    policy, shares = policy_hash(policies, settings), _shares(settings)
    is_divided = policy.isNotNull() & (~columns.flag(policies, settings.seen) if settings.seen else F.lit(True))
    divided = (
        policies.where(is_divided)
        .select(F.lit(0).cast("long").alias("stratum"), _position(policy).alias("position"))
        .distinct()
    )
    if settings.split or divided.count() >= LARGE_PORTFOLIO:
        return tuple(round(share * _END) for share in shares)
    rows = _exact_cuts(divided, shares, settings.seed).collect()
    cuts = (rows[0]["cut0"], rows[0]["cut1"]) if rows else (None, None)
    return tuple(_END if cut is None else cut for cut in cuts)


def with_sets_at(frame: DataFrame, prefix: str, cuts: Sequence[Column | int]) -> DataFrame:
    """Adds `{prefix}set`, from the positions at which the boosting and the test set begin."""
    seen, position = F.col(f"{prefix}seen"), _position(F.col(f"{prefix}policy"))
    first_boosting, first_test = cuts
    chosen = F.when(position >= first_test, TEST).when(position >= first_boosting, BOOSTING).otherwise(LEARNING)
    return frame.withColumn(f"{prefix}set", F.when(seen, LEARNING).when(~seen, chosen).cast("byte"))


def with_sets(
    frame: DataFrame, prefix: str, settings: SplitSettings, policies: int, stratified: bool
) -> DataFrame:
    """Adds `{prefix}set`, from `{prefix}policy`, `{prefix}seen` and, if stratified, `{prefix}stratum`.

    `policies` counts those that have a row to divide.
    """
    policy, seen = F.col(f"{prefix}policy"), F.col(f"{prefix}seen")
    stratum, shares = f"{prefix}stratum", _shares(settings)
    cuts = [F.lit(round(share * _END)) for share in shares]
    helpers = []
    if stratified and settings.policy_id:  # a policy whose rows differ joins one of their strata
        frame = frame.withColumn(stratum, F.min(stratum).over(Window.partitionBy(policy)))
    if stratified or policies < LARGE_PORTFOLIO:
        row_stratum = (F.col(stratum) if stratified else F.lit(0).cast("long")).alias("stratum")
        divided = frame.where(~seen & policy.isNotNull()).select(row_stratum, _position(policy).alias("position"))
        table = _exact_cuts(divided.distinct(), shares, settings.seed)
        rows = table.limit(_MAX_COLLECTED_STRATA + 1).collect()
        if not stratified:
            cuts = [F.lit(rows[0][f"cut{n}"] if rows else None).cast("long") for n in range(2)]
        else:
            if len(rows) <= _MAX_COLLECTED_STRATA:
                table = F.broadcast(frame.sparkSession.createDataFrame(rows, table.schema))
            cut_stratum, cut_names = f"{prefix}cut_stratum", [f"{prefix}cut0", f"{prefix}cut1"]
            helpers = [cut_stratum, *cut_names]
            frame = frame.join(table.toDF(*helpers), F.col(stratum) == F.col(cut_stratum), "left")
            cuts = [F.col(name) for name in cut_names]
    return with_sets_at(frame, prefix, cuts).drop(*helpers)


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
