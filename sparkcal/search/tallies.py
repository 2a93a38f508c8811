"""Rows as feature codes, arranged for the thousands of tallies that a search for rules makes."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.conditions.coded import Condition

_ROWS_PER_CELL = 30
_REMEMBERED_CONDITIONS = 128


def _bundles(sizes: Sequence[int], most_cells: int) -> list[list[int]]:
    bundles: list[list[int]] = []
    for feature in sorted(range(len(sizes)), key=lambda feature: -sizes[feature]):
        fitting = (own for own in bundles if math.prod(sizes[f] for f in own) * sizes[feature] <= most_cells)
        if bundle := next(fitting, None):
            bundle.append(feature)
        else:
            bundles.append([feature])
    return bundles


class CodedRows:
    """Features of few codes are bundled, so that one tally serves several."""

    def __init__(self, binnings: Sequence[Binning], codes: Sequence[Integers], actual: Floats) -> None:
        self.binnings, self.actual = binnings, actual
        self._claims = np.flatnonzero(actual)
        self._bundles = []
        for features in _bundles([binning.size for binning in binnings], len(actual) // _ROWS_PER_CELL):
            shape = tuple(binnings[feature].size for feature in features)
            self._bundles.append((features, shape, np.ravel_multi_index([codes[f] for f in features], shape)))
        self._meets = lru_cache(_REMEMBERED_CONDITIONS)(
            lambda f, accepts: np.frombuffer(accepts, bool).take(codes[f])
        )

    def covered(self, conditions: Sequence[Condition]) -> Flags:
        inside = np.ones(len(self.actual), bool)
        for condition in conditions:
            inside &= self._meets(condition.feature, condition.accepts.tobytes())
        return inside

    def tallies(self, conditions: Sequence[Condition], expected: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """For each feature, the actual and expected of each code, among the rows that meet the conditions."""
        inside = self.covered(conditions)
        rows, claims = np.flatnonzero(inside) if conditions else slice(None), self._claims[inside[self._claims]]
        parts = (claims, self.actual[claims]), (rows, expected[rows])
        for features, shape, cells in self._bundles:
            actual, due = (sum_by(cells[at], values, math.prod(shape)).reshape(shape) for at, values in parts)
            for axis, feature in enumerate(features):
                others = tuple(other for other in range(len(shape)) if other != axis)
                yield feature, actual.sum(others), due.sum(others)
