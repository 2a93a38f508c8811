"""Chooses the rating tables that the claims support, and fits them together."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.residuals import Residuals, scale_to_actual
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.conditions.binning import weighted_cuts
from sparkcal.findings.repair.correction import SMALLEST_LIMIT, balancing_base
from sparkcal.findings.repair.smoothing import Smoother
from sparkcal.findings.repair.tidying import strongest_edges

MAX_PAIRS = 5  # the most two-way tables in a repair
_PAIRED_FEATURES = 12  # only so many of the most important features may be in a two-way table
_MOST_PAIR_CELLS, _MOST_PAIR_EDGES = 900, 16
_PAIR_SHORTLIST = 10  # after a two-way table is added, only so many of the next best are judged again
# The log Bayes factor that a table needs, beyond the penalty for the number of candidates.
_THRESHOLD, _THRESHOLD_FOR_AMOUNTS = 3.0, 7.0
_STRONG_MARGIN = 5.0  # a table that passes by this much is kept even if a refit does not choose it
_SWEEPS = 6
_STEPS_OF_A_NEW_TABLE = 3
_LIMIT_SOFTNESS = 0.05  # in log factors: a row that is this far beyond a limit counts half
Features = tuple[int, ...]  # the positions of a table's one or two features


class _CodedAxis(NamedTuple):
    axis: Axis
    codes: Integers  # of each row


class TableChooser:
    """Chooses and fits rating tables. They are left in `tables`, and each row's claims under them in `expected`.

    The `axes` come most important first. `signs` are 1 for a rising feature and -1 for a falling one. `group` is
    each row's level group, and the features in `fixed_bands` keep the bands that the user gave.
    """

    def __init__(
        self,
        residuals: Residuals,
        axes: Sequence[Axis],
        signs: Mapping[str, int],
        group: Integers,
        fixed_bands: Collection[str],
    ) -> None:
        self._residuals, self._signs, self._group, self._fixed_bands = residuals, signs, group, fixed_bands
        self._axes = [_CodedAxis(axis, codes) for axis, codes in zip(axes, residuals.codes, strict=True)]
        self._coarse_axes: list[_CodedAxis] = []  # for two-way tables
        self._strong_names: set[str] = set()
        self.expected = residuals.expected.copy()
        self.tables: list[Smoother] = []

    def _new_table(self, features: Features) -> Smoother:
        available = self._axes if len(features) == 1 else self._coarse_axes
        axes = [available[feature].axis for feature in features]
        codes = [available[feature].codes for feature in features]
        signs = [self._signs.get(axis.feature, 0) for axis in axes]
        return Smoother(axes, signs, codes, self._residuals.expected)

    def _coarsen(self, fine: _CodedAxis) -> _CodedAxis:
        """An axis with fewer bands, for two-way tables.

        It keeps a few edges that divide the expected claims equally, and those where the one-way table moves most.
        """
        axis, codes = fine
        if len(axis.edges) <= _MOST_PAIR_EDGES or axis.feature in self._fixed_bands:
            return fine
        weight = sum_by(codes, self.expected, axis.size)
        band_numbers, band_weight = np.arange(axis.size - 1.0), weight[axis.ordered_codes]
        quantile_positions = weighted_cuts(band_numbers, band_weight, _MOST_PAIR_EDGES // 2).astype(int)
        edges = {axis.edges[position] for position in quantile_positions}
        for table in self.tables:
            if table.axes[0] == axis:
                edges |= set(strongest_edges(axis, table.log_factors, weight, _MOST_PAIR_EDGES - len(edges)))
        coarse = replace(axis, edges=tuple(sorted(edges)))
        return _CodedAxis(coarse, coarse.codes(axis.example_values()).take(codes))

    def _excess_and_expected(self, table: Smoother) -> tuple[Floats, Floats]:
        """For each cell of a table: actual less expected claims, and expected claims, after all tables so far."""
        expected = table.sum_by_cell(self.expected)
        return table.sum_by_cell(self._residuals.actual) - expected, expected

    def _judge(self, table: Smoother) -> float:
        return table.judge(*self._excess_and_expected(table))

    def _sweep(self, tables: Sequence[Smoother]) -> None:
        """Improves each of the tables in turn, and then sets each group's level right."""
        for table in tables:
            change = table.improve(*self._excess_and_expected(table))
            self.expected *= np.exp(change).take(table.cell_of_row)
        self.expected = scale_to_actual(self.expected, self._residuals.actual, self._group)

    def _refit(self) -> None:
        for _ in range(_SWEEPS):
            self._sweep(self.tables)

    def _add_best(self, candidates: list[Features], threshold: float, most: int) -> list[Features]:
        """Adds the best candidate while one passes the threshold, up to `most`. Returns those not added."""
        waiting = list(candidates)
        added: list[Features] = []
        while waiting and len(added) < most:
            tables = {features: self._new_table(features) for features in waiting}
            evidence = {features: self._judge(table) for features, table in tables.items()}
            passing = [features for features in waiting if evidence[features] > threshold]
            if not passing:
                break
            best, *waiting = sorted(passing, key=lambda features: -evidence[features])
            table = tables[best]
            if evidence[best] > threshold + _STRONG_MARGIN:
                self._strong_names.add(table.name)
            to_improve = [table] * _STEPS_OF_A_NEW_TABLE
            if len(best) == 2:
                to_improve += self.tables
                waiting = waiting[:_PAIR_SHORTLIST]
            self._sweep(to_improve)
            self.tables.append(table)
            added.append(best)
        return [features for features in candidates if features not in added]

    def _candidate_pairs(self) -> list[Features]:
        sizes = [coarse.axis.size for coarse in self._coarse_axes]
        pairs = combinations(range(len(sizes)), 2)
        return [(first, second) for first, second in pairs if sizes[first] * sizes[second] <= _MOST_PAIR_CELLS]

    def choose(self, holds_amounts: bool) -> None:
        """Adds one-way tables, then two-way tables, and then any one-way tables that these bring to light."""
        threshold = _THRESHOLD_FOR_AMOUNTS if holds_amounts else _THRESHOLD
        singles: list[Features] = [(feature,) for feature in range(len(self._axes))]
        one_way_threshold = threshold + math.log(len(singles) or 1)
        passed_over = self._add_best(singles, one_way_threshold, most=len(singles))
        self._sweep([*self.tables, *self.tables])

        self._coarse_axes = [self._coarsen(axis) for axis in self._axes[:_PAIRED_FEATURES]]
        pairs = self._candidate_pairs()
        self._add_best(pairs, threshold + math.log(len(pairs) or 1), most=MAX_PAIRS)
        if self.tables:
            self._add_best(passed_over, one_way_threshold, most=len(passed_over))
        self._refit()

    def choose_main_effects(self) -> None:
        """Adds every one-way table that is more likely than not."""
        for feature in range(len(self._axes)):
            table = self._new_table((feature,))
            if self._judge(table) > 0:
                self.tables.append(table)
                self._sweep([table] * _STEPS_OF_A_NEW_TABLE)
        self._refit()

    def drop_weak(self, names_in_refits: Collection[str]) -> None:
        """Drops each table that has no strong evidence and that the refits did not choose too."""
        kept_names = {*names_in_refits, *self._strong_names}
        weak = [table for table in self.tables if table.name not in kept_names]
        for table in weak:
            self.tables.remove(table)
            self.expected /= np.exp(table.log_factors).take(table.cell_of_row)
        if weak:
            self._refit()

    def refit_within(self, limits: tuple[float, float]) -> list[Smoother]:
        """Copies of the tables, refitted for `limits` on the product of their factors.

        Rows beyond a limit count less, so that no table is spent on a price that the limit holds anyway.
        """
        tables = list(map(copy, self.tables))
        actual, model_expected = self._residuals.actual, self._residuals.expected
        log_product = np.zeros(len(model_expected))
        for table in tables:
            log_product += table.log_factors.take(table.cell_of_row)
        lower_limit, upper_limit = limits
        low, high = math.log(max(lower_limit, SMALLEST_LIMIT)), math.log(upper_limit)
        for _ in range(_SWEEPS):
            log_product += math.log(
                balancing_base(np.exp(log_product), model_expected, model_expected.sum(), limits)
            )
            for table in tables:
                beyond_limit = np.maximum(np.maximum(low - log_product, log_product - high), 0)
                weight = 1 / (1 + (beyond_limit / _LIMIT_SOFTNESS) ** 2)
                expected = model_expected * np.exp(np.clip(log_product, low, high))
                expected *= (weight @ actual) / (weight @ expected)
                excess_by_cell = table.sum_by_cell(weight * (actual - expected))
                change = table.improve(excess_by_cell, table.sum_by_cell(weight * expected))
                log_product += change.take(table.cell_of_row)
        return tables
