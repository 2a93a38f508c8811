"""Signs that the claims extract does not span the cover: months with next to no claims, or too few at the end.

A stretch is a run of consecutive months, held as one flag for each month of cover.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from sparkcal.core.arrays import Flags, Floats, divide, sum_by
from sparkcal.core.errors import count_of
from sparkcal.core.families import variance_per_claim
from sparkcal.findings.doubts.check import Case, Sign, explains_the_level
from sparkcal.findings.doubts.months import CoverMonths
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.ratios import poisson_chance_of_at_most

_NEXT_TO_NONE, _TOO_FEW = 0.2, 0.8  # shares of the claims that are due
_ALPHA = 1e-5  # for one stretch, among the hundreds that are looked at
_MOST_GAPS = 6
_FEWEST_CLAIMS_DUE = 5  # to trust a calendar month's rate, or to look for a further gap
_FEWEST_OTHER_MONTHS = 3
_CLEAR_STANDARD_ERRORS = 3
_LONGEST_FALL = 24  # months
_SHORT_FALL = 3  # months; a fall that is no longer need not show in its first month alone
_NEARLY_ALL = 0.9  # of the claims table
_LITTLE_COVER = 0.005  # of the claims that are due


@dataclass(frozen=True)
class MonthlyClaims:
    """The number of claims and the expected claims, by month of loss."""

    claims: Floats
    expected: Floats  # in any unit
    claims_under_review: float  # under a filter, these are fewer than the table's

    def stretch(self, start: int, stop: int) -> Flags:
        """Flags the months from `start` up to, but not including, `stop`."""
        month = np.arange(len(self.claims))
        return (month >= start) & (month < stop)

    def emptiest_stretch(self, left_out: Flags) -> Flags | None:
        """The stretch with next to no claims that is least likely to be chance. It avoids months `left_out`."""
        running_claims = np.cumsum(np.append(0.0, self.claims * ~left_out))
        running_expected = np.cumsum(np.append(0.0, self.expected * ~left_out))
        running_left_out = np.cumsum(np.append(0, left_out))

        # Each array below has one entry for every possible stretch.
        starts, stops = np.triu_indices(len(running_claims), 1)
        inside = running_claims[stops] - running_claims[starts]
        outside = running_claims[-1] - inside
        share = divide(running_expected[stops] - running_expected[starts], running_expected[-1:])
        is_unbroken = running_left_out[stops] == running_left_out[starts]
        is_empty = (inside * (1 - share) < _NEXT_TO_NONE * outside * share) & is_unbroken
        if not is_empty.any():
            return None
        log_likelihood = xlogy(inside, divide(inside, share, 1.0)) + xlogy(
            outside, divide(outside, 1 - share, 1.0)
        )
        best = np.argmax(np.where(is_empty, log_likelihood, -np.inf))
        return self.stretch(starts[best], stops[best])

    def claims_due(self, stretch: Flags) -> float:
        """The claims that a stretch would have at the rate of the other months.

        The figure is lower if the same calendar months are as quiet in other years.
        """
        rate = divide(self.claims[~stretch].sum(), self.expected[~stretch].sum())
        calendar_month = np.arange(len(stretch)) % 12
        claims = sum_by(calendar_month, self.claims * ~stretch, 12)
        expected = sum_by(calendar_month, self.expected * ~stretch, 12)
        seasonal_rates = np.where(expected * rate >= _FEWEST_CLAIMS_DUE, divide(claims, expected), rate)
        due_by_season = self.expected[stretch] @ seasonal_rates[calendar_month[stretch]]
        due = min(due_by_season, self.expected[stretch].sum() * rate)
        return float(due * min(self.claims_under_review / self.claims.sum(), 1))

    def lacks_claims(self, stretch: Flags, others: Flags, share: float) -> bool:
        """Whether a stretch has under this `share` of its due claims, beyond the scatter of the `others`."""
        others = others & (self.expected > 0)
        if others.sum() < _FEWEST_OTHER_MONTHS or not self.claims[others].any():
            return False
        fitted = self.expected[others] * self.claims[others].sum() / self.expected[others].sum()
        dispersion = max(variance_per_claim(((self.claims[others] - fitted) ** 2).sum(), fitted.sum()), 1.0)
        claims, due = self.claims[stretch].sum(), self.claims_due(stretch)
        return bool(
            claims < share * due and poisson_chance_of_at_most(claims / dispersion, due / dispersion) < _ALPHA
        )

    def gaps(self) -> list[Flags]:
        """The stretches that clearly have next to no claims, the largest first."""
        candidates: list[Flags] = []
        in_candidates = np.zeros(len(self.claims), bool)
        while len(candidates) < _MOST_GAPS:
            stretch = self.emptiest_stretch(in_candidates)
            if stretch is None or (self.claims_due(stretch) < _FEWEST_CLAIMS_DUE and candidates):
                break
            candidates.append(stretch)
            in_candidates = in_candidates | stretch
        return [stretch for stretch in candidates if self.lacks_claims(stretch, ~in_candidates, _NEXT_TO_NONE)]

    def widened_bounds(self, gap: Flags) -> tuple[int, int]:
        """The start and the stop of a gap, with any neighbouring month that clearly lacks claims too.

        If next to no cover lies beyond the gap, it is widened to that end of the book.
        """
        months_in_gap = np.flatnonzero(gap)
        start, stop = int(months_in_gap[0]), int(months_in_gap[-1]) + 1
        due = self.expected * self.claims[~gap].sum() / self.expected[~gap].sum()
        is_partial = self.claims < due - _CLEAR_STANDARD_ERRORS * np.sqrt(due)
        if start > 0 and is_partial[start - 1]:
            start -= 1
        if stop < len(due) and is_partial[stop]:
            stop += 1
        if due[:start].sum() < _LITTLE_COVER * due.sum():
            start = 0
        if due[stop:].sum() < _LITTLE_COVER * due.sum():
            stop = len(due)
        return start, stop

    def factor_without(self, stretch: Flags) -> float:
        """The factor by which actual/expected would change if the stretch were left out."""
        share_of_claims = self.claims[~stretch].sum() / self.claims.sum()
        share_of_expected = self.expected[~stretch].sum() / self.expected.sum()
        return float(share_of_claims / share_of_expected)


def _monthly_claims(model: Findings) -> tuple[CoverMonths, MonthlyClaims] | None:
    """The months of cover and their claims, or None without a table of dated claims."""
    months, table = CoverMonths.of(model), model.profile.claims
    if months is None or table is None or not months.claims.any():
        return None
    is_amount = model.settings.response_family.is_amount
    matched = table.matched.amount if is_amount else table.matched.claims
    share_under_review = model.profile.in_sets().response / matched if matched else 1.0
    if share_under_review > _NEARLY_ALL:
        share_under_review = 1.0
    expected = months.expected(model.sample.survey) * months.reported_shares
    return months, MonthlyClaims(months.claims, expected, months.claims.sum() * share_under_review)


def _remedy_for_gap(months: CoverMonths, start: int, stop: int, model: Findings) -> str:
    day_before = (months.months[0] + start).astype("datetime64[D]") - 1
    day_after = (months.months[0] + stop).astype("datetime64[D]")
    if start == 0:
        return f"set earn_from to {day_after}"
    if stop >= len(months.months) and model.settings.report_date:
        return f"set earn_to to {day_before}, and valuation_date to the day of the extract"
    if stop >= len(months.months):
        return f"set earn_to to {day_before}"
    return f"add the missing claims, or review one side: set earn_to to {day_before}, or earn_from to {day_after}"


def _reaches_first_month(stretch: Flags) -> bool:
    return bool(stretch[0])


def _reaches_last_month(stretch: Flags) -> bool:
    return bool(stretch[-1])


def gap_in_the_extract(case: Case) -> Iterator[Sign]:
    """Finds months of cover for which the claims table has next to no claims."""
    model = case.model
    by_month = _monthly_claims(model)
    if by_month is None:
        return
    months, monthly = by_month
    gaps = monthly.gaps()
    if model.settings.development:  # the user's pattern allows for empty months at the end
        gaps = [gap for gap in gaps if not _reaches_last_month(gap)]
    if not gaps:
        return
    missing = np.logical_or.reduce(gaps)
    if not (months.exposure_fills_the_cover or explains_the_level(model, monthly.factor_without(missing))):
        return
    largest, *smaller = gaps
    labels = np.array(months.labels)[largest]
    when = f"In {labels[0]}" if len(labels) == 1 else f"From {labels[0]} to {labels[-1]}"
    evidence = (
        f"{when} the table has {count_of(int(monthly.claims[largest].sum()), 'claim')}, where the other months "
        f"would suggest about {monthly.claims_due(largest):,.0f}"
    )
    at_the_ends = [gap for gap in smaller if _reaches_first_month(gap) or _reaches_last_month(gap)]
    remedies = [_remedy_for_gap(months, *monthly.widened_bounds(gap), model) for gap in (largest, *at_the_ends)]
    yield Sign(evidence, detail="; also ".join(remedies))


def fall_in_the_last_months(model: Findings) -> Sign | None:
    """Finds that the claims fall away at the end of the cover, as late reports do if nothing allows for them."""
    if model.profile.development or model.settings.rebase:
        return None
    by_month = _monthly_claims(model)
    if by_month is None:
        return None
    months, monthly = by_month
    end = len(monthly.claims)
    for start in range(max(end - _LONGEST_FALL, 0), end):
        last_months, earlier = monthly.stretch(start, end), monthly.stretch(0, start)
        falls_at_start = monthly.lacks_claims(monthly.stretch(start, start + 1), earlier, _TOO_FEW)
        if not falls_at_start and end - start > _SHORT_FALL:
            continue
        if not monthly.lacks_claims(last_months, earlier, _TOO_FEW):
            continue
        if explains_the_level(model, monthly.factor_without(last_months)):
            remedy = "allow for them with report_date, or end the window earlier with earn_to"
            return Sign(f"The claims fall away from {months.labels[start]} on", detail=remedy)
    return None
