"""The sign-off: limits on the worst error among all groups of one or two conditions.

The upper limit fails only if it fails for the one truly worst group, so it needs no correction for their number.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sparkcal.core.arrays import Floats, Integers, Summed, distinct, pair_sums, sums_by
from sparkcal.core.settings import TEST
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.ratios import Ratios
from sparkcal.findings.sign_off.groups import SignOffGroups

SHARES = (0.01, 0.05, 0.2, 1.0)  # of the expected claims; each limit covers the groups of at least one such size
POOLED_LEVELS, FREE_LEVELS = "pooled_levels", "free_levels"
_MOST_ABSORBED = 0.1  # the share of a fault that the levels of `rebase_by` may hide before no limit can be signed
_NO_ERROR = 1e-5  # a smaller one is rounding
_NEARLY_ONE = 1 - 1e-9
CellSums = tuple[Floats, ...]  # for each table of groups: by cell, the columns of `_terms`


@dataclass(frozen=True)
class Limit(Row):
    """The limits on the worst error among the groups that hold at least `share` of the expected claims."""

    table = "sign_off"
    share: float
    error_lower: float
    error_upper: float
    rule: str  # of the group that sets the upper limit
    rule_lower: str | None  # of the group that sets the lower limit
    groups: int
    barred_by: str | None = None  # POOLED_LEVELS or FREE_LEVELS, if the upper limit cannot be signed on


@dataclass(frozen=True)
class RepairedLimit(Limit):
    """The same limits for the repaired prices, on the test rows."""

    table = "repaired_sign_off"


@dataclass(frozen=True)
class SignOffFields(Row):
    """The columns of which every pair was checked."""

    sign_off_paired: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Limits:
    """All the figures of a model's sign-off."""

    fields: SignOffFields
    limits: list[Limit]
    repaired_limits: list[Limit]


@dataclass(frozen=True)
class SignOffSums(Summed):
    """The sums of the model's prices on the judged rows, and of the repaired prices on the test rows."""

    given: CellSums
    repaired: CellSums | None


@dataclass(frozen=True)
class GroupTotals:
    """The `_terms`, summed by group. The first axis runs over the terms, and any second one over the groups."""

    terms: Floats

    @classmethod
    def of_book(cls, tables: CellSums) -> "GroupTotals":
        """Sums all the cells of one table, since each table covers the whole book."""
        return cls(tables[0].sum(axis=0))

    def take(self, groups: Integers) -> "GroupTotals":
        return GroupTotals(self.terms[:, groups])

    @property
    def actual(self) -> Floats:
        return self.terms[0]

    @property
    def expected(self) -> Floats:
        return self.terms[1]

    @property
    def squares(self) -> Floats:
        return self.terms[2]

    @property
    def model_variance(self) -> Floats:
        return self.terms[3]

    @property
    def optional_terms(self) -> list[Floats]:
        """The exposure to shocks, and then the error in the shares reported. Each is there only if it applies."""
        return list(self.terms[4:-1])

    @property
    def tags(self) -> Floats:
        """Groups that hold the same rows have the same tag."""
        return self.terms[-1]


def _terms(rows: JudgedRows, price: Floats) -> Floats:
    """Returns what each row adds to a group's sums, in the order that `GroupTotals` reads.

    For rows that share a policy or a shock, the terms bound their covariance.
    """
    batch = rows.batch
    expected = batch.exposure * price
    squares = rows.times_policy(batch.response - expected)
    terms = [batch.response, expected, squares, batch.exposure * rows.family.variance(price)]
    if rows.cell_expected is not None:
        terms.append(expected * rows.cell_expected)
    if rows.pattern_error is not None:
        terms.append(rows.pattern_error * expected / rows.expected)
    tags = batch.policy & 0xFFFFFFFF  # whole numbers add up exactly, so they tell which groups hold the same rows
    return np.column_stack([*terms, tags])


def _cell_sums(checked_groups: SignOffGroups, codes: list[Integers], terms: Floats) -> CellSums:
    """Sums the terms in the cells of each table: first the pairs of columns, then the single columns."""
    sizes = [binning.size for binning in checked_groups.binnings]
    grids = pair_sums(
        [codes[column] for column in checked_groups.paired],
        [sizes[column] for column in checked_groups.paired],
        terms,
    )
    unpaired = (sums_by(codes[column], terms, sizes[column]) for (column,) in checked_groups.tables[len(grids) :])
    return (*(grid.reshape(-1, terms.shape[1]) for grid in grids), *unpaired)


