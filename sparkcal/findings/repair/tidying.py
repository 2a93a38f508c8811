"""Tidies fitted tables for filing, so that each reads on its own, similar bands merge and factors are rounded."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.core.arrays import Floats, divide, sum_by
from sparkcal.core.conditions.banding import MISSING
from sparkcal.core.conditions.bands import Axis
from sparkcal.findings.repair.correction import RatingTable
from sparkcal.findings.repair.smoothing import Smoother, lines_along, make_monotone
from sparkcal.findings.repair.training_rows import TrainingRows

_MOST_MERGING_LOSS = 1.0  # on the chi-square scale: what merging two bands may cost
_LEAST_STEP = 0.01  # in log factors: closer bands merge whatever it costs
_LEAST_TABLE_WORTH = 3.0  # on the chi-square scale
_LEAST_SEEN_WEIGHT = 1e-6  # a code with no more expected claims never occurred
_LEAST_FACTOR, _FACTOR_DECIMALS = 0.001, 3
_MARGIN_ROUNDS = 5
_MOST_FLATTENING_ROUNDS = 10


@dataclass
class _Draft:
    """A table that is being tidied. Its arrays have one dimension for each axis."""

    axes: list[Axis]
    signs: Sequence[int]
    log_factors: Floats
    weight: Floats  # the expected claims of each cell

    @classmethod
    def of(cls, table: Smoother, expected: Floats) -> "_Draft":
        log_factors = table.log_factors.reshape(table.shape).copy()
        return cls(list(table.axes), table.signs, log_factors, table.sum_by_cell(expected).reshape(table.shape))

    def merge_bands(self, dimension: int, most_edges: float = np.inf) -> None:
        """Merges the most alike neighbours along one axis, while that costs little or there are too many edges."""
        log_factors = np.moveaxis(self.log_factors, dimension, 0)
        weight = np.moveaxis(self.weight + 1e-9, dimension, 0)
        edges = list(self.axes[dimension].edges)
        while edges:
            # Code 0 is for missing values, so edge k lies between the codes k + 1 and k + 2.
            steps = np.diff(log_factors[1:], axis=0)
            weight_below, weight_above = weight[1:-1], weight[2:]
            step_precision = weight_below * weight_above / (weight_below + weight_above)
            loss = (step_precision * steps**2).reshape(len(edges), -1).sum(axis=1)
            edge_precision = step_precision.reshape(len(edges), -1).sum(axis=1)
            loss_to_allowance = loss / np.maximum(_MOST_MERGING_LOSS, edge_precision * _LEAST_STEP**2)
            edge = int(loss_to_allowance.argmin())
            if loss_to_allowance[edge] > 1 and len(edges) <= most_edges:
                break
            below, above = edge + 1, edge + 2
            both = slice(below, above + 1)
            merged_log_factors = np.average(log_factors[both], axis=0, weights=weight[both])
            merged_weight = weight[both].sum(axis=0)
            log_factors, weight = np.delete(log_factors, above, axis=0), np.delete(weight, above, axis=0)
            log_factors[below], weight[below] = merged_log_factors, merged_weight
            del edges[edge]
        self.axes[dimension] = replace(self.axes[dimension], edges=tuple(edges))
        self.log_factors = np.moveaxis(log_factors, 0, dimension)
        self.weight = np.moveaxis(weight, 0, dimension)

    def _reset_unseen_codes(self) -> None:
        """Gives the factor 1 to missing values and to unlisted levels, if the rows never showed them."""
        for dimension, axis in enumerate(self.axes):
            log_factors = np.moveaxis(self.log_factors, dimension, 0)
            weight = np.moveaxis(self.weight, dimension, 0)
            code_of_other_levels = axis.size - 1
            for code in (MISSING, code_of_other_levels) if axis.is_categorical else (MISSING,):
                if weight[code].sum() <= _LEAST_SEEN_WEIGHT:
                    log_factors[code] = 0.0

    def finish(self, fixed_bands: Collection[str]) -> RatingTable | None:
        """Centres the table, merges its bands and rounds it. None if it moves prices too little to be filed."""
        self.log_factors = self.log_factors - np.average(self.log_factors, weights=self.weight)
        for dimension, axis in enumerate(self.axes):
            if not (axis.is_categorical or axis.feature in fixed_bands):
                self.merge_bands(dimension)
        self._reset_unseen_codes()
        if np.sum(self.weight * self.log_factors**2) < _LEAST_TABLE_WORTH:
            return None
        factors = np.exp(make_monotone(self.log_factors, self.weight, self.axes, self.signs))
        return RatingTable(tuple(self.axes), round_factors(factors.ravel()))


def strongest_edges(axis: Axis, log_factors: Floats, weight: Floats, most: int) -> tuple[float, ...]:
    """The edges of a one-way table that are left when its most alike bands merge, down to `most` or fewer."""
    draft = _Draft([axis], [0], log_factors, weight)
    draft.merge_bands(dimension=0, most_edges=most)
    [merged_axis] = draft.axes
    return merged_axis.edges


def round_factors(factors: Floats) -> tuple[float, ...]:
    """Rounds factors to three decimals, and never to zero."""
    return tuple(np.maximum(np.round(factors, _FACTOR_DECIMALS), _LEAST_FACTOR).tolist())


def _move_margins(two_way: _Draft, one_ways: dict[str, _Draft]) -> None:
    """Moves the margins of a two-way table into the one-way tables, by feature, and adds any that are lacking.

    An axis that must rise or fall keeps its margin, since taking that out could break its order.
    """
    unordered_dimensions = [dimension for dimension, sign in enumerate(two_way.signs) if not sign]
    for _ in range(_MARGIN_ROUNDS):  # taking out one margin changes the other
        for dimension in unordered_dimensions:
            axis, other_dimension = two_way.axes[dimension], 1 - dimension
            weight = two_way.weight.sum(other_dimension)
            margin = divide((two_way.log_factors * two_way.weight).sum(other_dimension), weight)
            two_way.log_factors -= np.expand_dims(margin, other_dimension)
            one_way = one_ways.setdefault(axis.feature, _Draft([axis], [0], np.zeros(axis.size), weight))
            [one_way_axis] = one_way.axes
            one_way.log_factors += margin[axis.codes(one_way_axis.example_values())]


def tidy_tables(
    fitted: Sequence[Smoother], expected: Floats, fixed_bands: Collection[str]
) -> tuple[RatingTable, ...]:
    """Turns fitted tables into those that are filed, with the one-way tables first.

    `expected` is each row's expected claims. The features in `fixed_bands` keep the bands that the user gave.
    """
    drafts = [_Draft.of(table, expected) for table in fitted]
    one_ways = {draft.axes[0].feature: draft for draft in drafts if len(draft.axes) == 1}
    two_ways = [draft for draft in drafts if len(draft.axes) == 2]
    for two_way in two_ways:
        _move_margins(two_way, one_ways)
    tables = [draft.finish(fixed_bands) for draft in (*one_ways.values(), *two_ways)]
    return tuple(table for table in tables if table is not None)


def _factors_on(table: RatingTable, axes: Sequence[Axis]) -> Floats:
    """The table's factor for each cell of other `axes` of the same features."""
    codes = [table_axis.codes(axis.example_values()) for table_axis, axis in zip(table.axes, axes, strict=True)]
    return np.reshape(table.factors, table.shape)[np.ix_(*codes)].ravel()


