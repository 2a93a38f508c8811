"""Nets cancellations, mid-term changes and reversed claims against the other rows of their policy."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.book.checks import NEGATIVE_COUNT, NEGATIVE_EXPOSURE, NO_COVER, ZERO_SEVERITY, is_negative
from sparkcal.core.arrays import Flags, Floats, Integers, divide, sum_by
from sparkcal.core.settings import Settings
from sparkcal.reading.columns import content_hash
from sparkcal.spark import batch
from sparkcal.spark.batch import EXPOSURE, POLICY, RESPONSE, whole_policies
from sparkcal.spark.transport import join_batches

STATUS = "status"  # USABLE, EMPTY, NETTED, or the bits of the broken rules
USABLE, EMPTY, NETTED = 0, -1, -2
REPRICED = "repriced"  # a reversal that was netted against rows at another price
TERM = "term"  # what the rows of one term of a policy share
_NETTING_BITS = NEGATIVE_EXPOSURE | NEGATIVE_COUNT | NO_COVER | ZERO_SEVERITY
_ROUNDING = 1e-9
_SPREAD_ROUNDING = 0.025  # a rounded exposure and its reversal, once spread over days, no longer cancel
_REPRICED_SHARE = 0.01  # of the cancelled premium: netting that moves a policy's premium by more has repriced it


class NettedRows(NamedTuple):
    """The columns of some rows after netting."""

    response: Floats
    exposure: Floats
    status: Integers


def is_reversal(settings: Settings) -> Column:
    """True for a row of the working frame that needs netting. A recovery on a row with exposure does not."""
    needs_a_row = F.lit(not settings.response_family.is_amount) | (F.col(EXPOSURE) == 0)
    negative = is_negative(F.col(EXPOSURE)) | (is_negative(F.col(RESPONSE)) & needs_a_row)
    return negative & F.col(STATUS).between(1, _NETTING_BITS)


def _net(group: Integers, values: Floats) -> Floats:
    """Each group's total, with zero for what rounding leaves of it."""
    total = sum_by(group, values)
    return np.where(np.abs(total) > _ROUNDING * sum_by(group, np.abs(values)), total, 0.0)


def _cancel_negatives(group: Integers, values: Floats) -> Floats:
    """Within each group, takes the sum of the negative values off the positive ones, in proportion."""
    net = _net(group, values)
    positive_sum = sum_by(group, np.maximum(values, 0))
    negative_sum = sum_by(group, np.maximum(-values, 0))
    positive_kept = divide(np.maximum(net, 0), positive_sum)
    negative_kept = divide(np.maximum(-net, 0), negative_sum)
    kept = np.where(values > 0, positive_kept[group], negative_kept[group])
    return np.where(negative_sum[group] > 0, values * kept + 0.0, values)  # adding 0.0 turns -0.0 into 0.0


def _move_stranded_claims(group: Integers, response: Floats, exposure: Floats, stranded: Flags) -> Floats:
    """Moves the claims of `stranded` rows, which have lost all their exposure, to their group's longest row."""
    order = np.lexsort((-exposure, group))
    group_starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    longest = order[group_starts][group]
    destination = np.where(stranded & (exposure[longest] > 0), longest, np.arange(len(group)))
    return _net(destination, response)


def _pad(values: Floats, size: int) -> Floats:
    return np.pad(values, (0, size - len(values)))


def net_rows(
    response: Floats,
    exposure: Floats,
    reversal: Flags,
    likenesses: Sequence[Integers],
    family: str,
    slack: float = 0.0,
) -> NettedRows:
    """Nets the rows of whole policies, and returns their new response, exposure and status.

    Each of the `likenesses` numbers the rows by group, and the groups get ever wider: the first are equal rows and
    the last are policies. A policy's exposure may fall below zero by the share `slack` of what was netted, and is
    then zero. A policy that nets to less keeps its values, and gets the status of the rule that it breaks.
    """
    size = len(response)
    equal, policy = likenesses[0], likenesses[-1]
    wider_groups = likenesses[1:]
    nets_below_zero = _net(policy, exposure) < -slack * sum_by(policy, np.abs(exposure))
    fault = NEGATIVE_EXPOSURE * nets_below_zero[policy]
    if family == "poisson":
        fault |= NEGATIVE_COUNT * (_net(policy, response) < 0)[policy]

    # Equal rows with a reversal among them merge into the first of them.
    merges = (sum_by(equal, reversal.astype(float)) > 0)[equal]
    _, first_of_equals = np.unique(equal, return_index=True)
    destination = np.where(merges, first_of_equals[equal], np.arange(size))
    claims = _pad(_net(destination, response), size)
    years = _pad(_net(destination, exposure), size)

    for group in wider_groups:
        years = _cancel_negatives(group, years)
    years = np.maximum(years, 0)
    stranded = (years == 0) & (merges | (exposure != 0))
    for group in wider_groups:
        claims = _pad(_move_stranded_claims(group, claims, years, stranded), size)
        if family == "poisson":
            claims = _cancel_negatives(group, claims)

    status = np.where(years == 0, np.where(claims == 0, NETTED, NO_COVER), USABLE)
    if family == "gamma":
        status[(years > 0) & (claims == 0)] = ZERO_SEVERITY
    return NettedRows(
        response=np.where(fault, response, claims),
        exposure=np.where(fault, exposure, years),
        status=np.where(fault, fault, status),
    )


