"""Starting points for the segment search that no single condition leads to.

A GLM is right on average for each feature alone, so its faults show only in pairs of features.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Flags, Floats, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition

MAX_FEATURES = 12
_QUANTILES = 16
_MOST_LEVELS = 30
_MAX_CELLS = 1_000_000


class ScoredPair(NamedTuple):
    """Conditions on two features, and the score of the rows that meet both."""

    score: float
    conditions: tuple[Condition, Condition]


def coarse_conditions(binning: Binning, expected: Floats) -> Flags:
    """A few conditions on one feature, as one row of accepted codes each.

    They are its largest levels, or else both sides of cuts at quantiles of the `expected` claims by code.
    """
    codes = np.arange(binning.size)
    if binning.is_categorical:
        return np.argsort(-expected, kind="stable")[:_MOST_LEVELS, None] == codes
    quantiles = np.searchsorted(expected.cumsum(), expected.sum() * np.arange(1, _QUANTILES) / _QUANTILES)
    cuts = np.unique(np.clip([1, *quantiles], 1, binning.size - 2))[:, None]
    return np.vstack([(codes <= cuts) & (codes > 0), codes > cuts])


def best_pairs(
    residuals: Residuals,
    binnings: Sequence[Binning],
    features: Sequence[int],
    score: Callable[[Floats, Floats], Floats],
) -> Iterator[ScoredPair]:
    """For each pair of the features, the two conditions whose actual and expected claims `score` highest."""
    codes, claim_rows = residuals.codes, np.flatnonzero(residuals.actual)
    actual = residuals.actual[claim_rows]
    expected = residuals.expected * (residuals.actual.sum() / residuals.expected.sum())
    conditions = {}
    for feature in features:
        expected_by_code = sum_by(codes[feature], expected, binnings[feature].size)
        conditions[feature] = coarse_conditions(binnings[feature], expected_by_code)
    for first, second in combinations(features, 2):
        first_size, second_size = binnings[first].size, binnings[second].size
        cell_count = first_size * second_size
        if cell_count > _MAX_CELLS:
            continue
        cell = codes[first] * second_size + codes[second]
        actual_table = sum_by(cell[claim_rows], actual, cell_count).reshape(first_size, second_size)
        expected_table = sum_by(cell, expected, cell_count).reshape(first_size, second_size)
        on_first, on_second = conditions[first], conditions[second]
        scores = score(on_first @ actual_table @ on_second.T, on_first @ expected_table @ on_second.T)
        row, column = np.unravel_index(np.argmax(scores), scores.shape)
        yield ScoredPair(
            scores[row, column], (Condition(first, on_first[row]), Condition(second, on_second[column]))
        )
