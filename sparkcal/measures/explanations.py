"""What would explain a rejection: the evidence that is left when the level is free in one column's groups."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from sparkcal.arrays import Floats, Integers, Summed, divide, sums_by
from sparkcal.measures.adaptive_test import DIRECTIONS, AdaptiveTest, adaptive_test
from sparkcal.measures.noise import RebasedNoise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.parts.states import Score
from sparkcal.measures.structure import Structure

_FEWEST_EXPECTED_CLAIMS = 3
_WORST_GROUPS = 2


@dataclass(frozen=True)
class ColumnSums(Summed):
    """By group, of the rebased model. The first column is plain, and then one for each direction g."""

    actual: Floats  # times g
    expected: Floats  # times g, then times g squared; last, the squared residuals, and times the log of a size


@dataclass(frozen=True)
class Explanation(Row):
    table = "explanations"
    column: str
    statistic: float | None
    log10_p: float | None
    rejected: bool
    explains: bool  # its groups differ beyond chance, and nothing else is left


@dataclass(frozen=True)
class Column:
    row: Explanation
    groups: int
    p_scatter: float  # that its groups have one level
    p_without_worst: float
    excess_scatter: float
    slope: float  # of log actual/expected on the log of an exposure or a weight


def _names(directions: dict[str, Floats] | dict[str, Score]) -> list[str]:
    return [name for name in DIRECTIONS["calibration"] if name in directions and name != "level"]


def _groupings(rows: JudgedRows) -> Iterator[tuple[str, Integers, int]]:
    plan, batch, settings = rows.plan, rows.batch, rows.plan.settings
    for index, (name, grouping) in enumerate(zip(settings.described, rows.shared.feature_groupings, strict=True)):
        if index < len(plan.binnings) and plan.binnings[index].is_categorical:  # with all of its levels
            yield name, rows.shared.codes[index], plan.binnings[index].size
        else:
            yield name, grouping.group, grouping.size
    for name, binning in plan.other_columns.items():
        if name == settings.time:
            yield name, batch.per_value(settings.time_slot, binning.codes), binning.size
        else:
            yield name, binning.number_codes(batch.size_by(name == settings.weight)), binning.size


def _slope(log_size: Floats, actual: Floats, expected: Floats) -> float:
    if len(expected) < 2 or actual.min() <= 0:
        return 0.0
    centred = log_size - np.average(log_size, weights=expected)
    return float((expected * centred) @ np.log(actual / expected) / (expected @ centred**2 or 1))


def _column(name: str, sums: ColumnSums, model: Findings, columns: int) -> Column:
    spread, directions, family = model.of(RebasedNoise), model.state(Structure)[0], model.settings.response_family
    names, actual, expected = _names(directions.scores), sums.actual[:, 0], sums.expected[:, 0]
    level, statistics = np.maximum(divide(actual, expected), 0), {}
    for at, direction in enumerate(names, 1):
        score, first, second = (
            directions.scores[direction],
            sums.expected[:, at],
            sums.expected[:, at + len(names)],
        )
        variance = float(level**family.power @ (second - divide(first**2, expected)))
        if variance > 1e-9 * score.model_variance > 0:
            total, part = (
                sums.actual[:, at].sum() - divide(actual, expected) @ first,
                variance / score.model_variance,
            )
            left = replace(score, total=total, squares=score.squares * part, model_variance=variance)
            excess, error = spread.excess_and_error(left, weighted=True)
            statistics[direction] = excess / error
    test = adaptive_test(statistics, directions.policies).row("", "", spread.alpha)
    filled = expected >= _FEWEST_EXPECTED_CLAIMS * spread.dispersion
    actual, expected, (squares, sized) = actual[filled], expected[filled], sums.expected[filled, -2:].T
    unit = np.maximum(squares / np.maximum(actual, expected), spread.dispersion)
    misses, groups = np.sort((actual - expected) ** 2 / (unit * expected)), len(expected)
    p_all, p_rest = (
        float(chdtrc(kept - 1, misses[:kept].sum())) if kept > 1 else 1.0
        for kept in (groups, groups - _WORST_GROUPS)
    )
    row = Explanation(
        name, test.statistic, test.log10_p, test.rejected, not test.rejected and p_all <= spread.alpha / columns
    )
    excess = (misses.sum() - groups + 1) / math.sqrt(2 * max(groups - 1, 1))
    return Column(row, groups, p_all, p_rest, excess, _slope(sized / expected, actual, expected))


class Explanations(Measure[dict[str, ColumnSums], tuple[dict[str, Column], bool]]):
    def summarise(self, rows: JudgedRows) -> dict[str, ColumnSums]:
        rows, settings = rows.rebased, rows.plan.settings
        functions = [rows.probed.directions[name] for name in _names(rows.probed.directions)]
        due, (at, claims) = rows.expected * rows.efficiency, rows.shared.claims
        linear = [due * function for function in functions]
        squared = [own * function for own, function in zip(linear, functions, strict=True)]
        expected = np.column_stack([due, *linear, *squared, rows.squared_residual * rows.efficiency**2, due])
        actual = np.column_stack([np.ones(len(at)), *(function[at] for function in functions)])
        actual *= (claims * rows.efficiency[at])[:, None]
        found = {}
        for name, group, size in _groupings(rows):
            if name in (settings.exposure, settings.weight):
                expected[:, -1] = due * np.log(rows.batch.size_by(name == settings.weight))
            found[name] = ColumnSums(sums_by(group[at], actual, size), sums_by(group, expected, size))
        return found

    def conclude(self, state: dict[str, ColumnSums], model: Findings) -> tuple[dict[str, Column], bool]:
        """The columns whose groups differ most come first. Weights that depend on the claims explain nothing."""
        found = [_column(name, sums, model, len(state)) for name, sums in state.items()]
        found = [
            own
            for own in found
            if not (own.row.column == model.settings.weight and own.slope <= 0 and own.p_scatter < 1e-3)
        ]
        ranked = sorted(found, key=lambda column: (column.p_scatter, -column.excess_scatter))
        return {own.row.column: own for own in ranked}, model.of(AdaptiveTest)[0][0].rejected

    def rows(self, figures: tuple[dict[str, Column], bool]) -> list[Row]:
        return [column.row for column in figures[0].values() if figures[1]]


def explaining(model: Findings) -> list[Column]:
    """Of a rejected model, the likeliest first."""
    columns, is_rejected = model.of(Explanations)
    return [column for column in columns.values() if is_rejected and column.row.explains]
