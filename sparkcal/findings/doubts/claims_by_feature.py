"""The nil claims and late reports in each group of a feature, from a claims table. The doubts read them."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed, sum_by
from sparkcal.findings.measuring.judged import Grouping, JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.spark.batch import LATE_REPORTS, LATE_REPORTS_DUE, NIL_CLAIMS


@dataclass(frozen=True)
class GroupClaims(Summed):
    """The claims of one feature, with one entry for each of its groups."""

    actual: Floats
    expected: Floats
    nil_claims: Floats
    late_reports: Floats
    late_reports_due: Floats


class ClaimsByFeature(Measure[dict[str, GroupClaims], dict[str, GroupClaims]]):
    """Sums the claims by feature for the doubts. It adds nothing to the result."""

    def summarise(self, rows: JudgedRows) -> dict[str, GroupClaims]:
        batch = rows.batch
        nil, late, late_due = (batch.optional(name) for name in (NIL_CLAIMS, LATE_REPORTS, LATE_REPORTS_DUE))
        if nil is None and late is None:
            return {}
        nil, late, late_due = (
            np.zeros(len(batch)) if values is None else values for values in (nil, late, late_due)
        )
        with_claims = np.flatnonzero((batch.response != 0) | (nil > 0) | (late_due > 0))
        weighted_nil = nil * batch.weight

        def sum_claims(values: Floats, grouping: Grouping) -> Floats:
            return sum_by(grouping.group[with_claims], values[with_claims], grouping.size)

        return {
            name: GroupClaims(
                actual=sum_claims(batch.response, grouping),
                expected=grouping.sum(rows.expected),
                nil_claims=sum_claims(weighted_nil, grouping),
                late_reports=sum_claims(late, grouping),
                late_reports_due=sum_claims(late_due, grouping),
            )
            for name, grouping in zip(rows.plan.settings.described, rows.shared.feature_groupings, strict=True)
        }

    def conclude(self, state: dict[str, GroupClaims], model: Findings) -> dict[str, GroupClaims]:
        return state

    def rows(self, figures: dict[str, GroupClaims]) -> list[Row]:
        return []