def _is_repriced(policy: Integers, price: Floats, exposure: Floats, netted_exposure: Floats) -> Flags:
    """True for a reversal whose policy's premium changed in netting, because the prices of its rows differ."""
    premium_change = sum_by(policy, price * (netted_exposure - exposure))
    cancelled_premium = -sum_by(policy, price * np.minimum(exposure, 0))
    return (exposure < 0) & (np.abs(premium_change) > _REPRICED_SHARE * cancelled_premium)[policy]


def _net_table(table: pa.Table, likenesses: list[str], family: str, slack: float) -> pa.Table:
    """Nets a table of whole policies, and drops the columns that only netting needs."""
    updated = {name: table[name].to_numpy().copy() for name in (RESPONSE, EXPOSURE, STATUS, REPRICED)}
    reversal, policy = table["reversal"].to_numpy(), table[likenesses[-1]].to_numpy()
    breaks_no_other_rule = (updated[STATUS] & ~_NETTING_BITS) == 0
    rows = np.flatnonzero(breaks_no_other_rule & np.isin(policy, policy[reversal]))
    if len(rows):
        groups = []
        for name in likenesses:
            _, group = np.unique(table[name].to_numpy()[rows], return_inverse=True)
            groups.append(group)
        response, exposure = updated[RESPONSE][rows], updated[EXPOSURE][rows]
        after = net_rows(response, exposure, reversal[rows], groups, family, slack)
        updated[RESPONSE][rows] = after.response
        updated[EXPOSURE][rows] = after.exposure
        updated[STATUS][rows] = after.status
        if batch.prediction_column(0) in table.column_names:
            price = np.nan_to_num(table[batch.prediction_column(0)].to_numpy()[rows])
            updated[REPRICED][rows] = _is_repriced(groups[-1], price, exposure, after.exposure)
    kept = [name for name in table.column_names if name not in ("reversal", *likenesses)]
    return pa.table({name: updated.get(name, table[name]) for name in kept})


def _likeness_columns(frame: DataFrame, settings: Settings) -> dict[str, Column]:
    """Hashes that put a policy's rows in ever wider groups, from equal rows to the whole policy."""
    prices = [batch.prediction_column(index) for index in range(len(settings.predictions))]
    features = [batch.feature_column(index) for index in range(len(settings.features))]
    period = batch.feature_column(settings.time_slot)
    set_and_period = [name for name in ("seen", batch.SET, period) if name in frame.columns]
    may_differ = (RESPONSE, EXPOSURE, STATUS, "uncapped", "missing", *batch.FOR_DOUBTS, *batch.MONEY)
    shared_columns = [
        [name for name in frame.columns if name not in may_differ],
        [*prices, TERM, *set_and_period],
        prices,
        [*features, TERM, *set_and_period],
        [TERM, *set_and_period],
        set_and_period,
        [],
    ]
    likenesses = {}
    for number, names in enumerate(shared_columns):
        likenesses[f"like{number}"] = content_hash([F.col(name) for name in (POLICY, *names)])
    return likenesses


def net_reversals(frame: DataFrame, settings: Settings) -> DataFrame:
    """The working frame with its reversals netted. Each nets first against the rows that are most like it."""
    likenesses = _likeness_columns(frame, settings)
    names = list(likenesses)
    equal, policy = names[0], names[-1]
    slack = _SPREAD_ROUNDING if settings.cover_start else 0.0
    family = settings.family
    if family == "gamma" and settings.counts_nil_claims:
        family = "tweedie"  # which nets alike, but allows an amount of zero

    def net_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in whole_policies(join_batches(batches), policy):
            yield from _net_table(table, names, family, slack).to_batches()

    marked = frame.withColumns(likenesses | {"reversal": F.coalesce(is_reversal(settings), F.lit(False))})
    ordered = marked.repartition(policy).sortWithinPartitions(policy, equal, EXPOSURE, RESPONSE)
    return ordered.mapInArrow(net_partition, frame.schema)
