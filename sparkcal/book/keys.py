"""How the key of a claim or a score finds its policy, and what to say when it does not."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkcal.core.errors import count_of, join_words
from sparkcal.reading import columns

# The ways in which two spellings of a key may differ, each with the pattern to remove. Case has none.
_SLIPS = {"spaces": r"[\s\u00a0]", "leading zeros": r"(?<![\d.])0+(?=\d)", "case": None}
_EXAMPLE_LENGTH = 80  # characters


def _key(frame: DataFrame, name: str) -> Column:
    """One column of a key as text. Midnight reads as its date, and a text such as 12.000 as its whole number."""
    if isinstance(columns.field(frame, name).dataType, T.TimestampType | T.TimestampNTZType):
        return F.regexp_replace(columns.local_time(frame, name).cast("string"), " 00:00:00$", "")
    key = columns.identifier(frame, name)
    if not columns.is_text(frame, name):
        return key
    return F.when(key.endswith("000"), F.regexp_replace(key, r"^(-?\d+)\.0+$", "$1")).otherwise(key)


def key_columns(frame: DataFrame, names: Sequence[str]) -> dict[str, Column]:
    """The columns of a key, named key0, key1 and so on, as text that does not depend on their types."""
    return {f"key{position}": _key(frame, name) for position, name in enumerate(names)}


def select_keys(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    """The frame's `key_columns` alone."""
    return frame.select(*(column.alias(name) for name, column in key_columns(frame, names).items()))


def with_key_among(frame: DataFrame, names: Sequence[str], keys: DataFrame, *, is_among: bool = True) -> DataFrame:
    """The rows whose key is among the `keys`, or else is not. Those come from `select_keys`."""
    return with_values_among(frame, list(key_columns(frame, names).values()), keys, is_among=is_among)


def with_values_among(
    frame: DataFrame, values: Sequence[Column], listed: DataFrame, *, is_among: bool
) -> DataFrame:
    """The rows whose `values` make up a row of `listed`, or else make up none."""
    prefix = f"{columns.free_prefix(frame)}listed"
    listed = listed.toDF(*(f"{prefix}{position}" for position in range(len(values))))
    matches = (value == F.col(name) for value, name in zip(values, listed.columns, strict=True))
    return frame.join(listed, reduce(and_, matches), "left_semi" if is_among else "left_anti")


def _ignoring(key: Column, slips: Iterable[str]) -> Column:
    """The key, spelled so that these `slips` make no difference."""
    for slip in slips:
        pattern = _SLIPS[slip]
        key = F.regexp_replace(key, pattern, "") if pattern else F.lower(key)
    return key


class NearMisses(NamedTuple):
    """Keys that differ from a policy's in spelling alone. As text, it has the example too."""

    finding: str
    example: str

    def __str__(self) -> str:
        return f"{self.finding}, such as {self.example}"


def near_misses(strays: DataFrame, policies: DataFrame, key: Sequence[str], noun: str) -> NearMisses | None:
    """Finds the keys that differ from a policy's in spelling alone. None if under a tenth of `strays` do.

    The `strays` are claims or scores without a policy. They have the columns of `key_columns`, and a `count`.
    """
    keys = key_columns(policies, key)
    stray_key, policy_key = F.col("stray_key"), F.col("policy_key")
    policy_keys = policies.select(F.concat_ws(", ", *keys.values()).alias("policy_key"))
    stray_keys = strays.groupBy(F.concat_ws(", ", *keys).alias("stray_key")).agg(F.sum("count").alias("count"))
    pairs = stray_keys.join(policy_keys, _ignoring(stray_key, _SLIPS) == _ignoring(policy_key, _SLIPS), "left")
    pairs = pairs.groupBy("stray_key", "count").agg(F.min(policy_key).alias("policy_key"))

    def shows_slip(slip: str) -> Column:
        """True if some pair still differs when only the other slips are ignored."""
        others = [other for other in _SLIPS if other != slip]
        return F.max(_ignoring(stray_key, others) != _ignoring(policy_key, others))

    total, near, example, *slips_shown = pairs.agg(
        F.sum("count"),
        F.sum(F.when(policy_key.isNotNull(), F.col("count"))),
        F.min(F.when(policy_key.isNotNull(), F.struct(stray_key, policy_key))),
        *map(shows_slip, _SLIPS),
    ).collect()[0]
    if not near or near < total / 10:
        return None
    slips = join_words(slip for slip, is_shown in zip(_SLIPS, slips_shown, strict=True) if is_shown)
    stray_example, policy_example = example
    return NearMisses(
        f"The keys of {count_of(near, noun)} differ from a policy's only in {slips}",
        f"{stray_example[:_EXAMPLE_LENGTH]!r} from {policy_example[:_EXAMPLE_LENGTH]!r}",
    )