def _largest_errors(ratios: Ratios, tail: float) -> Floats:
    """Returns the most by which each group can be off, in either direction."""
    lower, upper = ratios.approximate_limits(tail)
    below_zero = -np.minimum(ratios.ratio, 0)
    return np.maximum(upper - 1, 1 - lower + below_zero)


def _least_errors(ratios: Ratios, tail: float) -> Floats:
    """Returns the least by which each group is off."""
    lower, upper = ratios.approximate_limits(tail)
    return np.maximum(np.maximum(lower - 1, 1 - upper), 0)


def _worst(errors: Floats) -> float:
    return float(errors.max()) if errors.max() > _NO_ERROR else 0.0


def _variances(totals: GroupTotals, model: Findings) -> Floats:
    """Stacks the observed variance and the model's, each with what shocks and the pattern of reporting add."""
    noise, optional_terms = model.of(Noise), totals.optional_terms
    shared: Floats | float = 0.0
    if model.settings.shocks_by:
        shock_exposure, *optional_terms = optional_terms
        shared = noise.shock_variance * shock_exposure
    if optional_terms:
        [pattern_error] = optional_terms
        shared = shared + pattern_error**2
    return np.array([totals.squares + shared, noise.dispersion * totals.model_variance + shared])


def _ratios(groups: GroupTotals, book: GroupTotals, model: Findings) -> Ratios:
    """Returns the groups' actual/expected. Under `rebase` it is measured against the level of the book."""
    variances = _variances(groups, model)
    if not model.settings.rebase:
        squares, model_variance = variances
        return Ratios.of(groups.actual, groups.expected, squares, model_variance)
    share = groups.expected / book.expected
    level = max(float(book.actual / book.expected), 1e-9)
    # A group's own claims move the level, which so takes up part of their variance, and all of the whole book's.
    remaining = variances * (1 - 2 * share) + _variances(book, model)[:, None] * share**2
    squares, model_variance = remaining * (share < _NEARLY_ONE)
    return Ratios.of(groups.actual, groups.expected * level, squares, model_variance)


def _absorbed_share(model: Findings) -> float:
    """Returns about the largest share of a fault that passes into the levels of `rebase_by`.

    Those levels are fitted to the claims, so they hide a part of any fault.
    """
    rebasing = model.review_plan.models[model.plan.index % len(model.settings.predictions)].rebasing
    if not (rebasing and model.settings.rebase_by):
        return 0.0
    return (rebasing.free_levels - 1) / max(model.judged.claim_rows, 1)


class _WildRows(NamedTuple):
    """The rows that were set aside for a wild price."""

    expected: float
    largest_miss: float  # the most by which they may be mispriced in all


def _wild_rows(model: Findings, first_set: int) -> _WildRows:
    """Sums the rows with a wild price. A twin's own prices are not known for them, so its model's are taken."""
    wild = [row for row in model.profile.wild if row.set >= first_set]
    if not wild:
        return _WildRows(0.0, 0.0)
    index, noise = model.plan.index % len(model.settings.predictions), model.of(Noise)
    rebasing = model.review_plan.models[index].rebasing
    actual = np.array([row.response for row in wild])
    expected = np.array([row.exposure * row.prices[index] for row in wild]) * (rebasing.overall if rebasing else 1)
    unit = noise.variance_per_claim(model.state(Noise).total)
    margin = -ndtri(noise.alpha) * math.sqrt(unit * np.maximum(actual, expected).sum())
    return _WildRows(float(expected.sum()), float(np.abs(actual - expected).sum() + margin))


@dataclass(frozen=True)
class _LargeGroups:
    """The groups of all tables that are large enough to be checked."""

    checked_groups: SignOffGroups
    totals: GroupTotals
    places: Integers  # for each group: the number of its table, and its number within that table

    @classmethod
    def of(cls, checked_groups: SignOffGroups, tables: CellSums, least_expected: float) -> "_LargeGroups":
        terms, places = [], []
        for number, (table, cells) in enumerate(zip(checked_groups.tables, tables, strict=True)):
            totals = GroupTotals(checked_groups.group_sums(table, cells))
            large = np.flatnonzero(totals.expected >= least_expected)
            terms.append(totals.take(large).terms)
            places.append(np.column_stack([np.full(len(large), number), large]))
        return cls(checked_groups, GroupTotals(np.hstack(terms)), np.vstack(places))

    def at_least(self, least_expected: float) -> "_LargeGroups":
        large = np.flatnonzero(self.totals.expected >= least_expected)
        return _LargeGroups(self.checked_groups, self.totals.take(large), self.places[large])

    def rule_of_worst(self, errors: Floats) -> str:
        table, group = self.places[np.round(errors, 9).argmax()]
        return self.checked_groups.rule(self.checked_groups.tables[table], group)


