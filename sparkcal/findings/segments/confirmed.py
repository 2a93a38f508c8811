"""The segments that the test rows confirm once the level is set right, largest excess first."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.settings import BOOSTING
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.ratios import Ratio, holm
from sparkcal.findings.measuring.states import Groups

_INSIDE = 1  # the group of the rows inside a segment; those outside are group 0


@dataclass(frozen=True)
class SegmentFigures(Row):
    """The columns that every segment has. Those that start with `book` cover all sets, the rest the test rows."""

    table = "segments"
    rule: str
    ratio: Ratio  # against the rebased model
    exposure_share: float
    excess: float
    p_adjusted: float
    book_rows: int | None
    book_exposure: float | None
    book_exposure_share: float | None


@dataclass(frozen=True)
class ConfirmedSegment(SegmentFigures):
    """A segment on the features that the test rows confirm."""

    may_be_explained_by: tuple[str, ...] | None = None  # names of doubts; None until a decision has named them


class Confirmed(NamedTuple):
    """A segment that the test rows confirm, with its figures."""

    segment: Segment
    row: ConfirmedSegment


class BookSize(NamedTuple):
    """A segment's size in the whole book."""

    rows: int
    exposure: float
    exposure_share: float


def size_in_the_book(inside: Flags | Floats, tested: Ratio, model: Findings) -> BookSize:
    """Adds a segment's size in the other sets to that of its test rows, which `tested` holds.

    The other sets are counted on the driver's sample, for whose rows `inside` gives the membership. The count is
    exact unless that sample is thinned.
    """
    sample, other_sets = model.sample.training, model.profile.in_sets(last=BOOSTING)
    weight = model.sample.thinning.weight(sample)
    exposure = tested.exposure + other_sets.earned * np.average(inside, weights=weight * sample.earned)
    rows = tested.rows + round(other_sets.rows * float(np.average(inside, weights=weight)))
    return BookSize(rows, float(exposure), float(exposure / model.profile.in_sets().earned))


class Segments(Measure[tuple[Groups, ...], list[Confirmed]]):
    """Tests the candidate segments on the test rows, with Holm's correction for their number."""

    def summarise(self, rows: JudgedRows) -> tuple[Groups, ...]:
        """Sums, for each segment, the test rows outside it and those inside."""
        test = rows.rebased.test
        return tuple(
            test.groups(segment.contains(test.shared.codes).astype(np.intp), 2) for segment in rows.model.segments
        )

    def conclude(self, state: tuple[Groups, ...], model: Findings) -> list[Confirmed]:
        noise, segments, binnings = model.of(RebasedNoise), model.plan.segments, model.review_plan.binnings
        if not segments:
            return []
        p_values = []
        for segment, sides in zip(segments, state, strict=True):
            ratios = noise.ratios(sides)
            p_of_sides = ratios.p_too_cheap() if segment.too_cheap else ratios.p_too_dear()
            p_values.append(p_of_sides[_INSIDE])

        sample_codes = feature_codes(binnings, model.sample.training)
        confirmed = []
        for segment, sides, p_adjusted in zip(segments, state, holm(np.array(p_values)), strict=True):
            ratio = noise.ratio_rows(sides)[_INSIDE]
            if p_adjusted <= model.settings.alpha and ratio.is_off:
                size = size_in_the_book(segment.contains(sample_codes), ratio, model)
                row = ConfirmedSegment(
                    rule=segment.rule(model.settings.features, binnings),
                    ratio=ratio,
                    exposure_share=ratio.exposure / sides.exposure.sum(),
                    excess=ratio.actual - ratio.expected,
                    p_adjusted=max(p_adjusted, math.ulp(0)),
                    book_rows=size.rows,
                    book_exposure=size.exposure,
                    book_exposure_share=size.exposure_share,
                )
                confirmed.append(Confirmed(segment, row))
        return sorted(confirmed, key=lambda found: -abs(found.row.excess))

    def rows(self, figures: list[Confirmed]) -> list[Row]:
        return [found.row for found in figures]
