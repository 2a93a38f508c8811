"""Accounts for every claim of a claims table, and refuses one whose place is in doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from sparkcal.book import checks
from sparkcal.book.claims import matching
from sparkcal.book.claims.account import METADATA_KEY, ClaimTotal, Development, Reconciliation
from sparkcal.book.claims.transactions import INVALID, NIL, NOT_YET_KNOWN, SUMS, shared_ids, transaction_rules
from sparkcal.book.keys import near_misses
from sparkcal.core import progress
from sparkcal.core.errors import InputError, count_of, join_words
from sparkcal.core.periods import label_of
from sparkcal.core.settings import (
    CLAIMS_TABLE_SETTINGS,
    MAX_PERILS,
    AttachSettings,
    Settings,
)
from sparkcal.reading import columns
from sparkcal.reading.date_columns import period_number

_FEW_TIES = 0.001  # the share of dated claims that may match several rows without a refusal
_MANY_STRAYS = 0.005  # the share of claims without a policy from which their keys are examined
_MONTHS = (1900 * 12, 2100 * 12)  # the first and last month in which claims are counted by month
_EXAMPLE_LENGTH = 80  # characters
_DIGITS = 38  # of a sum of money in Spark
Outcomes = dict[str, dict[str, Any]]  # for each outcome that occurs, the totals from `_merge_cells`


@dataclass(frozen=True)
class PerilSums:
    """The totals of one peril's claims, or of all claims, by what became of them."""

    outcomes: Outcomes
    by_month: dict[str, int]  # the matched claims

    @property
    def matched(self) -> int:
        return int(_total(self.outcomes, "claims", matching.PLACED))


def _merge_cells(cells: list[Row]) -> dict[str, Any]:
    """The sums over the cells, with the most `copies` of any policy row and the first `example` of a key."""
    sums = {name: sum(cell[name] for cell in cells) for name in (*SUMS, "nil_on_cover", "overlaps")}
    copies = max(cell["copies"] or 0 for cell in cells)
    example = min(cell["example"] for cell in cells)
    return sums | {"copies": copies, "example": example}


def sums_by_peril(placed: DataFrame, keys: list[str], *, has_dates: bool) -> dict[int | None, PerilSums]:
    """The totals of the placed losses for each peril's number and, under None, for all claims."""
    month = period_number(F.col("day"), "month")
    is_dated = F.col("outcome").isin(*matching.PLACED) & month.between(*_MONTHS) & F.lit(has_dates)
    summed = placed.groupBy("outcome", "peril", F.when(is_dated, month).alias("month")).agg(
        *(F.sum(name).alias(name) for name in (*SUMS, "nil_on_cover")),
        F.sum(F.when(F.col("overlaps"), F.col("claims")).otherwise(0)).alias("overlaps"),
        F.max(F.col("row")["copies"]).alias("copies"),
        F.min(F.concat_ws(", ", *keys)).substr(1, _EXAMPLE_LENGTH).alias("example"),
    )
    all_cells = summed.collect()

    def of_peril(peril: int | None) -> PerilSums:
        cells_by_outcome: dict[str, list[Row]] = {}
        by_month: dict[str, int] = {}
        for cell in all_cells:
            if peril is not None and cell["peril"] != peril:
                continue
            cells_by_outcome.setdefault(cell["outcome"], []).append(cell)
            if cell["month"]:
                label = label_of(cell["month"], "month")
                by_month[label] = by_month.get(label, 0) + cell["claims"]
        outcomes = {outcome: _merge_cells(cells) for outcome, cells in cells_by_outcome.items()}
        return PerilSums(outcomes, dict(sorted(by_month.items())))

    with localcontext(prec=_DIGITS):
        return {peril: of_peril(peril) for peril in (None, *range(MAX_PERILS + 1))}


def _total(outcomes: Outcomes, field: str, names: Iterable[str] | None = None) -> Decimal:
    """The sum of a `field` over the outcomes with these `names`, or over all outcomes."""
    if names is None:
        names = outcomes
    return sum((outcomes[name][field] for name in names if name in outcomes), Decimal(0))