def _barred_by(checked_groups: SignOffGroups, share: float, absorbed: float) -> str | None:
    """Returns the reason why an upper limit cannot be signed on, if there is one."""
    if absorbed > _MOST_ABSORBED:
        return FREE_LEVELS
    if checked_groups.largest_pooled >= share:
        return POOLED_LEVELS
    return None


def _limits(tables: CellSums, model: Findings, row_class: type[Limit], first_set: int) -> list[Limit]:
    """Returns the limits on the worst error for each size of group."""
    checked_groups, alpha = model.plan.sign_off_groups, model.settings.alpha
    assert checked_groups
    book, wild, absorbed = GroupTotals.of_book(tables), _wild_rows(model, first_set), _absorbed_share(model)
    judged_expected = float(book.expected)
    all_expected = judged_expected + wild.expected

    def least_expected(share: float) -> float:
        """Returns the least size to check. A smaller group could reach the share together with the wild rows."""
        return max(share * all_expected - wild.expected, share * judged_expected / 5) * _NEARLY_ONE

    shares = sorted({*SHARES, model.settings.sign_off_share})
    candidates = _LargeGroups.of(checked_groups, tables, least_expected(min(shares)))
    limits = []
    for share in shares:
        groups = candidates.at_least(least_expected(share))
        distinct_groups = len(distinct(groups.totals.tags))
        ratios = _ratios(groups.totals, book, model)
        largest_errors = _largest_errors(ratios, alpha)
        least_errors = _least_errors(ratios, alpha / (2 * distinct_groups))
        least_errors[groups.totals.expected < share * judged_expected * _NEARLY_ONE] = 0
        lower = _worst(least_errors)
        upper = _worst(largest_errors) / (1 - min(absorbed, _MOST_ABSORBED))
        limits.append(
            row_class(
                share=share,
                error_lower=lower,
                error_upper=upper + wild.largest_miss / (share * all_expected),
                rule=groups.rule_of_worst(largest_errors),
                rule_lower=groups.rule_of_worst(least_errors) if lower else None,
                groups=distinct_groups,
                barred_by=_barred_by(checked_groups, share, absorbed),
            )
        )
    return limits


def may_lack_large_claims(model: Findings) -> bool:
    """Whether the claims are amounts without a cap, so that no error can be limited."""
    return model.of(Noise).is_uncapped and not model.profile.claim_cap(model.settings)


class SignOff(Measure[SignOffSums, Limits]):
    """Limits the worst error of the model's prices and of its repair's."""

    def summarise(self, rows: JudgedRows) -> SignOffSums:
        checked_groups, repair = rows.model.sign_off_groups, rows.model.repair
        assert checked_groups
        codes = checked_groups.codes(rows.batch, rows.model.as_given(rows.batch))
        given = _cell_sums(checked_groups, codes, _terms(rows, rows.prediction))
        if repair is None or repair.correction.is_flat:
            return SignOffSums(given, None)
        in_test = rows.batch.set == TEST
        test_codes = [column[in_test] for column in codes]
        return SignOffSums(
            given, _cell_sums(checked_groups, test_codes, _terms(rows.test, rows.repaired[in_test]))
        )

    def conclude(self, state: SignOffSums, model: Findings) -> Limits:
        checked_groups = model.plan.sign_off_groups
        if may_lack_large_claims(model) or not checked_groups:
            return Limits(SignOffFields(), [], [])
        return Limits(
            SignOffFields(tuple(checked_groups.names[column] for column in checked_groups.paired)),
            _limits(state.given, model, Limit, model.first_set),
            _limits(state.repaired, model, RepairedLimit, TEST) if state.repaired else [],
        )

    def rows(self, figures: Limits) -> list[Row]:
        return [figures.fields, *figures.limits, *figures.repaired_limits]
