"""Chooses the rating tables that earn their place, and fits them together."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import combinations

import numpy as np

from sparkcal.arrays import Floats, Integers, sum_by
from sparkcal.benchmark.binning import weighted_cuts
from sparkcal.benchmark.residuals import Residuals, levelled
from sparkcal.conditions.bands import Axis
from sparkcal.repair.correction import balanced
from sparkcal.repair.smoothing import Smoother
from sparkcal.repair.tidying import strongest_edges

MAX_PAIRS = 5
_PAIRED_FEATURES, _PAIR_CELLS, _SHORTLIST = 12, 900, 10
_HURDLE, _HURDLE_FOR_AMOUNTS = 3.0, 7.0  # as log Bayes factors, beyond the toll for the number of candidates
_PAIR_EDGES = 16
_SWEEPS = 6
_SOFTNESS = 0.05  # of a limit, in log factors


class TableChooser:
    """The axes come most important first. `signs` are 1 for a rising feature, and -1 for a falling one."""

    def __init__(
        self,
        residuals: Residuals,
        axes: Sequence[Axis],
        signs: Mapping[str, int],
        group: Integers,
        own_bands: Collection[str],
    ) -> None:
        self._residuals, self._axes, self._signs, self._group = residuals, axes, signs, group
        self.expected = residuals.expected.copy()
        self.tables: list[Smoother] = []
        self._own_bands, self._coarse = own_bands, list[tuple[Axis, Integers]]()

    def _table(self, *features: int) -> Smoother:
        axes, codes = [self._axes[features[0]]], [self._residuals.codes[features[0]]]
        if len(features) > 1:
            axes, codes = [self._coarse[own][0] for own in features], [self._coarse[own][1] for own in features]
        return Smoother(axes, [self._signs.get(axis.feature, 0) for axis in axes], codes, self._residuals.expected)

    def _coarsened(self, feature: int) -> tuple[Axis, Integers]:
        """For two-way tables: the edges at which the one-way table moves most, and a few of equal shares."""
        axis, codes = self._axes[feature], self._residuals.codes[feature]
        if len(axis.edges) <= _PAIR_EDGES or axis.feature in self._own_bands:
            return axis, codes
        weight = sum_by(codes, self.expected, axis.size)
        kept = weighted_cuts(np.arange(axis.size - 1.0), weight[1:], _PAIR_EDGES // 2).astype(int)
        edges = {axis.edges[at] for at in kept}
        for table in (own for own in self.tables if own.axes[0] == axis):
            edges |= set(strongest_edges(axis, table.logs, weight, _PAIR_EDGES - len(edges)))
        coarse = replace(axis, edges=tuple(sorted(edges)))
        return coarse, coarse.codes(axis.values()).take(codes)

    def _left(self, table: Smoother) -> tuple[Floats, Floats]:
        expected = table.sums(self.expected)
        return table.sums(self._residuals.actual) - expected, expected

    def _sweep(self, tables: Sequence[Smoother]) -> None:
        for table in tables:
            self.expected *= np.exp(table.improve(*self._left(table))).take(table.cell)
        self.expected = levelled(self.expected, self._residuals.actual, self._group)

    def _add_best(self, candidates: list[tuple[int, ...]], hurdle: float, most: int) -> list[tuple[int, ...]]:
        """Returns those that were passed over."""
        waiting, added = list(candidates), list[tuple[int, ...]]()
        while waiting and len(added) < most:
            tables = {features: self._table(*features) for features in waiting}
            worths = {features: table.worth(*self._left(table)) for features, table in tables.items()}
            waiting = sorted((own for own in waiting if worths[own] > hurdle), key=lambda own: -worths[own])
            if waiting:
                added.append(waiting.pop(0))
                self.tables.append(tables[added[-1]])
                self._sweep([self.tables[-1]] * 3 + self.tables[:-1] * (len(added[-1]) > 1))
                waiting = waiting[: _SHORTLIST if len(added[-1]) > 1 else None]
        return [own for own in candidates if own not in added]

    def choose(self, holds_amounts: bool) -> "TableChooser":
        singles: list[tuple[int, ...]] = [(feature,) for feature in range(len(self._axes))]
        hurdle = _HURDLE_FOR_AMOUNTS if holds_amounts else _HURDLE
        singles = self._add_best(singles, hurdle + math.log(len(singles) or 1), len(singles))
        self._sweep(self.tables * 2)
        self._coarse = list(map(self._coarsened, range(min(len(self._axes), _PAIRED_FEATURES))))
        pairs: list[tuple[int, ...]] = [
            pair
            for pair in combinations(range(len(self._coarse)), 2)
            if math.prod(self._coarse[feature][0].size for feature in pair) <= _PAIR_CELLS
        ]
        self._add_best(pairs, hurdle + math.log(len(pairs) or 1), MAX_PAIRS)
        if self.tables:
            self._add_best(singles, hurdle + math.log(len(self._axes)), len(singles))
        for _ in range(_SWEEPS):
            self._sweep(self.tables)
        return self

    def within(self, limits: tuple[float, float]) -> list[Smoother]:
        """The same tables, fitted so that none is spent on a price that its limit holds anyway."""
        tables, actual, due = list(map(copy, self.tables)), self._residuals.actual, self._residuals.expected
        logs = sum((table.logs.take(table.cell) for table in tables), np.zeros(len(due)))
        low, high = math.log(max(limits[0], 1e-6)), math.log(limits[1])
        for _ in range(_SWEEPS):
            logs += math.log(balanced(np.exp(logs), due, due.sum(), limits))
            for table in tables:
                beyond = np.maximum(np.maximum(low - logs, logs - high), 0)
                grip, expected = 1 / (1 + (beyond / _SOFTNESS) ** 2), due * np.exp(np.clip(logs, low, high))
                expected *= (grip @ actual) / (grip @ expected)
                logs += table.improve(table.sums(grip * (actual - expected)), table.sums(grip * expected)).take(
                    table.cell
                )
        return tables
