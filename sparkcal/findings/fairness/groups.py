"""What each protected group pays and claims, against the book and at equal prices."""

from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Summed, divide
from sparkcal.findings.fairness.attributes import Attribute, ProbableAttribute
from sparkcal.findings.fairness.contrasts import GroupSums
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise, RebasedNoise


@dataclass(frozen=True)
class GroupFairness(Row):
    """One protected group's prices and claims, as ratios to those of the book.

    The limits hold for all groups of all attributes together.
    """

    table = "fairness"
    attribute: str
    group: str
    exposure_share: float
    price_ratio: float
    claims_ratio: float | None
    actual_to_expected: float | None
    actual_to_expected_lower: float | None
    actual_to_expected_upper: float | None
    at_equal_price: float | None
    at_equal_price_lower: float | None
    at_equal_price_upper: float | None
    gap_is_real: bool  # the limits of actual/expected exclude 1
    # Second estimates, from a regression on the membership, where that is a probability
    actual_to_expected_linear: float | None
    at_equal_price_linear: float | None
    # Filled in for the base that the decision gives the repair
    repaired_price_ratio: float | None = None
    repaired_actual_to_expected: float | None = None


@dataclass(frozen=True)
class _RepairedExpected(Summed):
    """The expected claims after the repair."""

    by_group: Floats
    book: float


@dataclass(frozen=True)
class AttributeSums(Summed):
    """The sums of one protected attribute."""

    by_price: GroupSums
    by_cell: Floats | None  # under shocks: the expected claims of each group in each cell
    repaired: dict[float, _RepairedExpected]  # by the repair's base

    @property
    def is_present(self) -> Flags:
        """Whether each group has any rows."""
        return self.by_price.groups.rows.sum(axis=1) > 0


@dataclass(frozen=True)
class FairnessFigures:
    """The rows of the fairness table, without the repair and with it."""

    groups: list[GroupFairness]
    repaired: dict[float, list[GroupFairness]]  # the same rows, for each base of the repair


def _sum_attribute(attribute: Attribute, rows: JudgedRows) -> AttributeSums:
    batch, plan = rows.batch, rows.model
    assert plan.price_bins
    by_price = GroupSums.of(attribute, rows, plan.price_bins.number_codes(rows.price_key), plan.price_bins.size)
    by_cell = None
    if plan.rebasing and plan.rebasing.cells:
        cells = len(plan.rebasing.factors)
        by_cell = attribute.sums(batch, rows.expected[:, None], batch.level_group, cells).squeeze(axis=-1)
    repaired = {}
    if plan.repair:
        for base in plan.repair.premiums:
            expected = batch.exposure * rows.repaired_as_given(base)
            repaired[base] = _RepairedExpected(attribute.totals(batch, expected[:, None]).ravel(), expected.sum())
    return AttributeSums(by_price, by_cell, repaired)


def _shock_exposure(by_cell: Floats | None) -> Floats | float:
    """Returns what shocks of variance one would add to the variance of each group's claims against the book.

    A shock moves a group against the book only as far as the group is crowded into some cells.
    """
    if by_cell is None:
        return 0.0
    if_spread_evenly = np.outer(by_cell.sum(axis=1), by_cell.sum(axis=0)) / by_cell.sum()
    return ((by_cell - if_spread_evenly) ** 2).sum(axis=1)


