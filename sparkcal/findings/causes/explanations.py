"""Finds the columns that would explain a rejection.

For each column, the model's level is left free in each of its groups, and the structure is tested again. The
column explains the rejection if its groups differ and no other fault is left.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sparkcal.core.arrays import Flags, Floats, Integers, Summed, divide, sums_by
from sparkcal.core.families import variance_per_claim_by_group
from sparkcal.findings.calibration.adaptive_test import DIRECTIONS, adaptive_test
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.fairness.attributes import with_labels
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.outcome import HypothesisTest
from sparkcal.findings.measuring.states import Score

_FEWEST_EXPECTED_CLAIMS = 3
_WORST_GROUPS = 2  # that `p_without_worst` leaves out
_CLEAR_SCATTER = 1e-3  # a p-value


class _DirectionTerms(NamedTuple):
    """The sums by group that involve one direction's test function g."""

    actual: Floats  # times g
    expected: Floats  # times g
    expected_squared: Floats  # the expected claims times the square of g


@dataclass(frozen=True)
class ColumnSums(Summed):
    """The sums of the rebased model in the groups of one column. Both matrices have a row for each group.

    They are kept as matrices so that one sweep over the rows sums them all. The properties name their columns.
    """

    actual_terms: Floats  # the claims, then the claims times each direction g
    # The expected claims; those times each g; those times each g squared; then `squares` and `log_size`.
    expected_terms: Floats

    @property
    def actual(self) -> Floats:
        return self.actual_terms[:, 0]

    @property
    def expected(self) -> Floats:
        return self.expected_terms[:, 0]

    @property
    def squares(self) -> Floats:
        """The squared residuals."""
        return self.expected_terms[:, -2]

    @property
    def log_size(self) -> Floats:
        """The expected claims times the log of the exposure or weight. It has a meaning for those columns only."""
        return self.expected_terms[:, -1]

    def direction(self, number: int) -> _DirectionTerms:
        """Returns the sums of a direction, numbered from zero."""
        directions = self.actual_terms.shape[1] - 1
        column = 1 + number
        return _DirectionTerms(
            self.actual_terms[:, column],
            self.expected_terms[:, column],
            self.expected_terms[:, column + directions],
        )

    def take(self, groups: Flags) -> "ColumnSums":
        return ColumnSums(self.actual_terms[groups], self.expected_terms[groups])


@dataclass(frozen=True)
class Explanation(Row):
    """The test of the structure when the level is free in each group of one column."""

    table = "explanations"
    column: str
    statistic: float | None
    log10_p: float | None
    rejected: bool
    explains: bool  # its groups differ beyond chance, and nothing else is left


@dataclass(frozen=True)
class ColumnEvidence:
    """How the groups of one column differ, and what is left of the fault once they may."""

    row: Explanation
    groups: int  # those with enough expected claims to count
    p_scatter: float  # the p-value of the hypothesis that all groups have one level
    p_without_worst: float  # the same without the worst groups
    excess_scatter: float  # the chi-square above its mean, in standard deviations
    slope: float  # of log actual/expected on the log of an exposure or a weight
    shock_error: float  # the relative standard error of the total, if all of their scatter were shocks
    actual: Floats  # by group, of the rebased model
    expected: Floats


@dataclass(frozen=True)
class Explained:
    """The evidence on every column of one model."""

    columns: dict[str, ColumnEvidence]  # those whose groups differ most come first
    is_rejected: bool
    protected_gap: str | None  # the protected column that explains the fault better than any other does


@dataclass(frozen=True)
class ProtectedGap(Row):
    """The protected column that best explains a model's fault, if there is one."""

    protected_gap: str | None = None


def _direction_names(directions: dict[str, Floats] | dict[str, Score]) -> list[str]:
    """Lists the directions that the model has, but not the level, which is left free."""
    return [name for name in DIRECTIONS["calibration"] if name in directions and name != "level"]


def _groupings(rows: JudgedRows) -> Iterator[tuple[str, Integers, int]]:
    """Yields each column that might explain a fault: its name, each row's group, and the number of groups."""
    plan, batch, settings = rows.plan, rows.batch, rows.plan.settings
    for index, (name, grouping) in enumerate(zip(settings.described, rows.shared.feature_groupings, strict=True)):
        if index < len(plan.binnings) and plan.binnings[index].is_categorical:  # with all of its levels
            yield name, rows.shared.codes[index], plan.binnings[index].size
        else:
            yield name, grouping.group, grouping.size
    for attribute in with_labels(plan.attributes):
        yield attribute.column, attribute.codes(batch), attribute.binning.size
    for name, binning in plan.other_columns.items():
        if name == settings.time:
            yield name, batch.per_value(settings.time_slot, binning.codes), binning.size
        else:
            yield name, binning.number_codes(batch.size_by(name == settings.weight)), binning.size


def _slope(log_size: Floats, actual: Floats, expected: Floats) -> float:
    """Returns the weighted least-squares slope of log actual/expected on the log size of the groups."""
    if len(expected) < 2 or actual.min() <= 0:
        return 0.0
    centred = log_size - np.average(log_size, weights=expected)
    return float((expected * centred) @ np.log(actual / expected) / (expected @ centred**2 or 1))