def refuse_unplaced(outcomes: Outcomes, claims: DataFrame, settings: AttachSettings) -> None:
    """Refuses invalid claims, claims on cover with a bad date, and claims that match several rows.

    `drop_invalid` lets some of the first two kinds pass. A few of the third may pass if claims have dates.
    """
    rows, count = int(_total(outcomes, "rows")), int(_total(outcomes, "claims"))
    if INVALID in outcomes:
        rules = transaction_rules(claims, settings)
        broken_rows = claims.agg(*(F.count_if(rule.broken) for rule in rules)).collect()[0]
        failed = dict(zip(rules, broken_rows, strict=True))
        checks.refuse_failed(claims, failed, settings.claim_keys, rows, settings.drop_invalid)

    undated = outcomes.get(matching.UNDATED_COVER)
    if undated and (not settings.drop_invalid or 2 * undated["claims"] > count):
        fault = " or ".join(map(repr, (settings.cover_start, *settings.end_columns))) + " is not a date"
        if not settings.cover_end:
            fault = f"no cover_end is named and {settings.cover_start!r} is not a year or a period"
        raise InputError(
            f"{count_of(undated['claims'], 'claim')} cannot be placed, since {fault} in a row of the policy, "
            f"such as policy {undated['example']}."
        )

    if ambiguous := outcomes.get(matching.AMBIGUOUS):
        refuse_ties(ambiguous["claims"], count, ambiguous["example"], settings)


def refuse_ties(tied: int, of_claims: int, example: str, settings: AttachSettings) -> None:
    """Refuses claims that match several rows, unless they are few and have dates."""
    if settings.claim_date and tied <= _FEW_TIES * of_claims:
        return
    remedy = "Name claim_date, cover_start and cover_end, or a key in claims_on that tells the rows apart."
    if settings.claim_date:
        remedy = "They start on the same day. Name a key in claims_on that tells them apart."
    if not settings.exposure:
        remedy += " If some rows are cancellations, give attach_claims their exposure."
    raise InputError(
        f"{count_of(tied, 'claim')} would match several rows, such as those of policy {example}. {remedy}"
    )


def signs_of_keys(
    outcomes: Outcomes, placed: DataFrame, policies: DataFrame, settings: AttachSettings
) -> dict[str, str]:
    """The evidence that keys are spelled differently in the two tables, by the code of its doubt.

    Refuses if no key matches at all.
    """
    unmatched = outcomes.get(matching.WITHOUT_POLICY)
    if not unmatched or unmatched["claims"] < _MANY_STRAYS * int(_total(outcomes, "claims")):
        return {}
    strays = placed.where(F.col("outcome") == matching.WITHOUT_POLICY).withColumn("count", F.col("claims"))
    evidence = near_misses(strays, policies, settings.keys, "claim")
    some_key_matches = any(
        name in outcomes for name in (*matching.PLACED, matching.OUTSIDE_COVER, matching.UNDATED_COVER)
    )
    if some_key_matches:
        if not evidence:
            return {}
        progress.name_example(*evidence)
        return {"keys": evidence.finding}

    first_policies = policies.select(columns.key_text(policies, settings.keys)).take(1)
    (policy_key,) = first_policies[0] if first_policies else ("none",)
    if evidence:
        detail = f"{evidence}. Write the keys alike in both tables."
    else:
        detail = f"The claims have keys like {unmatched['example']!r}, and the policies like {policy_key!r}."
    raise InputError(f"No claim matches a policy on {join_words(map(repr, settings.keys))}. {detail}")


def unplaced_claims(outcomes: Outcomes, settings: AttachSettings) -> dict[str, str]:
    """A finding for each kind of claim that no row took, with an example that names a key."""
    examples = {}
    for outcome, words in (
        (matching.WITHOUT_POLICY, "without a policy"),
        (matching.OUTSIDE_COVER, "outside cover"),
        (matching.UNDATED_COVER, "on cover with a bad date"),
    ):
        if left_out := outcomes.get(outcome):
            amount = f" of {left_out['amount']:,.2f} in all" if settings.claim_amount else ""
            key = f"the key {left_out['example']}" if left_out["example"] else "a missing key"
            examples[f"Left out: {count_of(left_out['claims'], 'claim')}{amount} {words}"] = f"one with {key}"
    return examples


