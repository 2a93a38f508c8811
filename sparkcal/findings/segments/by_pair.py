"""Actual/expected by two columns at once. Each table is stored as lists, which keeps the result small."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, Summed, pair_sums
from sparkcal.core.conditions.binning import in_shown_order
from sparkcal.findings.fairness.withholding import Withheld
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.measuring.plan import ModelPlan, Plan
from sparkcal.findings.measuring.states import Groups, Span
from sparkcal.findings.segments.by_feature import group_label
from sparkcal.findings.segments.pair_columns import PairColumn

WITHHELD = "(withheld)"


@dataclass(frozen=True)
class PairTable(Row):
    """Actual/expected by two columns. The lists from `cells` onwards run over the cells that hold a row."""

    table = "pairs"
    first: str
    second: str
    first_levels: tuple[str, ...]
    second_levels: tuple[str, ...]
    level: float  # actual/expected of the whole book
    misfit: float  # how far the cells lie from that level, in standard deviations of their chi-square
    beyond_chance: tuple[int, ...]  # the cells that differ from it, at a false discovery rate of alpha
    cells: tuple[int, ...]  # the place of each in the grid, along which the second column runs fastest
    rows: tuple[int, ...]
    exposure: tuple[float, ...]
    actual: tuple[float, ...]
    expected: tuple[float, ...]
    lower: tuple[float | None, ...]  # of actual/expected
    upper: tuple[float | None, ...]
    repaired_expected: tuple[float, ...] | None


@dataclass(frozen=True)
class PairSums(Summed):
    """The sums of all the two-way tables."""

    tables: tuple[dict[str, Floats], ...]  # for each pair: a grid for each of the `_terms`
    spans: tuple[Span | None, ...]  # of each column


def _terms(rows: JudgedRows) -> dict[str, Floats]:
    """Returns what each row adds to its cell. Terms that would be zero or a copy are left out, for speed."""
    batch, repair = rows.batch, rows.model.repair
    terms = {
        "rows": np.ones(len(batch)),
        "exposure": batch.earned,
        "actual": batch.response,
        "expected": rows.expected,
        "squares": rows.times_policy(rows.residual),
    }
    if not rows.is_count:
        terms["model_variance"] = rows.variance
    if rows.pattern_error is not None:
        terms["pattern_error"] = rows.pattern_error
    if rows.cell_expected is not None:
        terms["shock_exposure"] = rows.expected * rows.cell_expected
    if repair and not repair.correction.is_flat:
        terms["repaired"] = batch.exposure * rows.repaired
    return terms


def _columns_of(plan: Plan, model: ModelPlan) -> list[PairColumn]:
    """Returns the columns that a model's tables pair."""
    columns = [column for column in plan.pair_columns if model.shown_attributes or not column.attribute]
    return columns if len(columns) > 1 else []


def _with_withheld_row(grid: Floats, is_withheld: Flags) -> Floats:
    """Moves the cells that are withheld into a further, last row."""
    return np.vstack([grid * ~is_withheld, (grid * is_withheld).sum(axis=0)])


class _Side(NamedTuple):
    """One of the two columns of a table."""

    column: PairColumn
    span: Span | None

    def label(self, code: int) -> str:
        attribute = self.column.attribute
        return attribute.groups[code] if attribute else group_label(self.column.binning, code, self.span)


@dataclass(frozen=True)
class _Cells:
    """The cells of one table that hold a row."""

    first: str
    second: str
    first_levels: list[str]
    second_levels: list[str]
    places: Integers  # in the flattened grid
    sums: Groups
    repaired: Floats | None

    @classmethod
    def of(cls, first: _Side, second: _Side, grids: dict[str, Floats], withheld: Withheld | None) -> "_Cells":
        """Of two protected columns, the first is `withheld` where the second is shown."""
        labels, is_withheld = [], withheld.cells if withheld else np.zeros(grids["rows"].shape, bool)
        for axis, side in enumerate((first, second)):
            codes = in_shown_order(side.column.binning.size)
            codes = [code for code in codes if grids["rows"].take(code, axis).any()]
            labels.append(list(map(side.label, codes)))
            grids = {name: grid.take(codes, axis) for name, grid in grids.items()}
            is_withheld = is_withheld.take(codes, axis)
        first_levels, second_levels = labels
        if withheld:
            grids = {name: _with_withheld_row(grid, is_withheld) for name, grid in grids.items()}
            first_levels.append(WITHHELD)
        places = np.flatnonzero(grids["rows"])
        sums = {name: grid.ravel()[places] for name, grid in grids.items()}
        zeros = np.zeros(len(places))
        groups = Groups(
            rows=sums["rows"],
            exposure=sums["exposure"],
            actual=sums["actual"],
            expected=sums["expected"],
            squares=sums["squares"],
            model_variance=sums.get("model_variance", sums["expected"]),
            pattern_error=sums.get("pattern_error", zeros),
            shock_exposure=sums.get("shock_exposure", zeros),
        )
        return cls(
            first.column.name,
            second.column.name,
            first_levels,
            second_levels,
            places,
            groups,
            sums.get("repaired"),
        )

    @property
    def level(self) -> float:
        """Actual/expected of the whole table."""
        return float(self.sums.actual.sum() / self.sums.expected.sum())


