"""Takes out of a claims table the claims of the policy rows that a filter leaves out.

A claim belongs to the row that would take it in the whole book, so none moves to a row that the filter keeps.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.claims import matching
from sparkcal.book.claims.attaching import read_months
from sparkcal.book.claims.reconciliation import refuse_ties
from sparkcal.book.claims.transactions import claim_id_of, merge_transactions
from sparkcal.book.cover.window import with_cover_days
from sparkcal.book.filtering import Filter
from sparkcal.book.keys import key_columns, select_keys, with_key_among, with_values_among
from sparkcal.core.errors import count_of
from sparkcal.core.settings import AttachSettings
from sparkcal.reading import columns
from sparkcal.reading.date_columns import day, with_days, without_days
from sparkcal.spark.caching import cache_unless_plain, cached


def _rows_of(policies: DataFrame, settings: AttachSettings) -> DataFrame:
    """The key of each policy row, with the `ROW_FIELDS` that tell a policy's rows apart."""
    described = matching.row_columns(policies, settings)
    names = (*key_columns(policies, settings.keys), *matching.ROW_FIELDS)
    return policies.select(*(described[name].alias(name) for name in names))


def _handle(claim_id: Column, days: Iterable[Column], settings: AttachSettings) -> Column:
    """What a claim's rows share within their key: its id or, without one, the first and last day of its loss."""
    if settings.claim_id or not settings.claim_date:
        return claim_id
    return F.concat_ws(" ", *(end.cast("string") for end in days))


def _place_in_whole_book(claims: DataFrame, policies: DataFrame, settings: AttachSettings) -> DataFrame:
    """Each claim's key, `handle` and `outcome`, with the `ROW_FIELDS` of the row that takes it."""
    keys = list(key_columns(claims, settings.claim_keys))
    handle = _handle(F.col("id"), [F.col("day"), F.col("last_day")], settings)
    losses = merge_transactions(claims, settings, None).groupBy(*keys, handle.alias("handle"))
    dated = losses.agg(
        F.min("day").alias("day"), F.min("last_day").alias("last_day"), F.count("*").alias("claims")
    )
    read = read_months(dated.withColumn("state", F.lit("")), settings, [])
    placed = matching.place(read.frame, policies, settings, has_months=read.has_months)
    fields = (F.col("row")[name].alias(name) for name in matching.ROW_FIELDS)
    return placed.select(*keys, "handle", "claims", "outcome", "overlaps", *fields)


def _without_claims_of_other_rows(
    claims: DataFrame,
    partly_kept: DataFrame,
    kept: DataFrame,
    settings: AttachSettings,
    notes: list[str],
    cleanup: ExitStack,
) -> DataFrame:
    """Takes out the claims that fall on a row which is left out, of a policy that has other rows in `kept`.

    `partly_kept` has all the rows of such policies.
    """
    settings = replace(settings, claim_amount=None, large_claim_cap=None, report_date=None, development_by=None)
    claims = with_days(claims, settings.claim_dates, settings.date_order, [], periods=True)
    partly_kept, kept = (with_cover_days(rows, settings, []) for rows in (partly_kept, kept))
    keys, kept_rows = list(key_columns(kept, settings.keys)), _rows_of(kept, settings)
    placed = cached(_place_in_whole_book(claims, partly_kept, settings), cleanup)

    # A tie between a row that is kept and one that is not would no longer show once the second has gone.
    alike = [*keys, "sign", "start"]
    sizes = _rows_of(partly_kept, settings).groupBy(*alike).count().withColumnRenamed("count", "in_all")
    divided = sizes.join(kept_rows.groupBy(*alike).count(), alike).where("count < in_all")
    ties = placed.where(F.col("outcome") == matching.AMBIGUOUS).join(divided, alike, "left_semi")
    tied, example = ties.agg(F.sum("claims"), F.min(F.concat_ws(", ", *keys))).collect()[0]
    if tied:
        refuse_ties(tied, placed.agg(F.sum("claims")).collect()[0][0], example, settings)

    others = placed.where(F.col("outcome").isin(*matching.PLACED)).join(kept_rows, kept_rows.columns, "left_anti")
    (overlaps,) = others.where("overlaps").agg(F.sum("claims")).collect()[0]
    if overlaps:
        notes.append(
            f"Several rows cover {count_of(overlaps, 'claim')} that went with a row which the filter leaves out. "
            "If they are different risks, name a key in claims_on that tells them apart."
        )
    days = [day(claims, settings.claim_date, end) for end in ("first", "last")] if settings.claim_date else []
    handle = _handle(claim_id_of(claims, settings), days, settings)
    values = [*key_columns(claims, settings.claim_keys).values(), handle]
    return without_days(with_values_among(claims, values, others.select(*keys, "handle"), is_among=False))


def _strays_that_pass(strays: DataFrame, policy_columns: list[str], chosen: Filter) -> DataFrame:
    """The claims without a policy, less those whose own columns show that they fail the filter."""
    lacking = [name for name in policy_columns if not columns.has(strays, name)]
    condition = str(chosen.without(lacking).naming(strays.columns))
    try:
        return strays.where(F.coalesce(F.expr(condition), F.lit(True))) if condition else strays
    except AnalysisException:  # they hold something else under that name
        return strays


def claims_of_kept_rows(
    claims: DataFrame,
    policies: DataFrame,
    kept: DataFrame,
    chosen: Filter,
    settings: AttachSettings,
    notes: list[str],
    cleanup: ExitStack,
) -> DataFrame:
    """The claims table without the claims of those `policies` that are not `kept`.

    A claim that no row would take stays, so that it is still counted as lost.
    """
    keys = list(key_columns(policies, settings.keys))
    claim_keys = select_keys(claims, settings.claim_keys)

    def rows_by_key(rows: DataFrame, name: str) -> DataFrame:
        with_claims = select_keys(with_key_among(rows, settings.keys, claim_keys), settings.keys)
        return with_claims.groupBy(*keys).agg(F.count("*").alias(name))

    sizes = cached(rows_by_key(policies, "in_all").join(rows_by_key(kept, "kept"), keys, "left"), cleanup)
    own = with_key_among(claims, settings.claim_keys, sizes.where("kept > 0").select(*keys))
    strays = with_key_among(claims, settings.claim_keys, sizes.select(*keys), is_among=False)
    divided = sizes.where("kept < in_all").select(*keys)
    if not divided.isEmpty():
        partly_kept, kept = (with_key_among(rows, settings.keys, divided) for rows in (policies, kept))
        partly_kept = cached(partly_kept, cleanup)
        own = _without_claims_of_other_rows(cached(own, cleanup), partly_kept, kept, settings, notes, cleanup)
    return cache_unless_plain(own.union(_strays_that_pass(strays, policies.columns, chosen)), cleanup)