def multiply_tables(first: RatingTable, second: RatingTable) -> RatingTable:
    """The product of two tables of the same features. It has the edges of both, and the levels of the first."""
    axes = tuple(
        replace(first_axis, edges=tuple(sorted({*first_axis.edges, *second_axis.edges})))
        for first_axis, second_axis in zip(first.axes, second.axes, strict=True)
    )
    return RatingTable(axes, round_factors(_factors_on(first, axes) * _factors_on(second, axes)))


def _merge_equal_bands(table: RatingTable, fixed_bands: Collection[str]) -> RatingTable:
    """Merges neighbouring bands that have the same factors."""
    axes, factors = list(table.axes), np.reshape(table.factors, table.shape)
    for dimension, axis in enumerate(table.axes):
        if axis.edges and axis.feature not in fixed_bands:
            steps = np.diff(np.moveaxis(factors, dimension, 0)[axis.ordered_codes], axis=0)
            keeps_edge = steps.reshape(len(axis.edges), -1).any(axis=1)
            keeps_code = np.append([True, True], keeps_edge)  # missing values and the first band always stay
            axes[dimension] = replace(axis, edges=tuple(np.compress(keeps_edge, axis.edges).tolist()))
            factors = np.compress(keeps_code, factors, dimension)
    return RatingTable(tuple(axes), tuple(factors.ravel().tolist()))