def _notes(outcomes: Outcomes, claims: DataFrame, settings: AttachSettings) -> Iterator[str]:
    """The sentences that tell which claims were left out, and what was assumed about the others."""
    yield from (f"{finding}." for finding in unplaced_claims(outcomes, settings))
    if left_out := outcomes.get(INVALID):
        yield f"Left out: {count_of(left_out['rows'], 'row')} of the claims table, for a bad amount, id or date."
    matched = {name: int(_total(outcomes, name, matching.PLACED)) for name in ("overlaps", *SUMS)}
    if matched["overlaps"]:
        yield (
            f"Several rows cover {count_of(matched['overlaps'], 'claim')}, and one that starts last took each. "
            "If they are different risks, name a key in claims_on that tells them apart."
        )
    if matched["redated"]:
        yield (
            f"{settings.claim_date!r} differs between the rows of {count_of(matched['redated'], 'claim')}, "
            "and the earliest was used. It must be the date of loss, and not of payment."
        )
    if matched["negative"] and not settings.claim_id:
        yield (
            f"Each row of the claims table counts as a claim, including {count_of(matched['negative'], 'row')} "
            "with a negative amount. If the rows are transactions, name claim_id."
        )
    if blanks := int(_total(outcomes, "blanks", (NIL, *matching.PLACED))):
        amounts = join_words(map(repr, settings.amount_columns))
        yield f"In {count_of(blanks, 'claim')}, at least one of {amounts} is empty and was taken as 0."
    if matched["claims"] and settings.claim_id and (shared := shared_ids(claims, settings)):
        yield (
            f"{count_of(shared, 'value')} of {join_words(map(repr, settings.id_columns))} stood under several "
            "keys. Under each, it counts as a claim of its own."
        )


def reconcile(
    sums: PerilSums,
    claims: DataFrame,
    settings: AttachSettings,
    signs: dict[str, str],
    development: Development | None,
    lasting_share: float | None,
) -> Reconciliation:
    """The account of what became of each row of a claims table.

    Its rows are the sum of those superseded, those merged, the claims closed at nothing, and the claims `read`.
    """
    outcomes = sums.outcomes

    def money(amount: Decimal) -> float | None:
        return float(amount) if settings.claim_amount else None

    def claim_total(count: Decimal, amount: Decimal) -> ClaimTotal:
        return ClaimTotal(int(count), money(amount))

    def of_outcomes(*names: str) -> ClaimTotal:
        return claim_total(_total(outcomes, "claims", names), _total(outcomes, "amount", names))

    placed = {name: _total(outcomes, name, matching.PLACED) for name in ("overlaps", *SUMS)}
    in_all = {name: _total(outcomes, name) for name in SUMS}
    return Reconciliation(
        rows=int(in_all["rows"]),
        amount_as_read=money(in_all["as_read"]),
        superseded_rows=int(in_all["superseded"]),
        superseded_amount=money(in_all["as_read"] - in_all["amount"]),
        merged_rows=int(in_all["rows"] - in_all["superseded"] - in_all["claims"]),
        read=of_outcomes(*set(outcomes) - {NIL}),
        matched=claim_total(placed["claims"], placed["capped"]),
        without_policy=of_outcomes(matching.WITHOUT_POLICY),
        outside_cover=of_outcomes(matching.OUTSIDE_COVER),
        outside_window=of_outcomes(matching.OUTSIDE_WINDOW, NOT_YET_KNOWN),
        invalid=of_outcomes(INVALID, matching.UNDATED_COVER),
        above_cap=claim_total(placed["above_cap"], placed["amount"] - placed["capped"]),
        closed_at_nothing=int(_total(outcomes, "claims", [NIL])),
        nil_claims=settings.nil_claims,
        nil_on_cover=int(_total(outcomes, "nil_on_cover")),
        lasting_share=lasting_share,
        by_month=sums.by_month,
        overlaps=int(placed["overlaps"]),
        cap=settings.large_claim_cap,
        notes=tuple(_notes(outcomes, claims, settings)),
        signs=signs,
        development=development,
    )


def reconciliation_of(policies: DataFrame, settings: Settings) -> Reconciliation | None:
    """The reconciliation that `attach_claims` left in the metadata of the response, if any."""
    metadata = columns.field(policies, settings.response).metadata
    if METADATA_KEY in metadata:
        account = Reconciliation.of_metadata(metadata)
        if settings.counts_nil_claims and account.closed_at_nothing:
            raise InputError("These claims were attached without the nil ones. Give nil_claims to attach_claims.")
        return account
    if named := [name for name in CLAIMS_TABLE_SETTINGS if getattr(settings, name)]:
        raise InputError(f"{named[0]} needs a claims table (claims, or --claims).")
    return None
