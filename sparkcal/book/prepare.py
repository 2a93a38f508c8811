"""Checks a portfolio and totals it, before anything is trained."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal.book import checks, protected, split
from sparkcal.book.building import Book
from sparkcal.book.census import MAX_POLICY_ROWS, take_census
from sparkcal.book.claims.account import Reconciliation
from sparkcal.book.claims.reconciliation import reconciliation_of
from sparkcal.book.netting import EMPTY, NETTED, STATUS, USABLE, net_reversals
from sparkcal.book.placing import place_rows
from sparkcal.book.profile import ClaimAmounts, LeftOut, LeftOutAs, Profile, Totals
from sparkcal.book.tally import Cell, Tally, tally
from sparkcal.book.working import with_likely_sets, working_frame
from sparkcal.core.arrays import total_of
from sparkcal.core.errors import InputError, TooFewClaimsError
from sparkcal.core.names import mentions
from sparkcal.core.settings import TEST, Settings
from sparkcal.core.stored import check_version
from sparkcal.reading import columns
from sparkcal.spark.batch import ABOVE_CAP, AMOUNT, LEVEL_GROUP
from sparkcal.spark.rows import Rows

_EXAMPLES = 5
_MOST_LEVEL_GROUPS = 10_000


def _reason(status: int, rules: list[checks.Rule]) -> tuple[LeftOutAs, str]:
    """Why rows of this status are left out. A row that breaks several rules is counted under the first."""
    if status == EMPTY:
        return LeftOutAs.EMPTY, LeftOutAs.EMPTY.value
    lowest_bit = status & -status
    kind = LeftOutAs.NIL_SEVERITY if lowest_bit == checks.ZERO_SEVERITY else LeftOutAs.INVALID
    return kind, str(rules[lowest_bit.bit_length() - 1])


def _left_out(by_status: dict[int, Cell], rules: list[checks.Rule]) -> list[LeftOut]:
    """The rows, claims and exposure that were left out, for each reason."""
    by_reason = total_of(
        {_reason(status, rules): cell} for status, cell in by_status.items() if status not in (USABLE, NETTED)
    )
    return [
        LeftOut(*reason, cell.totals.rows, cell.totals.response + cell.capped_amount, cell.totals.exposure)
        for reason, cell in (by_reason or {}).items()
    ]


def _refuse_broken_rows(policies: DataFrame, rules: list[checks.Rule], tallied: Tally, settings: Settings) -> None:
    """Refuses rows that break a rule, with an example of each, unless `drop_invalid` allows them.

    A prediction on the wrong scale is refused even then.
    """
    failures: list[tuple[checks.Rule, int, str | None]] = []
    by_status = tallied.by_status
    size = sum(cell.totals.rows for status, cell in by_status.items() if status != EMPTY)
    for position, rule in enumerate(rules):
        failed = [status for status in by_status if status > 0 and status >> position & 1]
        count = sum(by_status[status].totals.rows for status in failed)
        is_suspect = 2 * count > size and rule.column in settings.rate_columns
        scale = checks.hint_about_scale(policies, rule.column, settings) if is_suspect else None
        if failed and (scale or not settings.drop_invalid):
            rows = policies.where(~checks.is_empty(policies, settings))
            examples = [tallied.examples[status] for status in failed if status in tallied.examples]
            if settings.policy_id and examples:
                rows = rows.where(split.policy_hash(policies, settings) == min(examples))
            shown = (
                checks.example_of_failure(rows, rule, settings.policy_columns)
                if len(failures) < _EXAMPLES
                else None
            )
            failures.append((replace(rule, hint=scale or rule.hint), count, shown))
    if failures:
        raise checks.refusal(failures, size)


def _stratified_on_response(policies: DataFrame, settings: Settings) -> bool:
    """Whether the split, made now or earlier, was stratified on the response."""
    strata = " ".join(settings.stratify)
    if settings.split and (recipe := columns.field(policies, settings.split).metadata.get(split.METADATA_KEY)):
        check_version(recipe.get("format_version"), split.FORMAT_VERSION, "The split column")
        strata = recipe["stratify"]
    return mentions(strata, settings.response)


def _check_totals(profile: Profile, settings: Settings, needs_test_rows: bool) -> None:
    """Refuses a book whose totals leave nothing to review."""
    totals = profile.in_sets()
    if totals.recovered and totals.response <= 0:
        raise InputError(
            f"{settings.response!r} adds up to {totals.response:,.6g}. Are payments booked as negative?"
        )
    if not totals.response:
        raise TooFewClaimsError(f"There are no claims at all: {settings.response!r} is zero in every usable row.")
    if settings.family == "bernoulli" and totals.claim_rows == totals.rows:
        hint = " If a missing one means no, set missing_response to zero." if profile.missing_responses else ""
        raise InputError(f"{settings.response!r} is 1 in every usable row, so there is nothing to predict.{hint}")
    if needs_test_rows and not profile.in_sets(TEST).rows:
        raise TooFewClaimsError("The test set is empty. A review needs rows that no model was fitted on.")


def _check_level_groups(frame: DataFrame) -> None:
    groups = frame.where(F.col(STATUS) == USABLE).select(LEVEL_GROUP).distinct()
    if groups.limit(_MOST_LEVEL_GROUPS + 1).count() > _MOST_LEVEL_GROUPS:
        raise InputError(
            f"rebase_by, or shocks_by with the periods, may make at most {_MOST_LEVEL_GROUPS:,} groups. "
            "Name a coarser column."
        )


def _kinds(policies: DataFrame, settings: Settings, known_kinds: Sequence[str]) -> tuple[str, ...]:
    """The kind of each described column: a number, a date or a category."""
    others = settings.described[len(known_kinds) :]
    categorical = (*settings.categorical, *(settings.shocks_by or ()))
    return (*known_kinds, *(columns.feature_kind(policies, name, name in categorical) for name in others))


def _claim_amounts(frame: DataFrame, reviewed: Cell, claims: Reconciliation | None) -> ClaimAmounts | None:
    """The money of the claims under review. Where the rows do not tell a part, the whole table's stands in."""
    matched = claims.matched.amount if claims else None
    if not (claims and matched):
        return None
    capped = reviewed.amount if AMOUNT in frame.columns else matched
    if ABOVE_CAP in frame.columns:
        return ClaimAmounts(capped, reviewed.above_cap)
    return ClaimAmounts(capped, (claims.above_cap.amount or 0) * capped / matched)


