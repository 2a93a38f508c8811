"""Tells shocks from a fault that lasts: an analysis of variance of the groups, with periods as replicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from sparkcal.core.arrays import Floats, Integers, divide, sum_by
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch

_SWEEPS = 20  # of backfitting
_SMALLEST_VARIANCE, _LARGEST_VARIANCE = 1e-7, 100.0  # a smaller one counts as none
_SMALLEST_P_VALUE = 1e-300
_SMALLEST_FACTOR = 0.01
_MOST_NAMED_GROUPS = 5
Label = tuple[str | None, ...]  # a value for each of several columns


def _number_labels(rows: Batch, slots: Sequence[int]) -> tuple[tuple[Label, ...], Integers]:
    """The distinct labels that some columns form, and each row's place among them. No columns form one label."""
    columns = [rows.feature(slot).cast("string").to_pylist() for slot in slots]
    labels = list(zip(*columns, strict=True)) if columns else [()] * len(rows)
    places = {label: place for place, label in enumerate(sorted(set(labels), key=repr))}
    return tuple(places), np.array([places[label] for label in labels], np.intp)


@dataclass(frozen=True)
class Cells:
    """The cells that shocks strike, each one group of `shocks_by` in one period.

    With `rebase_by`, each of its groups is a stratum with periods of its own.
    """

    labels: tuple[Label, ...]  # of the groups
    numbers: Integers  # the numbers of the cells that the sample shows; the next three have an entry for each
    group: Integers
    period: Integers
    stratum: Integers

    @classmethod
    def of(cls, rows: Batch, cell: Integers, settings: Settings) -> "Cells":
        """Reads each cell's group, period and stratum from its first row. `cell` numbers each row's cell."""
        cell_numbers, first_rows = np.unique(cell, return_index=True)
        examples = Batch(rows.table.take(first_rows))
        group_slots = [settings.described.index(name) for name in settings.shocks_by or ()]
        stratum_slots = [settings.described.index(name) for name in settings.rebase_by or ()]
        period_slots = [*stratum_slots, settings.time_slot] if settings.time else stratum_slots
        labels, group = _number_labels(examples, group_slots)
        _, period = _number_labels(examples, period_slots)
        _, stratum = _number_labels(examples, stratum_slots)
        return cls(labels, cell_numbers, group, period, stratum)

    def take(self, keep: Integers) -> "Cells":
        """Only the cells at these places. The groups keep their numbers."""
        return Cells(self.labels, self.numbers[keep], self.group[keep], self.period[keep], self.stratum[keep])


def _group_means(group: Integers, values: Floats, weight: Floats) -> Floats:
    """For each value, the weighted mean of its group."""
    return divide(sum_by(group, weight * values), sum_by(group, weight))[group]


def _misfit(ratio: Floats, weight: Floats, factors: Sequence[Integers]) -> float:
    """The weighted sum of squares that is left of the ratios, once each factor's effects are fitted."""
    for _ in range(_SWEEPS if len(factors) > 1 else 1):
        for factor in factors:
            ratio = ratio - _group_means(factor, ratio, weight)
    return float(weight @ ratio**2)


def _shock_variance(ratio: Floats, chance_variance: Floats, factors: Sequence[Integers], freedom: int) -> float:
    """The variance which, added to each cell's own, brings the misfit down to its degrees of freedom."""

    def excess_misfit(variance: float) -> float:
        return _misfit(ratio, 1 / (chance_variance + variance), factors) - freedom

    if not excess_misfit(_SMALLEST_VARIANCE) > 0:
        return 0.0
    if excess_misfit(_LARGEST_VARIANCE) > 0:
        return _LARGEST_VARIANCE
    from scipy.optimize import brentq  # slow to load, and no executor needs it

    return float(brentq(excess_misfit, _SMALLEST_VARIANCE, _LARGEST_VARIANCE))


