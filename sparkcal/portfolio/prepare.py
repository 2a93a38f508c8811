"""Checks a portfolio and totals it, before anything is trained."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkcal import storage
from sparkcal.arrays import total_of
from sparkcal.engine.batch import LEVEL_GROUP
from sparkcal.engine.rows import Rows
from sparkcal.errors import InputError, TooFewClaimsError
from sparkcal.names import mentions
from sparkcal.portfolio import checks, split
from sparkcal.portfolio.book import Book
from sparkcal.portfolio.census import MAX_POLICY_ROWS, take_census
from sparkcal.portfolio.netting import EMPTY, NETTED, STATUS, USABLE, netted
from sparkcal.portfolio.placing import placed
from sparkcal.portfolio.profile import EMPTY_ROWS, LeftOut, Profile, Totals
from sparkcal.portfolio.reconciliation import reconciliation_of
from sparkcal.portfolio.split_column import METADATA_KEY
from sparkcal.portfolio.tally import Cell, Tally, tally
from sparkcal.portfolio.working import with_likely_sets, working_frame
from sparkcal.reading import columns
from sparkcal.settings import TEST, Settings

_EXAMPLES = 5
_MOST_LEVEL_GROUPS = 10_000


def _left_out(by_status: dict[int, Cell], rules: list[checks.Rule]) -> list[LeftOut]:
    """A row that breaks several rules is counted under the first."""
    by_reason = total_of(
        {EMPTY_ROWS if bits == EMPTY else str(rules[(bits & -bits).bit_length() - 1]): cell}
        for bits, cell in by_status.items()
        if bits not in (USABLE, NETTED)
    )
    return [
        LeftOut(reason, cell.totals.rows, cell.totals.response + cell.capped_amount, cell.totals.exposure)
        for reason, cell in (by_reason or {}).items()
    ]


def _refuse_broken_rows(policies: DataFrame, rules: list[checks.Rule], found: Tally, settings: Settings) -> None:
    """A prediction on the wrong scale is refused even under `drop_invalid`."""
    failures: list[tuple[checks.Rule, int, str | None]] = []
    by_status = found.by_status
    size = sum(cell.totals.rows for status, cell in by_status.items() if status != EMPTY)
    for position, rule in enumerate(rules):
        failed = [status for status in by_status if status > 0 and status >> position & 1]
        count = sum(by_status[status].totals.rows for status in failed)
        is_suspect = 2 * count > size and rule.column in settings.rate_columns
        scale = checks.likely_scale(policies, rule.column, settings) if is_suspect else None
        if failed and (scale or not settings.drop_invalid):
            rows = policies.where(~checks.is_empty(policies, settings))
            if known := [found.examples[s] for s in failed if settings.policy_id and s in found.examples]:
                rows = rows.where(split.policy_hash(policies, settings) == min(known))
            shown = checks.example(rows, rule, settings.policy_columns) if len(failures) < _EXAMPLES else None
            failures.append((replace(rule, hint=scale or rule.hint), count, shown))
    if failures:
        raise checks.refusal(failures, size)


def _stratified_on_response(policies: DataFrame, settings: Settings) -> bool:
    strata = " ".join(settings.stratify)
    if settings.split and (recipe := columns.field(policies, settings.split).metadata.get(METADATA_KEY)):
        storage.check_version(recipe.get("format_version"), split.FORMAT_VERSION, "The split column")
        strata = recipe["stratify"]
    return mentions(strata, settings.response)


def _check_roles(policies: DataFrame, settings: Settings) -> None:
    """Settings compare names as typed; here they are compared as the columns they lead to."""
    response = columns.field(policies, settings.response).name
    for name in (*settings.features, *settings.predictions, settings.benchmark):
        if name and columns.field(policies, name).name == response:
            raise InputError(f"The response {response!r} cannot also be a feature, prediction or benchmark.")


def _check_totals(profile: Profile, settings: Settings, needs_test_rows: bool) -> None:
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


def prepare(
    book: Book,
    settings: Settings,
    cleanup: ExitStack,
    *,
    known_kinds: Sequence[str] = (),
    needs_test_rows: bool = True,
) -> tuple[Rows, Profile]:
    """`known_kinds` are those of a saved benchmark's features."""
    policies = book.frame
    _check_roles(policies, settings)
    rest = settings.described[len(known_kinds) :]
    codes = (*settings.categorical, *(settings.shocks_by or ()))
    kinds = (*known_kinds, *(columns.feature_kind(policies, name, name in codes) for name in rest))
    on_response = _stratified_on_response(policies, settings)
    rules = checks.row_rules(policies, settings)
    claims = reconciliation_of(policies, settings)
    row_cap = settings.large_claim_cap if settings.response_family.is_amount else None
    if claims and row_cap and (claims["cap"] or math.inf) <= row_cap:  # each claim has been capped
        row_cap = None
    read, batch_columns = working_frame(book, settings, kinds, rules)
    found = tally(frame := with_likely_sets(read, settings, row_cap, book.cuts, cleanup), settings)
    if settings.policy_id and found.whole.reversals:
        if found.whole.totals.rows > MAX_POLICY_ROWS:
            take_census(frame, settings)  # refuses a policy that is too large to net
        found = tally(
            frame := with_likely_sets(netted(read, settings), settings, row_cap, book.cuts, cleanup), settings
        )
    by_status, nothing = found.by_status, Cell(Totals())
    if max(by_status, default=USABLE) > 0:
        _refuse_broken_rows(policies, rules, found, settings)
    left_out = [*book.left_out, *_left_out(by_status, rules)]
    if not (usable := by_status.get(USABLE)):
        reasons = "; ".join(f"{item.rows:,} left out: {item.reason}" for item in left_out)
        raise TooFewClaimsError(
            f"The input has no usable rows ({reasons})." if reasons else "The input has no rows."
        )
    if LEVEL_GROUP in frame.columns:
        groups = frame.where(F.col(STATUS) == USABLE).select(LEVEL_GROUP).distinct()
        if groups.limit(_MOST_LEVEL_GROUPS + 1).count() > _MOST_LEVEL_GROUPS:
            raise InputError(
                f"rebase_by, or shocks_by with the periods, may make at most {_MOST_LEVEL_GROUPS:,} groups. "
                "Name a coarser column."
            )
    rows, profile = placed(frame, batch_columns, found, settings, cleanup, is_a_part=bool(book.cuts))
    profile = replace(
        profile,
        policies=profile.policies if settings.policy_id else None,
        kinds=kinds,
        left_out=left_out,
        stratified_on_response=on_response,
        capped_rows=usable.capped_rows,
        capped_amount=usable.capped_amount,
        least_weight=found.least_weight,
        netted_rows=by_status.get(NETTED, nothing).totals.rows,
        loosely_netted_rows=sum(cell.repriced for cell in by_status.values()),
        missing_responses=sum(cell.missing for status, cell in by_status.items() if status != EMPTY),
        orders={
            n: columns.order(policies, name) for n, name in enumerate((*settings.described, settings.time)) if name
        },
        stored_as=tuple(columns.stored_as(policies, name) for name in settings.described),
        claims=claims,
        notes=tuple(claims["notes"]) if claims else (),
        earning=book.earning,
        development=book.development,
        is_developed=bool(book.reported),
        signs=book.signs | (claims["signs"] if claims else {}),
        periods_were_numbers=bool(settings.time and columns.is_fractional(policies, settings.time)),
    )
    _check_totals(profile, settings, needs_test_rows)
    return rows, profile
