"""Limits on the worst error among all groups of one or two conditions, and the signature that follows.

The upper limit fails only if it fails for the one truly worst group, so it pays nothing for their number.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import ndtri

from sparkcal.arrays import Floats, Integers, distinct, sums_by
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.ratios import Ratios
from sparkcal.measures.shocks import Lasting
from sparkcal.search.groups import GroupFamily, conditions_of
from sparkcal.settings import TEST

SHARES = (0.01, 0.05, 0.2, 1.0)
CellSums = tuple[Floats, ...]  # for each table of the family: by cell, the columns of `_terms`


@dataclass(frozen=True)
class Limit(Row):
    table = "sign_off"
    share: float
    error_lower: float
    error_upper: float
    rule: str  # of the group that sets the upper limit
    rule_lower: str | None
    groups: int


@dataclass(frozen=True)
class RepairedLimit(Limit):
    table = "repaired_sign_off"


@dataclass(frozen=True)
class SignOffFields(Row):
    """Of the groups that hold `sign_off_share`."""

    signed_off: bool | None = None
    worst_error_lower: float | None = None
    worst_error_upper: float | None = None
    sign_off_data_factor: float | None = None  # about how many times these claims would settle it
    repair_signed_off: bool | None = None
    sign_off_paired: list[str] | None = None


@dataclass(frozen=True)
class Signature:
    fields: SignOffFields
    limits: list[Limit]
    repaired_limits: list[Limit]


def _terms(rows: JudgedRows, price: Floats) -> Floats:
    """Each row's part in a group's sums. For rows of one policy, or of one shock, that bounds their covariance."""
    batch, index, rebasing = rows.batch, rows.shared.policy_index, rows.model.rebasing
    expected = batch.exposure * price
    residual, shared = batch.response - expected, []
    of_policy = residual if index is None else rows.shared.by_policy(residual)[index]
    if rebasing and rebasing.cells:
        shared.append(
            expected * (rebasing.sums["judged_expected"] * rebasing.freed(rows.plan.settings))[batch.level_group]
        )
    if rows.pattern_error is not None:
        shared.append(rows.pattern_error * expected / rows.expected)
    variances = residual * of_policy, batch.exposure * rows.family.variance(price)
    tags = batch.policy & 0xFFFFFFFF  # whole numbers add up exactly, so they tell which groups hold the same rows
    return np.column_stack([batch.response, expected, *variances, *shared, tags])


def _cell_sums(family: GroupFamily, codes: list[Integers], terms: Floats) -> CellSums:
    def summed(first: int, second: int | None = None) -> Floats:
        size = 1 if second is None else family.binnings[second].size
        cell = codes[first] if second is None else codes[first] * size + codes[second]
        return sums_by(cell, terms, family.binnings[first].size * size)

    return tuple(summed(*table) for table in family.tables)


def _group_sums(family: GroupFamily, table: tuple[int, ...], cells: Floats) -> Floats:
    """One row for each term, and one column for each group."""
    first, *second = (conditions_of(family.binnings[at]).astype(float) for at in table)
    sums = first @ cells.T.reshape(cells.shape[1], first.shape[1], -1)
    return reduce(lambda left, right: left @ right.T, second, sums).reshape(cells.shape[1], -1)


def _worst_errors(ratios: Ratios, upper_tail: float, lower_tail: float) -> tuple[Floats, Floats]:
    """The most and the least by which each group can be off, from Byar's form of the Poisson limits."""

    def limit(count: Floats, z: float) -> Floats:
        root = 1 - 1 / (9 * count + 1e-9) + z / (3 * np.sqrt(count + 1e-9))
        return count * np.maximum(root, 0) ** 3 * ratios.unit / ratios.expected

    count, wide, narrow = np.maximum(ratios.actual, 0) / ratios.unit, -ndtri(lower_tail), -ndtri(upper_tail)
    below_zero = -np.minimum(ratios.ratio, 0)
    most = np.maximum(limit(count + 1, narrow) - 1, 1 - limit(count, -narrow) + below_zero)
    return most, np.maximum(np.maximum(limit(count, -wide) - 1, 1 - limit(count + 1, wide)), 0)


