"""The segments that the test rows confirm once the level is set right, largest excess first."""

import math
from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Flags
from sparkcal.benchmark.model import feature_codes
from sparkcal.measures.noise import RebasedNoise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.ratios import Ratio, holm
from sparkcal.measures.parts.states import Groups
from sparkcal.settings import BOOSTING


@dataclass(frozen=True)
class ConfirmedSegment(Row):
    table = "segments"
    rule: str
    ratio: Ratio  # against the rebased model
    exposure_share: float
    excess: float
    p_adjusted: float
    book_rows: int
    book_exposure: float
    book_exposure_share: float


def _in_the_book(inside: Flags, tested: Ratio, model: Findings) -> tuple[int, float, float]:
    """The other sets are counted on the driver's sample: exactly, unless that is thinned."""
    rows, others = model.sample.training, model.profile.in_sets(last=BOOSTING)
    weight = model.sample.thinning.weight(rows)
    exposure = tested.exposure + others.earned * np.average(inside, weights=weight * rows.earned)
    count = tested.rows + round(others.rows * float(np.average(inside, weights=weight)))
    return count, float(exposure), float(exposure / model.profile.in_sets().earned)


class Segments(Measure[tuple[Groups, ...], list[ConfirmedSegment]]):
    def summarise(self, rows: JudgedRows) -> tuple[Groups, ...]:
        """For each segment, the rows outside it and those inside."""
        test = rows.rebased.test
        return tuple(
            test.groups(segment.contains(test.shared.codes).astype(np.intp), 2) for segment in rows.model.segments
        )

    def conclude(self, state: tuple[Groups, ...], model: Findings) -> list[ConfirmedSegment]:
        spread, found = model.of(RebasedNoise), list(zip(model.plan.segments, state, strict=True))
        p_values = [
            (spread.ratios(sides).p_too_cheap() if segment.too_cheap else spread.ratios(sides).p_too_dear())[1]
            for segment, sides in found
        ]
        confirmed, codes = [], feature_codes(model.review_plan.binnings if found else (), model.sample.training)
        for (segment, sides), p_value in zip(found, holm(np.array(p_values)), strict=True):
            rule, inside = (
                segment.rule(model.settings.features, model.review_plan.binnings),
                spread.ratio_rows(sides)[1],
            )
            if p_value <= model.settings.alpha and inside.is_off:
                figures = (
                    inside.exposure / sides.exposure.sum(),
                    inside.actual - inside.expected,
                    max(p_value, math.ulp(0)),
                )
                size = _in_the_book(segment.contains(codes), inside, model)
                confirmed.append(ConfirmedSegment(rule, inside, *figures, *size))
        return sorted(confirmed, key=lambda segment: -abs(segment.excess))
