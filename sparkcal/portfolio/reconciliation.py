"""Accounts for every claim of a claims table, and refuses one whose place is in doubt."""

import json
from collections.abc import Iterator
from decimal import Decimal

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from sparkcal import storage
from sparkcal.errors import InputError, count_of, listed
from sparkcal.portfolio import checks, cover
from sparkcal.portfolio.profile import ClaimTotal, Development, Reconciliation
from sparkcal.portfolio.transactions import INVALID, NIL, NOT_YET_KNOWN, SUMS, shared_ids, transaction_rules
from sparkcal.reading import columns
from sparkcal.settings import MAX_PERILS, AttachSettings, ClaimSettings, CoverSettings, Settings

METADATA_KEY = "sparkcal_claims"  # on the added columns, so that a later review can show the reconciliation
FORMAT_VERSION = 2
_NEW_IN_VERSION_2 = {"outside_window": {"claims": 0, "amount": None}, "superseded_rows": 0, "overlaps": 0}
_FEW_TIES, _MANY_STRAYS = 0.001, 0.005  # as shares of the claims
Outcomes = dict[str, Row]


def outcomes_of(placed: DataFrame, keys: list[str]) -> dict[int | None, Outcomes]:
    """By peril, and under None of all claims."""
    found = placed.rollup("outcome", "peril").agg(
        *(F.sum(name).alias(name) for name in SUMS),
        F.sum(F.when(F.col("overlaps"), F.col("claims")).otherwise(0)).alias("overlaps"),
        F.max(F.col("row")["copies"]).alias("copies"),
        F.min(F.concat_ws(", ", *keys)).substr(1, 80).alias("example"),
    )
    rows = [row for row in found.collect() if row["outcome"]]
    return {
        peril: {row["outcome"]: row for row in rows if row["peril"] == peril}
        for peril in (None, *range(MAX_PERILS + 1))
    }


def _total(outcomes: Outcomes, field: str, *names: str) -> Decimal:
    return sum((outcomes[name][field] for name in names or outcomes if name in outcomes), Decimal(0))


def refuse_unplaced(outcomes: Outcomes, claims: DataFrame, settings: AttachSettings) -> None:
    rows, count = int(_total(outcomes, "rows")), int(_total(outcomes, "claims"))
    if INVALID in outcomes:
        rules = transaction_rules(claims, settings)
        failed = dict(
            zip(rules, claims.agg(*(F.count_if(rule.broken) for rule in rules)).collect()[0], strict=True)
        )
        checks.refuse_failed(claims, failed, settings.claim_keys, rows, settings.drop_invalid)
    if (found := outcomes.get(cover.UNDATED_COVER)) and (not settings.drop_invalid or 2 * found["claims"] > count):
        fault = f"{settings.cover_start!r} or {settings.cover_end!r} is not a date"
        if not settings.cover_end:
            fault = f"no cover_end is named and {settings.cover_start!r} is not a year or a period"
        raise InputError(
            f"{count_of(found['claims'], 'claim')} cannot be placed, since {fault} in a row of the policy, "
            f"such as policy {found['example']}."
        )
    if (found := outcomes.get(cover.AMBIGUOUS)) and not (
        settings.claim_date and found["claims"] <= _FEW_TIES * count
    ):
        remedy = "Name claim_date, cover_start and cover_end, or a key in claims_on that tells the rows apart."
        if settings.claim_date:
            remedy = "They start on the same day. Name a key in claims_on that tells them apart."
        raise InputError(
            f"{count_of(found['claims'], 'claim')} would match several rows, such as those of policy "
            f"{found['example']}. {remedy}"
            + ("" if settings.exposure else " If some rows are cancellations, give attach_claims their exposure.")
        )