def _ratios(sums: Floats, whole: Floats, model: Findings) -> Ratios:
    spread, weather = model.of(Noise), model.of(Lasting)

    def variances(own: Floats) -> Floats:
        shared = weather.variance * own[4] if weather else 0.0
        shared += own[-2] ** 2 if len(own) > 5 + bool(weather) else 0.0
        return np.array([own[2] + shared, spread.dispersion * own[3] + shared])

    if not model.settings.rebase:
        return Ratios.of(sums[0], sums[1], *variances(sums))
    share, level = sums[1] / whole[1], max(whole[0] / whole[1], 1e-9)
    left = variances(sums) * (1 - 2 * share) + variances(whole)[:, None] * share**2  # the level takes the rest
    return Ratios.of(sums[0], sums[1] * level, *(left * (share < 1 - 1e-9)))


def _limits(state: CellSums, model: Findings, kind: type[Limit]) -> list[Limit]:
    family, settings, whole = model.plan.family, model.settings, state[0].sum(axis=0)
    assert family
    shares, found, places = sorted({*SHARES, settings.sign_off_share}), [], []
    for number, (table, cells) in enumerate(zip(family.tables, state, strict=True)):
        sums = _group_sums(family, table, cells)
        large = np.flatnonzero(sums[1] >= shares[0] * whole[1] * (1 - 1e-9))
        found.append(sums[:, large])
        places.append(np.column_stack([np.full(len(large), number), large]))
    sums, place, limits = np.hstack(found), np.vstack(places), []

    def rule(errors: Floats, among: Integers) -> str:
        table, group = place[among[np.round(errors, 9).argmax()]]
        return family.rule(family.tables[table], group)

    for share in shares:
        among = np.flatnonzero(sums[1] >= share * whole[1] * (1 - 1e-9))
        groups = len(distinct(sums[-1, among]))
        most, least = _worst_errors(
            _ratios(sums[:, among], whole, model), settings.alpha, settings.alpha / (2 * groups)
        )
        lower, upper = (float(own.max()) * bool(own.max() > 1e-5) for own in (least, most))
        limits.append(kind(share, lower, upper, rule(most, among), rule(least, among) if lower else None, groups))
    return limits


def _answer(limit: Limit | None, acceptable: float | None) -> bool | None:
    if limit is None or acceptable is None or limit.error_lower <= acceptable < limit.error_upper:
        return None
    return limit.error_upper <= acceptable


def may_lack_large_claims(model: Findings) -> bool:
    return model.of(Noise).is_uncapped and not model.profile.claim_cap(model.settings)


class SignOff(Measure[tuple[CellSums, CellSums | None], Signature]):
    def summarise(self, rows: JudgedRows) -> tuple[CellSums, CellSums | None]:
        """Of the prices on the judged rows, and of the repaired prices on the test rows."""
        family, repair, rebasing = rows.model.family, rows.model.repair, rows.model.rebasing
        assert family
        codes = family.codes(
            rows.batch, rebasing.as_given(rows.prediction, rows.batch) if rebasing else rows.prediction
        )
        own, in_test = _cell_sums(family, codes, _terms(rows, rows.as_priced)), rows.batch.set == TEST
        if repair is None or repair.correction.is_flat:
            return own, None
        return own, _cell_sums(
            family, [column[in_test] for column in codes], _terms(rows.test, rows.repaired[in_test])
        )

    def conclude(self, state: tuple[CellSums, CellSums | None], model: Findings) -> Signature:
        if may_lack_large_claims(model) or not (family := model.plan.family):
            return Signature(SignOffFields(), [], [])
        limits, repaired = (
            _limits(state[0], model, Limit),
            _limits(state[1], model, RepairedLimit) if state[1] else [],
        )
        share, acceptable = model.settings.sign_off_share, model.settings.acceptable_error
        own, *of_repair = (limit for limit in (*limits, *repaired) if limit.share == share)
        factor = None
        if acceptable and _answer(own, acceptable) is None:
            factor = math.pow((own.error_upper - own.error_lower) / max(acceptable - own.error_lower, 1e-6), 2)
        answers = [_answer(limit, acceptable) for limit in (own, next(iter(of_repair), None))]
        paired = [family.names[at] for at in family.paired]
        return Signature(
            SignOffFields(answers[0], own.error_lower, own.error_upper, factor, answers[1], paired),
            limits,
            repaired,
        )

    def rows(self, figures: Signature) -> list[Row]:
        return [figures.fields, *figures.limits, *figures.repaired_limits]
