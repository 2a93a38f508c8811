"""Tells shocks from a fault that lasts: an analysis of variance of the groups, with periods as replicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from sparkcal.arrays import Floats, Integers, divide, sum_by
from sparkcal.engine.batch import Batch
from sparkcal.settings import Settings

_SWEEPS, _HALVINGS = 20, 30
_LARGEST_VARIANCE = 100.0
Label = tuple[str | None, ...]


@dataclass(frozen=True)
class Cells:
    """Which group and which period each cell is. With `rebase_by`, each of its groups has periods of its own."""

    labels: tuple[Label, ...]  # of the groups
    at: Integers  # the cells that the sample shows
    group: Integers
    period: Integers
    stratum: Integers  # of rebase_by

    @classmethod
    def of(cls, rows: Batch, cell: Integers, settings: Settings) -> "Cells":
        at, first = np.unique(cell, return_index=True)
        some = Batch(rows.table.take(first))

        def numbered(slots: Sequence[int]) -> tuple[tuple[Label, ...], Integers]:
            columns = [some.feature(slot).cast("string").to_pylist() for slot in slots]
            labels = list(zip(*columns, strict=True)) or [()] * len(some)
            places = {label: place for place, label in enumerate(sorted(set(labels), key=repr))}
            return tuple(places), np.array([places[label] for label in labels], np.intp)

        groups, strata = (
            [*map(settings.described.index, own or ())] for own in (settings.shocks_by, settings.rebase_by)
        )
        labels, group = numbered(groups)
        return cls(
            labels,
            at,
            group,
            numbered(strata + [settings.time_slot] * bool(settings.time))[1],
            numbered(strata)[1],
        )

    def among(self, keep: Integers) -> "Cells":
        return Cells(self.labels, self.at[keep], self.group[keep], self.period[keep], self.stratum[keep])


def _means(group: Integers, values: Floats, weight: Floats) -> Floats:
    return divide(sum_by(group, weight * values), sum_by(group, weight))[group]


def _misfit(ratio: Floats, weight: Floats, factors: Sequence[Integers]) -> float:
    """The weighted squares that are left once each factor has its effects."""
    for _ in range(_SWEEPS if len(factors) > 1 else 1):
        for factor in factors:
            ratio = ratio - _means(factor, ratio, weight)
    return float(weight @ ratio**2)


@dataclass(frozen=True)
class Shocks:
    variance: float = 0.0  # of a cell's shock, whose mean is 1
    freedom: int = 0  # of that estimate
    log_p: float | None = None  # that no group is lastingly off; None with one period
    ratios: tuple[float, ...] = ()  # each group's actual/expected, against the periods' levels
    factors: tuple[float, ...] = ()  # the same by credibility (Buehlmann and Straub)

    @classmethod
    def of(
        cls, cells: Cells, actual: Floats, expected: Floats, unit: float, lasting_unit: float = 0.0
    ) -> "Shocks":
        """`unit` is the variance per expected claim, and `lasting_unit` the part that renewals carry over."""
        actual, expected = actual[cells.at], expected[cells.at]
        expected = expected * _means(cells.period, divide(actual, expected), expected)
        keep = np.flatnonzero(expected >= unit)
        cells, ratio, expected = cells.among(keep), actual[keep] / expected[keep], expected[keep]
        groups, periods = len(set(cells.group)), len(set(cells.period))
        has_replicates = groups > 1 and len(keep) >= groups + periods
        factors = [cells.period, cells.group] if has_replicates else [cells.period]
        if (freedom := len(keep) - periods - (groups - 1) * has_replicates) < 1:
            return cls()
        low, high = 0.0, _LARGEST_VARIANCE
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_too_small = _misfit(ratio, 1 / (unit / expected + middle), factors) > freedom
            low, high = (middle, high) if is_too_small else (low, middle)
        if not has_replicates:
            return cls(low, freedom)
        weight, size = 1 / (unit / expected + low), len(cells.labels)
        known = sum_by(cells.group, weight, size)
        carried = 1 + lasting_unit * divide(known, sum_by(cells.group, expected, size)).sum() / groups
        between = (_misfit(ratio, weight, factors[:1]) - _misfit(ratio, weight, factors)) / carried
        effects = divide(sum_by(cells.group, weight * (ratio - _means(cells.period, ratio, weight)), size), known)
        spread = max(between - groups + 1, 0) / (known.sum() - known @ known / known.sum())
        credibility = spread * known / (1 + spread * known)
        log_p = math.log(max(fdtrc(groups - 1, freedom, max(between, 0) / (groups - 1)), 1e-300))
        found = cls(low, freedom, log_p, tuple(1 + effects))
        return replace(found, factors=tuple(np.maximum(1 + credibility * effects, 0.01)))

    def worst(self, cells: Cells, settings: Settings) -> str:
        """The groups that are most off, on the side of the very worst."""
        misses = np.array(self.factors) - 1
        order = np.argsort(-misses * np.sign(misses[np.argmax(np.abs(misses))]), kind="stable")[:5]
        order = order[misses[order] * misses[order[0]] >= misses[order[0]] ** 2 / 2]
        labels = [" / ".join(part or "(missing)" for part in cells.labels[group]) for group in order]
        names = " / ".join(settings.shocks_by or ())
        return f"{names} = {labels[0]}" if len(labels) == 1 else f"{names} in ({', '.join(labels)})"
