"""Starting points for the segment search that no single condition leads to.

A GLM is right on average for each feature alone, so its faults show only in pairs of features.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from sparkcal.arrays import Flags, Floats, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.coded import Condition

MAX_FEATURES = 12
_CUTS = 16
_LEVELS = 30
_MAX_CELLS = 1_000_000


def _coarse_conditions(binning: Binning, expected: Floats) -> Flags:
    """One row of accepted codes for each condition."""
    codes = np.arange(binning.size)
    if binning.is_categorical:
        return np.argsort(-expected, kind="stable")[:_LEVELS, None] == codes
    quantiles = np.searchsorted(expected.cumsum(), expected.sum() * np.arange(1, _CUTS) / _CUTS)
    cuts = np.unique(np.clip([1, *quantiles], 1, binning.size - 2))[:, None]
    return np.vstack([(codes <= cuts) & (codes > 0), codes > cuts])


def best_pairs(
    residuals: Residuals,
    binnings: Sequence[Binning],
    features: Sequence[int],
    score: Callable[[Floats, Floats], Floats],
) -> Iterator[tuple[float, tuple[Condition, Condition]]]:
    """For each pair of the features, its two best conditions, scored on their actual and expected."""
    codes, claims = residuals.codes, np.flatnonzero(residuals.actual)
    actual = residuals.actual[claims]
    expected = residuals.expected * (residuals.actual.sum() / residuals.expected.sum())
    conditions = {
        f: _coarse_conditions(binnings[f], sum_by(codes[f], expected, binnings[f].size)) for f in features
    }
    for first, second in combinations(features, 2):
        shape = binnings[first].size, binnings[second].size
        if shape[0] * shape[1] > _MAX_CELLS:
            continue
        cell = codes[first] * shape[1] + codes[second]
        parts = (cell[claims], actual), (cell, expected)
        tables = (sum_by(own, values, shape[0] * shape[1]).reshape(shape) for own, values in parts)
        scores = score(*(conditions[first] @ table @ conditions[second].T for table in tables))
        row, column = np.unravel_index(np.argmax(scores), scores.shape)
        yield (
            scores[row, column],
            (Condition(first, conditions[first][row]), Condition(second, conditions[second][column])),
        )
