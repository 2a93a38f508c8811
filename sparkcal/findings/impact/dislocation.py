"""Who pays more and who pays less under other prices, and whether the claims bear that out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkcal.core.arrays import Flags, Floats, Integers, Summed, divide, sum_by, sums_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition, Segment
from sparkcal.core.settings import TEST
from sparkcal.findings.impact.bands import BANDS, EDGES, LOWER_ENDS, UPPER_ENDS, band_of
from sparkcal.findings.impact.movers import Mover
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.plan import Proposal
from sparkcal.findings.measuring.states import Groups

GIVEN, REPAIRED = "given", "repaired"
_LARGE_CHANGE = 0.1
# For each band: 0 if it is a large fall, 2 if it is a large rise, and otherwise 1.
_FALLS_REST_RISES = np.searchsorted([-_LARGE_CHANGE, _LARGE_CHANGE], [*EDGES, np.inf])


@dataclass(frozen=True)
class ImpactBand(Row):
    """The rows whose price changes by an amount between two edges."""

    table = "impact"
    prices: str  # GIVEN or REPAIRED
    change_from: float | None
    change_to: float | None
    rows: int
    exposure: float
    current: float
    proposed: float  # scaled to the current total
    actual: float  # of the rows that can judge the proposal
    expected: float  # of those, at the current prices with their level set right
    actual_to_expected: float | None
    actual_to_expected_lower: float | None
    actual_to_expected_upper: float | None
    scale: float  # what the proposed prices were multiplied by


@dataclass(frozen=True)
class LargeChange(Row):
    """All the rises of over 10% together, or all such falls."""

    table = "large_changes"
    prices: str
    exposure_share: float
    change: float
    actual_to_expected: float | None
    actual_to_expected_lower: float | None
    actual_to_expected_upper: float | None


@dataclass(frozen=True)
class ImpactMover(Row):
    """A segment whose price changes much."""

    table = "impact_movers"
    prices: str
    rule: str
    exposure_share: float
    change: float


class _Premiums(NamedTuple):
    """The totals of some rows, whether or not they can judge the proposal."""

    rows: float
    exposure: float
    current: float
    proposed: float


class _Claims(NamedTuple):
    """Actual/expected of the rows of one band, at the current prices with their level set right."""

    actual: float
    expected: float
    ratio: float
    lower: float
    upper: float


@dataclass(frozen=True)
class ImpactSums(Summed):
    """The sums of one proposal. `by_band` and `by_mover` have the fields of `_Premiums` as their columns."""

    by_band: Floats
    by_mover: Floats
    claims: Groups | None  # by band, of the rows that can judge the proposal
    currently_expected: Floats | None  # of those rows

    def in_bands(self, new_band: Integers) -> "ImpactSums":
        """Adds the bands up into wider ones, given the new band of each."""
        size = int(new_band.max()) + 1
        by_band = sums_by(new_band, self.by_band, size)
        if self.claims is None or self.currently_expected is None:
            return replace(self, by_band=by_band)
        claims = Groups(*(sum_by(new_band, sums) for sums in vars(self.claims).values()))
        return ImpactSums(by_band, self.by_mover, claims, sum_by(new_band, self.currently_expected))


@dataclass(frozen=True)
class Impacts:
    """The rows of the impact tables, for the model's own prices and for its repair."""

    given: list[Row]
    repaired: dict[float, list[Row]]  # by the repair's base


def _is_accepted(condition: Condition, binning: Binning, values: pa.ChunkedArray) -> Flags:
    return condition.accepts[binning.codes(values)]


def _is_inside(mover: Mover, rows: JudgedRows) -> Flags:
    inside = np.ones(len(rows.batch), bool)
    for condition in mover:
        binning = rows.plan.mover_binnings[condition.feature]
        inside &= rows.batch.per_value(condition.feature, partial(_is_accepted, condition, binning))
    return inside


def _sum_proposal(rows: JudgedRows, proposal: Proposal) -> ImpactSums:
    """Sums the premiums of all rows, and the claims of the rows that the proposal has not seen."""
    batch = rows.batch
    if proposal.base is None:
        proposed = rows.model.as_given(batch)
        first_set = rows.plan.settings.first_judged_set(rows.model.index)
    else:
        proposed = rows.repaired_as_given(proposal.base)
        first_set = TEST
    current = rows.plan.current_prices(batch)
    band = band_of(proposal.scale * proposed / current)
    terms = np.column_stack([np.ones(len(batch)), batch.earned, batch.earned * current, batch.earned * proposed])
    by_band = sums_by(band, terms, BANDS)
    by_mover = np.array([_is_inside(mover, rows) @ terms for mover in proposal.movers])

    can_judge = batch.set >= first_set
    if not can_judge.any():
        return ImpactSums(by_band, by_mover, None, None)
    if can_judge.all():
        judged = rows
    elif first_set == TEST:
        judged = rows.test  # which all of a repair's proposals share
    else:
        judged = JudgedRows(rows.shared.where(can_judge), rows.model)
    currently_expected = sum_by(band[can_judge], (batch.exposure * current)[can_judge], BANDS)
    return ImpactSums(by_band, by_mover, judged.rebased.groups(band[can_judge], BANDS), currently_expected)


