"""The segments inside a protected group that the test rows confirm, such as young women."""

import math
from dataclasses import dataclass

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import divide
from sparkcal.core.settings import TEST
from sparkcal.findings.fairness.contrasts import GroupSums
from sparkcal.findings.fairness.segment_search import GroupSegment
from sparkcal.findings.fairness.withholding import are_few
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.states import Groups
from sparkcal.findings.segments.confirmed import SegmentFigures, size_in_the_book

_INSIDE = np.array([[0.0], [1.0]])  # of the two bands, outside and inside a segment, this picks the second


@dataclass(frozen=True)
class ConfirmedGroupSegment(SegmentFigures):
    """A confirmed segment inside a protected group.

    It shares its table with the segments on the features, which have no `attribute`.
    """

    attribute: str
    group: str
    others_actual_to_expected: float | None  # of the rows that meet the same conditions, in the other groups


def _group_ratio(candidate: GroupSegment, inside: GroupSums, level: float, model: Findings) -> Ratio:
    """Returns the group's actual/expected inside the segment, with the book's level set right."""
    groups, squared = inside.groups, inside.squared
    sums = Groups(
        rows=groups.rows.ravel(),  # there is only one band
        exposure=groups.earned.ravel(),
        actual=groups.actual.ravel(),
        expected=groups.expected.ravel() * level,
        squares=squared.squares.ravel(),
        model_variance=squared.model_variance.ravel(),
        pattern_error=groups.pattern_error.ravel(),
        shock_exposure=np.zeros(len(groups.rows)),
    )
    return model.of(RebasedNoise).ratio_rows(sums)[candidate.group]


def _confirm(candidate: GroupSegment, sums: GroupSums, model: Findings) -> ConfirmedGroupSegment | None:
    """Returns the segment's row if the test rows confirm it.

    The group must differ from the other rows in the segment, and its claims there must differ from its prices.
    The segment must also set no small number of policies apart.
    """
    plan, inside = model.review_plan, sums.in_bands(_INSIDE)
    members = sums.groups.policies[candidate.group]  # outside the segment, and inside it
    if are_few(members).any() or are_few(sums.book.policies - members).any():
        return None
    contrast = inside.against_the_others(model.of(RebasedNoise))
    p_values = contrast.p_too_cheap() if candidate.segment.too_cheap else contrast.p_too_dear()
    p_adjusted = p_values[candidate.group] * (len(model.plan.segments) + len(model.plan.group_segments))
    level = sums.in_one_band.levels.item()
    ratio = _group_ratio(candidate, inside, level, model)
    if not (p_adjusted <= model.settings.alpha and ratio.is_off):
        return None

    attribute, training = plan.attributes[candidate.attribute], model.sample.training
    group = attribute.groups[candidate.group]
    membership = attribute.membership(training, candidate.group)
    in_segment = candidate.segment.contains(feature_codes(plan.binnings, training))
    size = size_in_the_book(membership * in_segment, ratio, model)
    [others] = divide(inside.book.actual - ratio.actual, inside.book.expected * level - ratio.expected, np.nan)
    return ConfirmedGroupSegment(
        rule=f"{attribute.name} = {group} and {candidate.segment.rule(model.settings.features, plan.binnings)}",
        ratio=ratio,
        exposure_share=ratio.exposure / model.profile.in_sets(TEST).earned,
        excess=ratio.actual - ratio.expected,
        p_adjusted=max(p_adjusted, math.ulp(0)),
        book_rows=size.rows,
        book_exposure=size.exposure,
        book_exposure_share=size.exposure_share,
        attribute=attribute.name,
        group=group,
        others_actual_to_expected=others,
    )


class GroupSegments(Measure[tuple[GroupSums, ...], list[ConfirmedGroupSegment]]):
    """Tests the candidate segments inside protected groups, and lists the largest excess first."""

    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> tuple[GroupSums, ...]:
        def sums(candidate: GroupSegment) -> GroupSums:
            inside = candidate.segment.contains(rows.test.shared.codes).astype(np.intp)
            return GroupSums.of(rows.plan.attributes[candidate.attribute], rows.test, inside, 2)

        return tuple(map(sums, rows.model.group_segments))

    def conclude(self, state: tuple[GroupSums, ...], model: Findings) -> list[ConfirmedGroupSegment]:
        candidates = zip(model.plan.group_segments, state, strict=True)
        confirmed = filter(None, (_confirm(candidate, sums, model) for candidate, sums in candidates))
        return sorted(confirmed, key=lambda segment: -abs(segment.excess))
