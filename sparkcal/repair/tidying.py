"""Makes fitted tables fit to file: each reads on its own, like bands are merged, and factors are rounded."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkcal.arrays import Floats, divide
from sparkcal.conditions.bands import Axis
from sparkcal.repair.correction import RatingTable
from sparkcal.repair.smoothing import Smoother, in_order

_MERGED = 1.0  # on the chi-square scale: what merging two bands may cost
_LEAST_STEP = 0.01
_WORTH_A_TABLE = 3.0


@dataclass
class _Draft:
    axes: list[Axis]
    signs: Sequence[int]
    logs: Floats
    weight: Floats

    def merge_bands(self, at: int, most_edges: float = np.inf) -> None:
        logs, weight = (np.moveaxis(own, at, 0) for own in (self.logs, self.weight + 1e-9))
        edges = list(self.axes[at].edges)
        while edges:
            steps, pooled = np.diff(logs[1:], axis=0), weight[1:-1] * weight[2:] / (weight[1:-1] + weight[2:])
            costs, known = (own.reshape(len(edges), -1).sum(1) for own in (pooled * steps**2, pooled))
            shares = costs / np.maximum(_MERGED, known * _LEAST_STEP**2)
            if shares[edge := int(shares.argmin())] > 1 and len(edges) <= most_edges:
                break
            both = slice(edge + 1, edge + 3)
            mean, total = np.average(logs[both], 0, weight[both]), weight[both].sum(0)
            logs, weight = (np.delete(own, edge + 2, 0) for own in (logs, weight))
            logs[edge + 1], weight[edge + 1] = mean, total
            del edges[edge]
        self.axes[at] = replace(self.axes[at], edges=tuple(edges))
        self.logs, self.weight = (np.moveaxis(own, 0, at) for own in (logs, weight))

    def finished(self, kept: Collection[str]) -> RatingTable | None:
        """A value that the rows never showed has the factor 1."""
        self.logs = self.logs - np.average(self.logs, weights=self.weight)
        for at, axis in enumerate(self.axes):
            if not (axis.is_categorical or axis.feature in kept):
                self.merge_bands(at)
        for at, axis in enumerate(self.axes):
            logs, weight = (np.moveaxis(own, at, 0) for own in (self.logs, self.weight))
            for code in (0, -1)[: 1 + axis.is_categorical]:
                logs[code] *= weight[code].sum() > 1e-6
        if np.sum(self.weight * self.logs**2) < _WORTH_A_TABLE:
            return None
        factors = np.exp(in_order(self.logs, self.weight, self.axes, self.signs))
        return RatingTable(tuple(self.axes), rounded(factors.ravel()))


def strongest_edges(axis: Axis, logs: Floats, weight: Floats, most: int) -> tuple[float, ...]:
    draft = _Draft([axis], [0], logs, weight)
    draft.merge_bands(0, most)
    return draft.axes[0].edges


def rounded(factors: Floats) -> tuple[float, ...]:
    return tuple(np.maximum(np.round(factors, 3), 0.001).tolist())


def tidied(fitted: Sequence[Smoother], expected: Floats, kept: Collection[str]) -> tuple[RatingTable, ...]:
    """A two-way table's margins move to the one-way tables, unless that could break its order."""
    drafts = [
        _Draft(
            list(own.axes), own.signs, own.logs.reshape(own.shape).copy(), own.sums(expected).reshape(own.shape)
        )
        for own in fitted
    ]
    singles = {own.axes[0].feature: own for own in drafts if len(own.axes) == 1}
    pairs = [own for own in drafts if len(own.axes) == 2]
    for pair in pairs:
        for at in [at for at in range(2) if not pair.signs[at]] * 5:
            axis, weight = pair.axes[at], pair.weight.sum(1 - at)
            margin = divide((pair.logs * pair.weight).sum(1 - at), weight)
            pair.logs -= np.expand_dims(margin, 1 - at)
            single = singles.setdefault(axis.feature, _Draft([axis], [0], np.zeros(axis.size), weight))
            single.logs += margin[axis.codes(single.axes[0].values())]
    return tuple(filter(None, (draft.finished(kept) for draft in (*singles.values(), *pairs))))