def signs_of_keys(
    outcomes: Outcomes, placed: DataFrame, policies: DataFrame, settings: AttachSettings
) -> dict[str, str]:
    """Refuses if no key matches at all."""
    found = outcomes.get(cover.WITHOUT_POLICY)
    if not found or found["claims"] < _MANY_STRAYS * int(_total(outcomes, "claims")):
        return {}
    evidence = cover.near_misses(placed.where(F.col("outcome") == cover.WITHOUT_POLICY), policies, settings)
    if {*cover.PLACED, cover.OUTSIDE_COVER, cover.UNDATED_COVER} & set(outcomes):
        return {"keys": evidence} if evidence else {}
    shown = policies.select(columns.key_text(policies, settings.keys)).take(1)
    raise InputError(
        f"No claim matches a policy on {listed(map(repr, settings.keys))}. "
        + (
            f"{evidence}. Write the keys alike in both tables."
            if evidence
            else f"The claims have keys like {found['example']!r}, and the policies like "
            f"{shown[0][0] if shown else 'none'!r}."
        )
    )


def _notes(outcomes: Outcomes, claims: DataFrame, settings: AttachSettings) -> Iterator[str]:
    for outcome, words in (
        (cover.WITHOUT_POLICY, "without a policy"),
        (cover.OUTSIDE_COVER, "outside cover"),
        (cover.UNDATED_COVER, "on cover with a bad date"),
    ):
        if found := outcomes.get(outcome):
            amount = f" of {found['amount']:,.2f} in all" if settings.claim_amount else ""
            key = f"the key {found['example']}" if found["example"] else "a missing key"
            yield f"Left out: {count_of(found['claims'], 'claim')}{amount} {words}, such as one with {key}."
    if found := outcomes.get(INVALID):
        yield f"Left out: {count_of(found['rows'], 'row')} of the claims table, for a bad amount, id or date."
    matched = {name: int(_total(outcomes, name, *cover.PLACED)) for name in ("overlaps", *SUMS)}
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
    if matched["blanks"]:
        amounts = listed(map(repr, settings.amount_columns))
        yield f"In {count_of(matched['blanks'], 'claim')}, one of {amounts} is empty and was taken as 0."
    if matched["claims"] and settings.claim_id and (shared := shared_ids(claims, settings)):
        yield (
            f"{count_of(shared, 'value')} of {settings.claim_id!r} stood under several keys. "
            "Under each, it counts as a claim of its own."
        )


def reconciled(
    outcomes: Outcomes,
    claims: DataFrame,
    settings: AttachSettings,
    signs: dict[str, str],
    development: Development | None,
) -> Reconciliation:
    def part(count: Decimal, amount: Decimal) -> ClaimTotal:
        return {"claims": int(count), "amount": float(amount) if settings.claim_amount else None}

    def whole(*names: str) -> ClaimTotal:
        return part(_total(outcomes, "claims", "", *names), _total(outcomes, "amount", "", *names))

    placed = {name: _total(outcomes, name, *cover.PLACED) for name in ("overlaps", *SUMS)}
    return {
        "format_version": FORMAT_VERSION,
        "rows": int(_total(outcomes, "rows")),
        "superseded_rows": int(_total(outcomes, "superseded")),
        "read": whole(*set(outcomes) - {NIL}),
        "matched": part(placed["claims"], placed["capped"]),
        "without_policy": whole(cover.WITHOUT_POLICY),
        "outside_cover": whole(cover.OUTSIDE_COVER),
        "outside_window": whole(cover.OUTSIDE_WINDOW, NOT_YET_KNOWN),
        "invalid": whole(INVALID, cover.UNDATED_COVER),
        "above_cap": part(placed["above_cap"], placed["amount"] - placed["capped"]),
        "closed_at_nothing": int(_total(outcomes, "claims", NIL)),
        "overlaps": int(placed["overlaps"]),
        "cap": settings.large_claim_cap,
        "notes": list(_notes(outcomes, claims, settings)),
        "signs": signs,
        "development": development,
    }


def reconciliation_of(policies: DataFrame, settings: Settings) -> Reconciliation | None:
    """What `attach_claims` left on the response."""
    if stored := columns.field(policies, settings.response).metadata.get(METADATA_KEY):
        found: Reconciliation = _NEW_IN_VERSION_2 | {"signs": {}, "development": None} | json.loads(stored)
        storage.check_version(found.get("format_version"), FORMAT_VERSION, "The column of attached claims")
        return found
    own = [name for name in ClaimSettings.names() if name not in CoverSettings.names()]
    if named := [name for name in own if getattr(settings, name)]:
        raise InputError(f"{named[0]} needs a claims table (claims, or --claims).")
    return None
