"""Actual/expected by the bands or levels of each described column."""

from dataclasses import dataclass

from sparkcal.arrays import Floats, Summed
from sparkcal.benchmark.binning import MISSING, Binning
from sparkcal.measures.noise import Noise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.parts.states import Groups, Span


@dataclass(frozen=True)
class FeatureSums(Summed):
    groups: Groups
    span: Span | None  # of a number or a date
    repaired: Floats | None


@dataclass(frozen=True)
class FeatureGroup(Row):
    table = "by_feature"
    feature: str
    level: str
    ratio: Ratio
    repaired_expected: float | None


def _label(binning: Binning, code: int, span: Span | None) -> str:
    if code == MISSING:
        return "(missing)" if "missing" in binning.levels else "missing"
    if span is None:
        return binning.levels[code - 1] if code <= len(binning.levels) else "(other)"
    low, high = (binning.show(values[code]) for values in (span.lowest, span.highest))
    return low if low == high else f"{low} to {high}"


class ByFeature(Measure[tuple[FeatureSums, ...], list[FeatureGroup]]):
    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> tuple[FeatureSums, ...]:
        repaired = (
            rows.batch.exposure * rows.repaired
            if rows.model.repair and not rows.model.repair.correction.is_flat
            else None
        )
        return tuple(
            FeatureSums(grouping.sums(rows), span, None if repaired is None else grouping.sum(repaired))
            for grouping, span in zip(rows.shared.feature_groupings, rows.shared.feature_spans, strict=True)
        )

    def conclude(self, state: tuple[FeatureSums, ...], model: Findings) -> list[FeatureGroup]:
        found = []
        for name, binning, sums in zip(model.settings.described, model.review_plan.groups, state, strict=True):
            ratios = model.of(Noise).ratio_rows(sums.groups)
            codes = [code for code in (*range(1, binning.size), MISSING) if ratios[code].rows]
            found += [
                FeatureGroup(
                    name,
                    _label(binning, code, sums.span),
                    ratios[code],
                    None if sums.repaired is None else sums.repaired[code],
                )
                for code in codes
            ]
        return found