@dataclass(frozen=True)
class _Estimates:
    """Each group's actual/expected against the other rows, estimated in two ways."""

    weighted: Floats  # each row counts by its probability of membership
    linear: Floats  # from a regression on that probability; NaN where the groups are known
    lower: Floats  # the limits cover both estimates
    upper: Floats
    is_off: Flags

    @classmethod
    def of(
        cls, attribute: Attribute, sums: GroupSums, by_cell: Floats | None, model: Findings, alpha: float
    ) -> "_Estimates":
        noise = replace(model.of(RebasedNoise), shock_variance=model.of(Noise).shock_variance)
        ratios = sums.against_the_others(noise, _shock_exposure(by_cell))
        lower, upper = ratios.interval(alpha)
        is_off = (lower > 1) | (upper < 1)
        if not isinstance(attribute, ProbableAttribute):
            return cls(ratios.ratio, np.full(len(lower), np.nan), lower, upper, is_off)

        def linear(weighted: Floats) -> Floats:
            return np.maximum(1 + sums.linear_stretch * (weighted - 1), 0)

        lower, upper = np.minimum(lower, linear(lower)), np.maximum(upper, linear(upper))
        return cls(ratios.ratio, linear(ratios.ratio), lower, upper, is_off)


def _group_rows(
    attribute: Attribute, sums: AttributeSums, model: Findings, alpha: float
) -> dict[int, GroupFairness]:
    """Returns the row of each group that is present, by the group's number."""
    whole = sums.by_price.in_one_band
    overall = _Estimates.of(attribute, whole, sums.by_cell, model, alpha)
    at_equal_price = _Estimates.of(attribute, sums.by_price, sums.by_cell, model, alpha)
    groups, book = whole.groups, whole.book
    share = groups.exposure / book.exposure
    price_ratio = divide(groups.expected / book.expected, share, np.nan).ravel()
    claims_ratio = divide(divide(groups.actual, book.actual, np.nan), share, np.nan).ravel()
    return {
        group: GroupFairness(
            attribute=attribute.name,
            group=attribute.groups[group],
            exposure_share=(groups.earned / book.earned).ravel()[group],
            price_ratio=price_ratio[group],
            claims_ratio=claims_ratio[group],
            actual_to_expected=overall.weighted[group],
            actual_to_expected_lower=overall.lower[group],
            actual_to_expected_upper=overall.upper[group],
            at_equal_price=at_equal_price.weighted[group],
            at_equal_price_lower=at_equal_price.lower[group],
            at_equal_price_upper=at_equal_price.upper[group],
            gap_is_real=bool(overall.is_off[group]),
            actual_to_expected_linear=overall.linear[group],
            at_equal_price_linear=at_equal_price.linear[group],
        )
        for group in attribute.shown_order
        if sums.is_present[group]
    }


def _with_repair(row: GroupFairness, group: int, sums: AttributeSums, base: float) -> GroupFairness:
    """Adds to a group's row its price and its actual/expected after the repair with this base."""
    whole, repaired = sums.by_price.in_one_band, sums.repaired[base]
    share = (whole.groups.exposure / whole.book.exposure).ravel()[group]
    price_ratio = repaired.by_group[group] / repaired.book / share
    actual_to_expected = (row.claims_ratio or 0) / price_ratio
    return replace(row, repaired_price_ratio=price_ratio, repaired_actual_to_expected=actual_to_expected)


class Fairness(Measure[tuple[AttributeSums, ...], FairnessFigures]):
    """Builds the fairness table. All groups of all attributes share alpha."""

    def summarise(self, rows: JudgedRows) -> tuple[AttributeSums, ...]:
        return tuple(_sum_attribute(attribute, rows) for attribute in rows.model.shown_attributes)

    def conclude(self, state: tuple[AttributeSums, ...], model: Findings) -> FairnessFigures:
        present_groups = sum(int(sums.is_present.sum()) for sums in state)
        alpha = model.settings.alpha / max(present_groups, 1)
        groups: list[GroupFairness] = []
        repaired: dict[float, list[GroupFairness]] = {}
        for attribute, sums in zip(model.plan.shown_attributes, state, strict=True):
            by_group = _group_rows(attribute, sums, model, alpha)
            groups += by_group.values()
            for base in sums.repaired:
                with_repair = (_with_repair(row, group, sums, base) for group, row in by_group.items())
                repaired.setdefault(base, []).extend(with_repair)
        return FairnessFigures(groups, repaired)

    def rows(self, figures: FairnessFigures) -> list[Row]:
        return [*figures.groups]
