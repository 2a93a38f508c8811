"""Nets cancellations, mid-term changes and reversed claims against the other rows of their policy."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkcal.arrays import Flags, Floats, Integers, divide, sum_by
from sparkcal.engine import batch
from sparkcal.engine.batch import EXPOSURE, POLICY, RESPONSE, whole_policies
from sparkcal.engine.transport import gathered
from sparkcal.portfolio.checks import NEGATIVE_COUNT, NEGATIVE_EXPOSURE, NO_COVER, ZERO_SEVERITY, is_negative
from sparkcal.reading.columns import content_hash
from sparkcal.settings import Settings

STATUS = "status"  # USABLE, EMPTY, NETTED, or the bits of the broken rules
USABLE, EMPTY, NETTED = 0, -1, -2
REPRICED = "repriced"  # a reversal that was netted against rows at another price
TERM = "term"
_NETTING_BITS = NEGATIVE_EXPOSURE | NEGATIVE_COUNT | NO_COVER | ZERO_SEVERITY
_ROUNDING = 1e-9
_SPREAD_ROUNDING = 0.025  # a rounded exposure and its reversal, once spread over days, no longer cancel


def is_reversal(settings: Settings) -> Column:
    """Of the working frame. A recovery on a row with exposure needs no netting."""
    needs_a_row = F.lit(not settings.response_family.is_amount) | (F.col(EXPOSURE) == 0)
    negative = is_negative(F.col(EXPOSURE)) | (is_negative(F.col(RESPONSE)) & needs_a_row)
    return negative & F.col(STATUS).between(1, _NETTING_BITS)


def _net(group: Integers, values: Floats) -> Floats:
    """Each group's total, with zero for what rounding leaves of it."""
    total = sum_by(group, values)
    return np.where(np.abs(total) > _ROUNDING * sum_by(group, np.abs(values)), total, 0.0)


def _cancelled(group: Integers, values: Floats) -> Floats:
    """Within each group, the negative values take their sum off the positive ones, in proportion."""
    net, above, below = _net(group, values), *(sum_by(group, np.maximum(side * values, 0)) for side in (1, -1))
    kept = np.where(
        values > 0, divide(np.maximum(net, 0), above)[group], divide(np.maximum(-net, 0), below)[group]
    )
    return np.where(below[group] > 0, values * kept + 0.0, values)


def _moved(group: Integers, response: Floats, exposure: Floats, stranded: Flags) -> Floats:
    """The claims of rows that have lost all their exposure go to the group's longest row."""
    order = np.lexsort((-exposure, group))
    longest = order[np.flatnonzero(np.diff(group[order], prepend=-1))][group]
    return _net(np.where(stranded & (exposure[longest] > 0), longest, np.arange(len(group))), response)


def _padded(values: Floats, size: int) -> Floats:
    return np.pad(values, (0, size - len(values)))


def net_rows(
    response: Floats,
    exposure: Floats,
    reversal: Flags,
    likenesses: Sequence[Integers],
    family: str,
    slack: float = 0.0,
) -> tuple[Floats, Floats, Integers]:
    """The new response, exposure and status of the rows of whole policies.

    `likenesses` number ever wider groups of rows, from those that are equal to those of one policy. A policy's
    exposure may fall below zero by the share `slack` of what was netted, and is then zero.
    """
    size, equal, policy = len(response), likenesses[0], likenesses[-1]
    fault = NEGATIVE_EXPOSURE * (_net(policy, exposure) < -slack * sum_by(policy, np.abs(exposure)))[policy]
    fault |= NEGATIVE_COUNT * ((_net(policy, response) < 0)[policy] & (family == "poisson"))
    merges = (sum_by(equal, reversal.astype(float)) > 0)[equal]
    home = np.where(merges, np.unique(equal, return_index=True)[1][equal], np.arange(size))
    claims, years = (_padded(_net(home, values), size) for values in (response, exposure))
    for group in likenesses[1:]:
        years = _cancelled(group, years)
    years = np.maximum(years, 0)
    stranded = (years == 0) & (merges | (exposure != 0))
    for group in likenesses[1:]:
        claims = _padded(_moved(group, claims, years, stranded), size)
        claims = _cancelled(group, claims) if family == "poisson" else claims
    status = np.where(years == 0, np.where(claims == 0, NETTED, NO_COVER), USABLE)
    status[(years > 0) & (claims == 0) & (family == "gamma")] = ZERO_SEVERITY
    return np.where(fault, response, claims), np.where(fault, exposure, years), np.where(fault, fault, status)


def _netted_table(table: pa.Table, likenesses: list[str], family: str, slack: float) -> pa.Table:
    found = {name: table[name].to_numpy().copy() for name in (RESPONSE, EXPOSURE, STATUS, REPRICED)}
    reversal, policy = table["reversal"].to_numpy(), table[likenesses[-1]].to_numpy()
    rows = np.flatnonzero((found[STATUS] & ~_NETTING_BITS == 0) & np.isin(policy, policy[reversal]))
    if len(rows):
        groups = [np.unique(table[name].to_numpy()[rows], return_inverse=True)[1] for name in likenesses]
        response, exposure = found[RESPONSE][rows], found[EXPOSURE][rows]
        netted = net_rows(response, exposure, reversal[rows], groups, family, slack)
        found[RESPONSE][rows], found[EXPOSURE][rows], found[STATUS][rows] = netted
        if batch.prediction_column(0) in table.column_names:
            price = np.nan_to_num(table[batch.prediction_column(0)].to_numpy()[rows])
            shift, cancelled = (
                sum_by(groups[-1], price * v) for v in (netted[1] - exposure, np.minimum(exposure, 0))
            )
            found[REPRICED][rows] = (exposure < 0) & (np.abs(shift) > -0.01 * cancelled)[groups[-1]]
    kept = [name for name in table.column_names if name not in ("reversal", *likenesses)]
    return pa.table({name: found.get(name, table[name]) for name in kept})


def netted(frame: DataFrame, settings: Settings) -> DataFrame:
    """A reversal nets first against the rows that are most like it."""
    prices = [batch.prediction_column(index) for index in range(len(settings.predictions))]
    features = [batch.feature_column(index) for index in range(len(settings.features))]
    side = [n for n in ("seen", batch.SET, batch.feature_column(settings.time_slot)) if n in frame.columns]
    everything = [
        name for name in frame.columns if name not in (RESPONSE, EXPOSURE, STATUS, "uncapped", "missing")
    ]
    shared = [everything, [*prices, TERM, *side], prices, [*features, TERM, *side], [TERM, *side], side, []]
    likenesses = {f"like{n}": content_hash([*map(F.col, (POLICY, *names))]) for n, names in enumerate(shared)}
    names, family, slack = list(likenesses), settings.family, _SPREAD_ROUNDING if settings.cover_start else 0.0

    def net_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in whole_policies(gathered(batches), names[-1]):
            yield from _netted_table(table, names, family, slack).to_batches()

    marked = frame.withColumns(likenesses | {"reversal": F.coalesce(is_reversal(settings), F.lit(False))})
    ordered = marked.repartition(names[-1]).sortWithinPartitions(names[-1], names[0], EXPOSURE, RESPONSE)
    return ordered.mapInArrow(net_partition, frame.schema)