def structure_test_in(sums: ColumnSums, model: Findings) -> HypothesisTest:
    """Tests the structure on these groups, with the level free in each."""
    noise, family = model.of(RebasedNoise), model.settings.response_family
    directions = model.state(Structure).directions
    ratios = divide(sums.actual, sums.expected)
    variance_factors = np.maximum(ratios, 0) ** family.power
    statistics = {}
    for number, name in enumerate(_direction_names(directions.scores)):
        score, terms = directions.scores[name], sums.direction(number)
        within_groups = terms.expected_squared - divide(terms.expected**2, sums.expected)
        variance = float(variance_factors @ within_groups)
        if variance > 1e-9 * score.model_variance > 0:
            remaining = replace(
                score,
                total=terms.actual.sum() - ratios @ terms.expected,
                squares=score.squares * (variance / score.model_variance),
                model_variance=variance,
            )
            excess, error = noise.excess_and_error(remaining, weighted=True)
            statistics[name] = excess / error
    return adaptive_test(statistics, directions.policies).row("", "", noise.alpha)


def _p_of_best(chi_squares: Floats, groups: int) -> float:
    """Returns the p-value that so many groups share one level, taking the first of the sorted `chi_squares`."""
    return float(chdtrc(groups - 1, chi_squares[:groups].sum())) if groups > 1 else 1.0


def _examine_column(name: str, sums: ColumnSums, model: Findings, tested_columns: int) -> ColumnEvidence:
    """Measures how much a column's groups scatter, and tests what is left when their levels are free."""
    noise = model.of(RebasedNoise)
    large = sums.expected >= _FEWEST_EXPECTED_CLAIMS * noise.dispersion
    actual, expected = sums.actual[large], sums.expected[large]
    groups = len(expected)
    unit = variance_per_claim_by_group(sums.squares[large], actual, expected, at_least=noise.dispersion)
    chi_squares = np.sort((actual - expected) ** 2 / (unit * expected))
    p_scatter = _p_of_best(chi_squares, groups)
    excess = chi_squares.sum() - groups + 1
    shock_variance = max(excess, 0) / ((expected / unit).sum() or 1)

    test = structure_test_in(sums, model)
    explains = not test.rejected and p_scatter <= noise.alpha / tested_columns
    return ColumnEvidence(
        row=Explanation(name, test.statistic, test.log10_p, test.rejected, explains),
        groups=groups,
        p_scatter=p_scatter,
        p_without_worst=_p_of_best(chi_squares, groups - _WORST_GROUPS),
        excess_scatter=excess / math.sqrt(2 * max(groups - 1, 1)),
        slope=_slope(sums.log_size[large] / expected, actual, expected),
        shock_error=math.sqrt(shock_variance * expected @ expected) / (expected.sum() or 1),
        actual=sums.actual,
        expected=sums.expected,
    )


def _is_weight_set_by_claims(column: ColumnEvidence, model: Findings) -> bool:
    """Whether this is a weight that depends on the claims. Such a weight explains nothing."""
    return column.row.column == model.settings.weight and column.slope <= 0 and column.p_scatter < _CLEAR_SCATTER


class Explanations(Measure[dict[str, ColumnSums], Explained]):
    """Examines each column as an explanation of the model's fault."""

    def summarise(self, rows: JudgedRows) -> dict[str, ColumnSums]:
        rows = rows.rebased
        settings, claims = rows.plan.settings, rows.shared.claims
        functions = [rows.probed.directions[name] for name in _direction_names(rows.probed.directions)]

        expected = rows.expected * rows.efficiency
        linear = [expected * function for function in functions]
        squared = [term * function for term, function in zip(linear, functions, strict=True)]
        squared_residual = rows.squared_residual * rows.efficiency**2
        expected_terms = np.column_stack([expected, *linear, *squared, squared_residual, expected])
        log_size = expected_terms[:, -1]  # a view, which is filled in for the exposure and the weight

        at_claims = [function[claims.positions] for function in functions]
        actual_terms = np.column_stack([np.ones(len(claims.positions)), *at_claims])
        actual_terms *= (claims.response * rows.efficiency[claims.positions])[:, None]

        sums = {}
        for name, group, size in _groupings(rows):
            if name in (settings.exposure, settings.weight):
                log_size[:] = expected * np.log(rows.batch.size_by(name == settings.weight))
            sums[name] = ColumnSums(
                sums_by(group[claims.positions], actual_terms, size), sums_by(group, expected_terms, size)
            )
        return sums

    def conclude(self, state: dict[str, ColumnSums], model: Findings) -> Explained:
        protected = set(model.settings.protected_columns)
        # Naming the time or a protected attribute must change no other column's row.
        tested_columns = max(len(set(state) - {model.settings.time, *protected}), 1)
        columns = [_examine_column(name, sums, model, tested_columns) for name, sums in state.items()]
        columns = [column for column in columns if not _is_weight_set_by_claims(column, model)]
        columns.sort(key=lambda column: (column.p_scatter, -column.excess_scatter))
        likeliest = next((column.row.column for column in columns if column.row.explains), None)
        is_protected_gap = likeliest in protected and model.of(Structure).structure_rejected
        return Explained(
            columns={column.row.column: column for column in columns if column.row.column not in protected},
            is_rejected=headline_test(model).rejected,
            protected_gap=likeliest if is_protected_gap else None,
        )

    def rows(self, figures: Explained) -> list[Row]:
        rows: list[Row] = [ProtectedGap(figures.protected_gap)]
        if figures.is_rejected:
            rows += [column.row for column in figures.columns.values()]
        return rows


def explaining_columns(model: Findings) -> list[ColumnEvidence]:
    """Returns the columns that explain a rejection, the likeliest first."""
    explained = model.of(Explanations)
    if not explained.is_rejected:
        return []
    return [column for column in explained.columns.values() if column.row.explains]