def prepare(
    book: Book,
    settings: Settings,
    cleanup: ExitStack,
    *,
    known_kinds: Sequence[str] = (),
    needs_test_rows: bool = True,
) -> tuple[Rows, Profile]:
    """Checks, nets and splits a book's rows, and returns the usable ones with their profile.

    `known_kinds` are the kinds of a saved benchmark's features.
    """
    policies = book.frame
    kinds = _kinds(policies, settings, known_kinds)
    on_response = _stratified_on_response(policies, settings)
    claims = reconciliation_of(policies, settings)
    if claims:  # they may have been attached in a step of their own
        settings = replace(settings, nil_claims=claims.nil_claims)
    rules = [*checks.row_rules(policies, settings), *protected.probability_rules(policies, settings)]
    row_cap = settings.large_claim_cap if settings.response_family.is_amount else None
    if claims and row_cap and (claims.cap or math.inf) <= row_cap:  # each claim has been capped
        row_cap = None
    read, batch_columns = working_frame(book, settings, kinds, rules)
    frame = with_likely_sets(read, settings, row_cap, book.cuts, cleanup)
    tallied = tally(frame, settings)
    if settings.policy_id and tallied.whole.reversals:
        if tallied.whole.totals.rows > MAX_POLICY_ROWS:
            take_census(frame, settings)  # refuses a policy that is too large to net
        frame = with_likely_sets(net_reversals(read, settings), settings, row_cap, book.cuts, cleanup)
        tallied = tally(frame, settings)
    by_status, nothing = tallied.by_status, Cell(Totals())
    if max(by_status, default=USABLE) > 0:
        _refuse_broken_rows(policies, rules, tallied, settings)
    left_out = [*book.left_out, *_left_out(by_status, rules)]
    if not (usable := by_status.get(USABLE)):
        reasons = "; ".join(f"{item.rows:,} left out: {item.reason}" for item in left_out)
        raise TooFewClaimsError(
            f"The input has no usable rows ({reasons})." if reasons else "The input has no rows."
        )
    if LEVEL_GROUP in frame.columns:
        _check_level_groups(frame)
    rows, profile = place_rows(frame, batch_columns, tallied, settings, cleanup, is_a_part=bool(book.cuts))
    names_by_slot = (*settings.described, settings.time, *settings.protected_by_label.values())
    profile = replace(
        profile,
        policies=profile.policies if settings.policy_id else None,
        kinds=kinds,
        left_out=left_out,
        stratified_on_response=on_response,
        capped_rows=usable.capped_rows,
        capped_amount=usable.capped_amount,
        claim_amounts=_claim_amounts(frame, usable + by_status.get(NETTED, nothing), claims),
        least_weight=tallied.least_weight,
        netted_rows=by_status.get(NETTED, nothing).totals.rows,
        loosely_netted_rows=sum(cell.repriced for cell in by_status.values()),
        missing_responses=sum(cell.missing for status, cell in by_status.items() if status != EMPTY),
        orders={slot: columns.order(policies, name) for slot, name in enumerate(names_by_slot) if name},
        stored_as=tuple(columns.stored_as(policies, name) for name in settings.described),
        claims=claims,
        notes=claims.notes if claims else (),
        earning=book.earning,
        development=book.development,
        is_developed=bool(book.reported),
        signs={**book.signs, **(claims.signs if claims else {})},
        periods_were_numbers=bool(settings.time and columns.is_fractional(policies, settings.time)),
    )
    _check_totals(profile, settings, needs_test_rows)
    return rows, profile
