"""Actual/expected by the bands or levels of each described column, and of each protected one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sparkcal.core.arrays import Floats, Summed
from sparkcal.core.conditions.binning import MISSING, Binning, in_shown_order
from sparkcal.findings.fairness.attributes import with_labels
from sparkcal.findings.measuring.judged import Grouping, JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.states import Groups, Span


@dataclass(frozen=True)
class FeatureSums(Summed):
    """The sums of one column, by band or level."""

    groups: Groups
    span: Span | None  # of a number or a date
    repaired: Floats | None  # the expected claims after the repair


@dataclass(frozen=True)
class FeatureGroup(Row):
    """Actual/expected in one band or level of a column."""

    table = "by_feature"
    feature: str
    level: str
    ratio: Ratio
    repaired_expected: float | None


def group_label(binning: Binning, code: int, span: Span | None) -> str:
    """Returns a level's name, or the lowest and highest value of a band."""
    if code == MISSING:
        return binning.missing_label
    if span is None:
        return binning.level_labels[code]
    low, high = (binning.format_value(values[code]) for values in (span.lowest, span.highest))
    return low if low == high else f"{low} to {high}"


class ByFeature(Measure[tuple[FeatureSums, ...], list[FeatureGroup]]):
    """Builds the one-way tables of actual/expected."""

    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> tuple[FeatureSums, ...]:
        shared, repair = rows.shared, rows.model.repair
        repaired = None
        if repair and not repair.correction.is_flat:
            repaired = rows.batch.exposure * rows.repaired
        columns = list(zip(shared.feature_groupings, shared.feature_spans, strict=True))
        for attribute in with_labels(rows.model.shown_attributes):
            columns.append((Grouping(shared, attribute.codes(rows.batch), attribute.binning.size), None))
        return tuple(
            FeatureSums(grouping.sums(rows), span, None if repaired is None else grouping.sum(repaired))
            for grouping, span in columns
        )

    def conclude(self, state: tuple[FeatureSums, ...], model: Findings) -> list[FeatureGroup]:
        names = list(model.settings.described)
        labels: list[Callable[[int], str]] = [
            partial(group_label, binning, span=sums.span)
            for binning, sums in zip(model.review_plan.groups, state, strict=False)
        ]
        for attribute in with_labels(model.plan.shown_attributes):
            names.append(attribute.column)
            labels.append(attribute.groups.__getitem__)
        groups = []
        for name, label, sums in zip(names, labels, state, strict=True):
            ratios = model.of(Noise).ratio_rows(sums.groups)
            for code in in_shown_order(len(ratios)):
                if ratios[code].rows:
                    repaired = None if sums.repaired is None else sums.repaired[code]
                    groups.append(FeatureGroup(name, label(code), ratios[code], repaired))
        return groups