def _claims_by_band(sums: ImpactSums, model: Findings) -> list[_Claims]:
    """Returns actual/expected in each band. The model's own residuals tell how much the claims vary."""
    if sums.claims is None or sums.currently_expected is None or sums.claims.actual.sum() <= 0:
        return [_Claims(0.0, 0.0, np.nan, np.nan, np.nan) for _ in sums.by_band]
    level = sums.claims.actual.sum() / sums.currently_expected.sum()
    ratios = replace(model.of(RebasedNoise).ratios(sums.claims), expected=sums.currently_expected * level)
    lower, upper = ratios.interval(model.settings.alpha)
    return list(map(_Claims, ratios.actual, ratios.expected, ratios.ratio, lower, upper))


@dataclass(frozen=True)
class _ImpactTables:
    """Builds the rows of the three impact tables for one proposal."""

    sums: ImpactSums
    proposal: Proposal
    model: Findings

    @property
    def prices(self) -> str:
        return GIVEN if self.proposal.base is None else REPAIRED

    @property
    def book(self) -> _Premiums:
        return _Premiums(*self.sums.by_band.sum(axis=0))

    @property
    def scale(self) -> float:
        """The factor that brings the proposed total to the current one."""
        return self.book.current / self.book.proposed

    def bands(self) -> Iterator[ImpactBand]:
        claims_by_band = _claims_by_band(self.sums, self.model)
        bands = zip(LOWER_ENDS, UPPER_ENDS, self.sums.by_band, claims_by_band, strict=True)
        for change_from, change_to, totals, claims in bands:
            premiums = _Premiums(*totals)
            yield ImpactBand(
                prices=self.prices,
                change_from=change_from,
                change_to=change_to,
                rows=round(premiums.rows),
                exposure=premiums.exposure,
                current=premiums.current,
                proposed=self.scale * premiums.proposed,
                actual=claims.actual,
                expected=claims.expected,
                actual_to_expected=claims.ratio,
                actual_to_expected_lower=claims.lower,
                actual_to_expected_upper=claims.upper,
                scale=self.scale,
            )

    def large_changes(self) -> Iterator[LargeChange]:
        sides = self.sums.in_bands(_FALLS_REST_RISES)
        falls, _, rises = zip(sides.by_band, _claims_by_band(sides, self.model), strict=True)
        for totals, claims in (rises, falls):
            premiums = _Premiums(*totals)
            if premiums.exposure:
                share = premiums.exposure / self.book.exposure
                change = self.scale * premiums.proposed / premiums.current - 1
                yield LargeChange(self.prices, share, change, claims.ratio, claims.lower, claims.upper)

    def movers(self) -> Iterator[ImpactMover]:
        names, binnings = self.model.settings.described, self.model.review_plan.mover_binnings
        for mover, (_, exposure, current, proposed) in zip(self.proposal.movers, self.sums.by_mover, strict=True):
            rule = Segment(mover, too_cheap=False).rule(names, binnings)
            change = float(divide(self.scale * proposed, current)) - 1
            yield ImpactMover(self.prices, rule, exposure / self.book.exposure, change)

    def rows(self) -> list[Row]:
        return [*self.bands(), *self.large_changes(), *self.movers()]


class Impact(Measure[tuple[ImpactSums, ...], Impacts]):
    """Measures the dislocation that each proposal would cause."""

    takes_seen_rows = True

    def summarise(self, rows: JudgedRows) -> tuple[ImpactSums, ...]:
        return tuple(_sum_proposal(rows, proposal) for proposal in rows.model.proposals)

    def conclude(self, state: tuple[ImpactSums, ...], model: Findings) -> Impacts:
        given, repaired = [], {}
        for proposal, sums in zip(model.plan.proposals, state, strict=True):
            rows = _ImpactTables(sums, proposal, model).rows()
            if proposal.base is None:
                given = rows
            else:
                repaired[proposal.base] = rows
        return Impacts(given, repaired)

    def rows(self, figures: Impacts) -> list[Row]:
        """Returns the rows of the model's own prices. A repair's are added only if the decision recommends it."""
        return figures.given