def _credibility(between_squares: float, group_count: int, group_weight: Floats) -> Floats:
    """The credibility of each group's effect (Buehlmann and Straub)."""
    total = group_weight.sum()
    between_variance = max(between_squares - group_count + 1, 0) / (total - group_weight @ group_weight / total)
    return between_variance * group_weight / (1 + between_variance * group_weight)


@dataclass(frozen=True)
class Shocks:
    """The size of the shocks, and the test of whether any group is lastingly off."""

    variance: float = 0.0  # of a cell's shock, whose mean is 1
    freedom: int = 0  # the degrees of freedom of that estimate
    log_p: float | None = None  # the log p-value that no group is lastingly off; None with one period
    ratios: tuple[float, ...] = ()  # each group's actual/expected, against the periods' levels
    factors: tuple[float, ...] = ()  # the same, shrunk by credibility

    @classmethod
    def of(
        cls, cells: Cells, actual: Floats, expected: Floats, unit: float, lasting_unit: float = 0.0
    ) -> "Shocks":
        """Estimates the shocks from the claims of every cell.

        `unit` is the variance per expected claim, and `lasting_unit` the part that renewals carry over.
        """
        # Set each period's level right, and leave out the cells that expect too little.
        actual, expected = actual[cells.numbers], expected[cells.numbers]
        expected = expected * _group_means(cells.period, divide(actual, expected), expected)
        keep = np.flatnonzero(expected >= unit)
        cells, ratio, expected = cells.take(keep), actual[keep] / expected[keep], expected[keep]

        group_count, period_count = len(set(cells.group)), len(set(cells.period))
        has_replicates = group_count > 1 and len(keep) >= group_count + period_count
        if has_replicates:
            factors, fitted_levels = [cells.period, cells.group], period_count + group_count - 1
        else:
            factors, fitted_levels = [cells.period], period_count
        freedom = len(keep) - fitted_levels
        if freedom < 1:
            return cls()
        variance = _shock_variance(ratio, unit / expected, factors, freedom)
        if not has_replicates:
            return cls(variance, freedom)

        def sum_by_group(values: Floats) -> Floats:
            return sum_by(cells.group, values, len(cells.labels))

        # An F test of the groups. Renewals make a group's periods agree, which inflates its sum of squares.
        weight = 1 / (unit / expected + variance)
        group_weight = sum_by_group(weight)
        inflation = 1 + lasting_unit * divide(group_weight, sum_by_group(expected)).sum() / group_count
        between_squares = (_misfit(ratio, weight, [cells.period]) - _misfit(ratio, weight, factors)) / inflation
        p_value = fdtrc(group_count - 1, freedom, max(between_squares, 0) / (group_count - 1))

        deviations = ratio - _group_means(cells.period, ratio, weight)
        effects = divide(sum_by_group(weight * deviations), group_weight)
        credible_effects = _credibility(between_squares, group_count, group_weight) * effects
        return cls(
            variance=variance,
            freedom=freedom,
            log_p=math.log(max(p_value, _SMALLEST_P_VALUE)),
            ratios=tuple(1 + effects),
            factors=tuple(np.maximum(1 + credible_effects, _SMALLEST_FACTOR)),
        )

    def describe_worst_groups(self, cells: Cells, settings: Settings) -> str:
        """A rule, in words, that names the worst group and those at least half as far off on the same side."""
        errors = np.array(self.factors) - 1
        worst_error = errors[np.argmax(np.abs(errors))]
        groups = np.argsort(-errors * np.sign(worst_error), kind="stable")[:_MOST_NAMED_GROUPS]
        groups = groups[errors[groups] * worst_error >= worst_error**2 / 2]
        labels = [" / ".join(part or "(missing)" for part in cells.labels[group]) for group in groups]
        names = " / ".join(settings.shocks_by or ())
        return f"{names} = {labels[0]}" if len(labels) == 1 else f"{names} in ({', '.join(labels)})"
