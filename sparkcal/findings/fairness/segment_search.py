"""Finds segments in which one protected group is priced unlike the others, such as young women."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Flags, Floats, divide, sums_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition, Segment
from sparkcal.findings.fairness.attributes import Attribute
from sparkcal.findings.segments.starting_points import coarse_conditions
from sparkcal.spark.batch import Batch

_MOST_SEGMENTS = 6
_MOST_GROUPS = 8  # of one attribute: its largest
_FEWEST_EXPECTED_CLAIMS = 30
_LEAST_CHI_SQUARE = 10.0  # that each condition must add
_MOST_CONDITIONS = 2


@dataclass(frozen=True)
class GroupSegment:
    """A segment in which one group of a protected attribute stands out. Both are given by their numbers."""

    attribute: int
    group: int
    segment: Segment  # `too_cheap` is said of the group, against the others in the segment
    chi_square: float


class _Terms(NamedTuple):
    """The columns of the matrix whose sums give a contrast."""

    residual: Floats
    group_residual: Floats  # times the membership
    expected: Floats
    group_expected: Floats  # times the membership
    group_squares: Floats  # the expected claims times the squared membership


class _ScoredCondition(NamedTuple):
    z: float
    condition: Condition


def _term_matrix(residuals: Residuals, membership: Floats) -> Floats:
    """The `_Terms` of each row, after the group's gap in the whole book is taken out of the residuals."""
    actual, expected = residuals.actual, residuals.expected
    centred = membership - np.average(membership, weights=expected)
    spread = expected @ centred**2
    gap = (actual - expected) @ centred / spread if spread else 0.0
    residual = actual - expected * (1 + gap * centred)
    return np.column_stack(
        _Terms(residual, residual * membership, expected, expected * membership, expected * membership**2)
    )


def _contrast(sums: _Terms) -> Floats:
    """The z-statistic of the group against the other rows, for each entry. It is zero with too few claims."""
    share = divide(sums.group_expected, sums.expected)
    variance = sums.group_squares - share * sums.group_expected
    is_large = variance >= _FEWEST_EXPECTED_CLAIMS / 2
    excess = sums.group_residual - share * sums.residual
    return np.where(is_large, excess / np.sqrt(np.where(is_large, variance, 1)), 0.0)


def _best_condition(
    residuals: Residuals, terms: Floats, inside: Flags, binnings: Sequence[Binning], features: Sequence[int]
) -> _ScoredCondition:
    """The condition on the rows `inside` under which the group stands out most."""
    terms_inside = terms[inside]
    candidates = []
    for feature in features:
        by_code = sums_by(residuals.codes[feature][inside], terms_inside, binnings[feature].size)
        conditions = coarse_conditions(binnings[feature], _Terms(*by_code.T).expected)
        by_condition = conditions @ by_code
        statistics = _contrast(_Terms(*by_condition.T))
        best = int(np.abs(statistics).argmax())
        candidates.append(_ScoredCondition(float(statistics[best]), Condition(feature, conditions[best])))
    return max(candidates, key=lambda candidate: abs(candidate.z))


def _best_segment(
    residuals: Residuals, membership: Floats, binnings: Sequence[Binning], features: Sequence[int]
) -> tuple[Segment | None, float]:
    """The segment in which a group stands out most, if there is one, and its chi-square."""
    terms, inside = _term_matrix(residuals, membership), np.ones(len(membership), bool)
    conditions: list[Condition] = []
    z = 0.0
    for _ in range(_MOST_CONDITIONS):
        narrower_z, condition = _best_condition(residuals, terms, inside, binnings, features)
        if narrower_z**2 < z**2 + _LEAST_CHI_SQUARE:
            break
        z = narrower_z
        conditions.append(condition)
        inside = inside & condition.accepts[residuals.codes[condition.feature]]
    if not conditions:
        return None, 0.0
    return Segment(tuple(conditions), too_cheap=z > 0), z**2


def find_group_segments(
    rows: Batch,
    residuals: Residuals,
    attributes: Sequence[Attribute],
    binnings: Sequence[Binning],
    features: Sequence[int],
) -> list[GroupSegment]:
    """The strongest candidates on the training `rows`, at most one for each group. The test rows confirm them."""
    if not features:
        return []
    candidates = []
    for number, attribute in enumerate(attributes):
        expected = attribute.totals(rows, residuals.expected[:, None]).ravel()
        largest_groups = np.argsort(-expected, kind="stable")[:_MOST_GROUPS].tolist()
        for group in largest_groups:
            if expected[group] >= _FEWEST_EXPECTED_CLAIMS:
                segment, chi_square = _best_segment(
                    residuals, attribute.membership(rows, group), binnings, features
                )
                if segment:
                    candidates.append(GroupSegment(number, group, segment, chi_square))
    return sorted(candidates, key=lambda candidate: -round(candidate.chi_square, 6))[:_MOST_SEGMENTS]
