"""Handles a tariff whose claims are columns of the policies, as if they had been attached from a table."""

from dataclasses import dataclass
from functools import reduce
from operator import add

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.api.tariff.perils import Peril, Tariff
from sparkcal.book import checks
from sparkcal.book.claims.account import ClaimTotal, Reconciliation
from sparkcal.book.claims.attaching import peril_column
from sparkcal.core.errors import count_of
from sparkcal.core.settings import CLAIM_AMOUNT, CLAIM_COUNT, Settings
from sparkcal.reading import columns

_LARGEST_AMOUNT = 1e18
_LARGEST_COUNT = 1e15
# The fields of `_PerilClaims` that are summed over all rows.
_SUMS = ("claims", "nil", "amount", "capped", "above_cap", "empty")


@dataclass(frozen=True)
class _PerilClaims:
    """Expressions for one peril's claims in each row, and the rules that its columns must meet."""

    claims: Column
    nil: Column  # the claims of a row whose amount is zero
    amount: Column
    capped: Column  # the amount after the cap
    above_cap: Column  # the claims of a row whose amount the cap lowers
    empty: Column  # 1 if a row has a claim, but its amount is missing
    rules: list[checks.Rule]

    @classmethod
    def of(cls, policies: DataFrame, peril: Peril) -> "_PerilClaims":
        """Builds the expressions from the peril's columns, where an empty cell counts as 0.

        The cap applies to a row's mean claim, since the single claims are not known.
        """

        def number(name: str) -> Column:
            return F.when(columns.is_missing(policies, name), 0.0).otherwise(columns.number(policies, name))

        assert peril.claim_amount
        amount = number(peril.claim_amount)
        is_sound = F.coalesce(F.abs(amount) <= _LARGEST_AMOUNT, F.lit(False))
        rules = [checks.Rule(peril.claim_amount, "must be a finite number", ~is_sound, is_droppable=False)]
        claims = (amount != 0).cast("double")
        if peril.claim_count:
            claims = number(peril.claim_count)
            is_whole = F.coalesce(claims.between(0, _LARGEST_COUNT) & (claims == F.rint(claims)), F.lit(False))
            lacks_a_claim = F.coalesce((claims == 0) & (amount != 0), F.lit(False))
            rules += [
                checks.Rule(
                    peril.claim_count, "must be a whole number, zero or more", ~is_whole, is_droppable=False
                ),
                checks.Rule(
                    peril.claim_count,
                    f"must be above zero where {peril.claim_amount!r} is not",
                    lacks_a_claim,
                    is_droppable=False,
                ),
            ]
        capped = F.least(amount, claims * peril.large_claim_cap) if peril.large_claim_cap else amount
        nil = F.when(amount == 0, claims).otherwise(0.0)
        above_cap = F.when(capped < amount, claims).otherwise(0.0)
        empty = (columns.is_missing(policies, peril.claim_amount) & (claims > 0)).cast("int")
        return cls(claims, nil, amount, capped, above_cap, empty, rules)


def _reconciliation(sums: dict[str, float], cap: float | None, settings: Settings) -> Reconciliation:
    """Builds the reconciliation that a claims table with these sums would have had."""
    dropped = 0 if settings.counts_nil_claims else int(sums["nil"])
    counted, nothing = int(sums["claims"]) - dropped, ClaimTotal(claims=0, amount=0.0)
    note = f"The amount is empty in {count_of(int(sums['empty']), 'row')} with a claim, and was taken as 0."
    return Reconciliation(
        rows=int(sums["claims"]),
        amount_as_read=sums["amount"],
        superseded_rows=0,
        superseded_amount=0.0,
        merged_rows=0,
        closed_at_nothing=dropped,
        read=ClaimTotal(claims=counted, amount=sums["amount"]),
        matched=ClaimTotal(claims=counted, amount=sums["capped"]),
        above_cap=ClaimTotal(claims=int(sums["above_cap"]), amount=sums["amount"] - sums["capped"]),
        without_policy=nothing,
        outside_cover=nothing,
        outside_window=nothing,
        invalid=nothing,
        nil_claims=settings.nil_claims,
        nil_on_cover=int(sums["nil"]),
        cap=cap,
        notes=(note,) if sums["empty"] else (),
    )


def _check_and_sum(policies: DataFrame, perils: list[_PerilClaims], settings: Settings) -> list[dict[str, float]]:
    """Returns each peril's `_SUMS`. The same pass over the rows refuses impossible counts and amounts."""
    rules = [rule for peril in perils for rule in peril.rules]
    sums_by_peril = []
    for peril in perils:
        sums_by_peril.append(F.struct(*(F.sum(getattr(peril, name)).alias(name) for name in _SUMS)))
    [totals] = policies.agg(
        F.count("*").alias("rows"),
        F.array(*(F.count_if(rule.broken) for rule in rules)).alias("failed"),
        F.array(*sums_by_peril).alias("sums"),
    ).collect()
    failed = dict(zip(rules, totals["failed"], strict=True))
    checks.refuse_failed(policies, failed, settings.policy_columns, totals["rows"], settings.drop_invalid)
    return [{name: float(sums[name] or 0) for name in _SUMS} for sums in totals["sums"]]


def _count_and_amount(
    count: Column, amount: Column, reconciliation: Reconciliation, peril: int | None
) -> list[Column]:
    """Names the two columns of claims for the peril with that number, or for all perils if it is None."""
    metadata = reconciliation.as_metadata()
    values = {CLAIM_COUNT: count.cast("long"), CLAIM_AMOUNT: amount}
    return [
        value.alias(name if peril is None else peril_column(name, peril), metadata=metadata)
        for name, value in values.items()
    ]


def with_claim_columns(policies: DataFrame, tariff: Tariff) -> DataFrame:
    """Adds the columns that a claims table would have added. Refuses impossible counts and amounts."""
    settings = tariff.settings
    perils = [_PerilClaims.of(policies, peril) for peril in tariff.perils.values()]
    sums_by_peril = _check_and_sum(policies, perils, settings)
    counts = [peril.claims if settings.counts_nil_claims else peril.claims - peril.nil for peril in perils]
    amounts = [peril.capped for peril in perils]

    total_sums = {name: sum(sums[name] for sums in sums_by_peril) for name in _SUMS}
    reconciliation = _reconciliation(total_sums, None, settings)
    added = _count_and_amount(reduce(add, counts), reduce(add, amounts), reconciliation, None)
    for number, peril in enumerate(tariff.perils.values()):
        reconciliation = _reconciliation(sums_by_peril[number], peril.large_claim_cap, settings)
        added += _count_and_amount(counts[number], amounts[number], reconciliation, number)
    # The number after the last stands for the perils that are not named, which have no claims here.
    no_claims = _reconciliation(dict.fromkeys(_SUMS, 0.0), None, settings)
    added += _count_and_amount(F.lit(0), F.lit(0.0), no_claims, len(perils))
    replaced = columns.present(policies, (CLAIM_COUNT, CLAIM_AMOUNT))
    kept = [name for name in policies.columns if name not in replaced]
    return policies.select(*map(columns.quoted, kept), *added)