def _p_values(cells: _Cells, model: Findings) -> Floats:
    """Tests each cell, on both sides, against the level of the whole table."""
    ratios = model.of(Noise).ratios(cells.sums)
    rebased = replace(ratios, expected=ratios.expected * max(cells.level, 1e-9))
    return np.minimum(2 * np.minimum(rebased.p_too_cheap(), rebased.p_too_dear()), 1)


def _misfit(p_values: Floats) -> float:
    """Combines p-values into Fisher's statistic, standardised. Thin cells have large p-values, and add nothing."""
    statistic = -2 * np.log(np.maximum(p_values, 1e-300)).sum()
    return float((statistic - 2 * len(p_values)) / np.sqrt(4 * len(p_values)))


def _rounded(values: Floats, digits: int = 10) -> tuple[float, ...]:
    """Rounds to so many significant digits, which keeps the stored result small."""
    return tuple(float(f"{value:.{digits}g}") for value in values)


def _table(cells: _Cells, p_values: Floats, is_beyond_chance: Flags, model: Findings) -> PairTable:
    sums = cells.sums
    lower, upper = model.of(Noise).ratios(sums).interval(model.settings.alpha)
    return PairTable(
        first=cells.first,
        second=cells.second,
        first_levels=tuple(cells.first_levels),
        second_levels=tuple(cells.second_levels),
        level=cells.level,
        misfit=_misfit(p_values),
        beyond_chance=tuple(cells.places[is_beyond_chance].tolist()),
        cells=tuple(cells.places.tolist()),
        rows=tuple(round(rows) for rows in sums.rows),
        exposure=_rounded(sums.exposure),
        actual=_rounded(sums.actual),
        expected=_rounded(sums.expected),
        lower=_rounded(lower, 4),
        upper=_rounded(upper, 4),
        repaired_expected=None if cells.repaired is None else _rounded(cells.repaired),
    )


class ByPair(Measure[PairSums | None, list[PairTable]]):
    """Builds the two-way tables. False discoveries are controlled over the cells of all tables together."""

    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> PairSums | None:
        columns = _columns_of(rows.plan, rows.model)
        if not columns:
            return None
        terms = _terms(rows)
        codes = [column.codes(rows.batch) for column in columns]
        sizes = [column.binning.size for column in columns]
        grids = pair_sums(codes, sizes, np.column_stack(list(terms.values())))
        tables = tuple(dict(zip(terms, np.moveaxis(grid, -1, 0), strict=True)) for grid in grids)
        return PairSums(tables, tuple(rows.shared.span(column.slot, column.binning) for column in columns))

    def conclude(self, state: PairSums | None, model: Findings) -> list[PairTable]:
        from scipy.stats import false_discovery_control  # slow to load, and no executor needs it

        if state is None:
            return []
        sides = [
            _Side(*side) for side in zip(_columns_of(model.review_plan, model.plan), state.spans, strict=True)
        ]
        tables = [
            _Cells.of(
                first, second, grids, model.review_plan.withheld.get((first.column.name, second.column.name))
            )
            for (first, second), grids in zip(combinations(sides, 2), state.tables, strict=True)
        ]
        p_values = [_p_values(cells, model) for cells in tables]
        adjusted = false_discovery_control(np.nan_to_num(np.concatenate(p_values), nan=1))
        table_ends = np.cumsum([len(cells.places) for cells in tables])
        discoveries = np.split(adjusted <= model.settings.alpha, table_ends[:-1])
        return [
            _table(cells, cell_p_values, is_beyond_chance, model)
            for cells, cell_p_values, is_beyond_chance in zip(tables, p_values, discoveries, strict=True)
        ]