def _flatten_along_each_axis(log_factors: Floats, weight: Floats, axes: Sequence[Axis]) -> None:
    """Flattens the weak spikes of `log_factors` in place, in one pass along each axis that has bands."""
    for dimension, axis in enumerate(axes):
        if axis.edges:
            lines = lines_along(log_factors, dimension, axis.ordered_codes)
            weights = lines_along(weight, dimension, axis.ordered_codes)
            for line in np.ndindex(lines.shape[:-1]):
                lines[line] = without_spikes(lines[line], weights[line])


def flatten_spikes(table: RatingTable, training: TrainingRows) -> RatingTable:
    """The table without the spikes that the claims do not clearly show, along each axis of numbers or dates."""
    settings = training.settings
    log_factors = np.log(table.factors).reshape(table.shape)
    cells = table.cells(training.rows, settings.described)
    weight = sum_by(cells, training.residuals_by_axis.expected, log_factors.size).reshape(table.shape)
    for _ in range(_MOST_FLATTENING_ROUNDS):  # flattening along one axis may leave a spike along the other
        before = log_factors.copy()
        _flatten_along_each_axis(log_factors, weight, table.axes)
        if np.array_equal(log_factors, before):
            break
    signs = [int(axis.feature in settings.rising) - int(axis.feature in settings.falling) for axis in table.axes]
    factors = round_factors(np.exp(make_monotone(log_factors, weight, table.axes, signs)).ravel())
    return _merge_equal_bands(replace(table, factors=factors), settings.bands or ())


_LEAST_HEIGHT = 0.02  # of a spike, in log factors
_STRONG_EVIDENCE = 3.5  # in standard errors: such a spike stays


def _weakest_spike(log_factors: list[float], weights: list[float]) -> int | None:
    """Finds the spike with the least evidence, which is to be pooled with the neighbour of the nearer factor.

    Returns the position of the first of those two bands, or None if no spike is weak.
    """
    evidence = {}
    for band in range(1, len(log_factors) - 1):
        over_previous = log_factors[band] - log_factors[band - 1]
        over_next = log_factors[band] - log_factors[band + 1]
        height = min(abs(over_previous), abs(over_next))
        if over_previous * over_next > 0 and height > _LEAST_HEIGHT:
            nearer = band - 1 if abs(over_previous) == height else band + 1
            statistic = height / (1 / weights[band] + 1 / weights[nearer]) ** 0.5
            if statistic < _STRONG_EVIDENCE:
                evidence[min(band, nearer)] = statistic
    return min(evidence, key=lambda band: evidence[band], default=None)


def without_spikes(log_factors: Floats, weight: Floats) -> Floats:
    """One line of a table, with its weak spikes flattened. The `weight` is each band's expected claims.

    A run of bands with equal factors counts as one band.
    """
    run_starts = np.flatnonzero(np.diff(log_factors, prepend=np.inf))
    values = log_factors[run_starts].tolist()
    weights = np.add.reduceat(weight + 1e-9, run_starts).tolist()
    lengths = np.diff(run_starts, append=len(log_factors)).tolist()
    while (first := _weakest_spike(values, weights)) is not None:
        both = slice(first, first + 2)
        values[both] = [float(np.average(values[both], weights=weights[both]))]
        weights[both] = [sum(weights[both])]
        lengths[both] = [sum(lengths[both])]
    return np.repeat(values, lengths)
