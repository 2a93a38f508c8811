"""Rows as feature codes, arranged for the thousands of tallies that a search for rules makes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition

_ROWS_PER_CELL = 30  # at least, on average, in the joint table of a bundle
_REMEMBERED_CONDITIONS = 128


class Tally(NamedTuple):
    """The actual and expected claims of each code of one feature."""

    feature: int
    actual: Floats
    expected: Floats


class _Bundle(NamedTuple):
    """Features that are tallied together, in one joint table."""

    features: list[int]
    shape: tuple[int, ...]
    cell: Integers  # of each row


def _bundle_features(sizes: Sequence[int], most_cells: int) -> list[list[int]]:
    """Puts each feature, the largest first, in the first bundle whose joint table stays within `most_cells`."""
    bundles: list[list[int]] = []
    for feature in sorted(range(len(sizes)), key=lambda feature: -sizes[feature]):
        for bundle in bundles:
            if math.prod(sizes[member] for member in bundle) * sizes[feature] <= most_cells:
                bundle.append(feature)
                break
        else:
            bundles.append([feature])
    return bundles


class CodedRows:
    """The rows that a search works on. Features of few codes are bundled, so that one sweep tallies several."""

    def __init__(self, binnings: Sequence[Binning], codes: Sequence[Integers], actual: Floats) -> None:
        self.binnings, self.actual = binnings, actual
        self._claim_rows = np.flatnonzero(actual)
        self._bundles = []
        for features in _bundle_features([binning.size for binning in binnings], len(actual) // _ROWS_PER_CELL):
            shape = tuple(binnings[feature].size for feature in features)
            cell = np.ravel_multi_index([codes[feature] for feature in features], shape)
            self._bundles.append(_Bundle(features, shape, cell))

        @lru_cache(_REMEMBERED_CONDITIONS)
        def meets(feature: int, accepts: bytes) -> Flags:
            return np.frombuffer(accepts, bool).take(codes[feature])

        self._meets = meets

    def covered(self, conditions: Sequence[Condition]) -> Flags:
        """Whether each row meets all of the conditions."""
        inside = np.ones(len(self.actual), bool)
        for condition in conditions:
            inside &= self._meets(condition.feature, condition.accepts.tobytes())
        return inside

    def tallies(self, conditions: Sequence[Condition], expected: Floats) -> list[Tally]:
        """The tally of each feature, in order, among the rows that meet the conditions."""
        inside = self.covered(conditions)
        rows = np.flatnonzero(inside) if conditions else slice(None)  # a slice copies nothing
        claim_rows = self._claim_rows[inside[self._claim_rows]]
        actual_inside, expected_inside = self.actual[claim_rows], expected[rows]
        tallies = []
        for features, shape, cell in self._bundles:
            actual_table = sum_by(cell[claim_rows], actual_inside, math.prod(shape)).reshape(shape)
            expected_table = sum_by(cell[rows], expected_inside, math.prod(shape)).reshape(shape)
            for axis, feature in enumerate(features):
                other_axes = tuple(other for other in range(len(shape)) if other != axis)
                tallies.append(Tally(feature, actual_table.sum(other_axes), expected_table.sum(other_axes)))
        return sorted(tallies, key=lambda tally: tally.feature)
