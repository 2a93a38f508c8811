"""Looks for fleets in the driver's sample: rows that equal several others, and whose claims move together.

A clump is a set of rows with the same features and price. It is taken for a fleet if its rows share their luck.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkcal.benchmark.model import feature_codes
from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Floats, Integers, numbered, sum_by, uniform
from sparkcal.core.conditions.binning import Binning
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.repair.boosted import fit_residual_trees

_FEWEST_ROWS_IN_A_FLEET = 5
_LARGEST_SHARE_IN_FLEETS = 0.4  # of the rows; with more, the features are simply few
_LEAST_FLEET_VARIANCE = 0.15
_CLEAR_STANDARD_ERRORS = 3
_MOST_TRAINING_ROWS = 100_000
_VALIDATION_SHARE = 0.2

# Independent streams of random numbers. The shuffles take one for each feature.
_HASH_STREAM, _HALF_STREAM, _SAMPLE_STREAM, _VALIDATION_STREAM, _FIRST_SHUFFLE_STREAM = 5, 6, 7, 8, 20


@dataclass(frozen=True)
class Fleets:
    """How much of the book lies in fleets."""

    share_of_rows: float
    level_error: float  # the relative standard error that they add to the book's total


class _SharedVariance(NamedTuple):
    """The variance of actual/expected that the rows of a clump have in common."""

    variance: float
    standard_error: float

    @property
    def shows_fleets(self) -> bool:
        return self.variance > max(_LEAST_FLEET_VARIANCE, _CLEAR_STANDARD_ERRORS * self.standard_error)


def _row_keys(columns: list[Integers], row_count: int) -> Integers:
    """A hash of each row, which is the same for rows that are equal in all columns."""
    keys = np.zeros(row_count, np.int64)
    for column in columns:
        keys = uniform(keys + column, _HASH_STREAM).view(np.int64)
    return keys


def _rows_in_clumps(keys: Integers) -> Integers:
    """The positions of the rows that equal several others."""
    _, clump = numbered(keys)
    return np.flatnonzero(np.bincount(clump)[clump] >= _FEWEST_ROWS_IN_A_FLEET)


def _count_in_clumps_by_chance(codes: list[Integers], row_count: int) -> int:
    """How many rows lie in clumps once each feature is shuffled separately.

    Features with few values make equal rows by chance, and they make as many after the shuffle.
    """
    shuffled = []
    for stream, column in enumerate(codes, _FIRST_SHUFFLE_STREAM):
        order = np.argsort(uniform(np.arange(row_count), stream))
        shuffled.append(column[order])
    return len(_rows_in_clumps(_row_keys(shuffled, row_count)))


def _shared_variance(clump: Integers, actual: Floats, expected: Floats) -> _SharedVariance:
    """Estimates the shared variance from the products of the residuals of different rows in the same clump."""

    def sum_of_products(values: Floats) -> float:
        return float(np.sum(sum_by(clump, values) ** 2) - values @ values)

    residual, scale = actual - expected, sum_of_products(expected)
    if scale <= 0:
        return _SharedVariance(0.0, math.inf)
    standard_error = math.sqrt(2 / scale) * (residual @ residual) / expected.sum()
    return _SharedVariance(sum_of_products(residual) / scale, standard_error)


def _factors_from_other_clumps(
    residuals: Residuals, binnings: tuple[Binning, ...], keys: Integers, positions: Integers, seed: int
) -> Floats:
    """Price factors for the rows at `positions`, from trees that saw no row of the same clump.

    A fault in the prices shows in the neighbouring rows too, and is learned. A fleet's luck is not.
    """
    in_first_half = uniform(keys, _HALF_STREAM) < 0.5
    is_drawn = uniform(keys, _SAMPLE_STREAM) < 2 * _MOST_TRAINING_ROWS / len(keys)
    factors = np.ones(len(positions))
    for half in (in_first_half, ~in_first_half):
        is_training, is_scored = ~half & is_drawn, half[positions]
        if not residuals.actual[is_training].any():
            continue
        is_validation = uniform(keys[is_training], _VALIDATION_STREAM) < _VALIDATION_SHARE
        if trees := fit_residual_trees(residuals.where(is_training), binnings, is_validation, seed):
            factors[is_scored] = np.exp(trees([column[positions[is_scored]] for column in residuals.codes]))
    return factors


def find_fleets(model: Findings) -> Fleets | None:
    """The fleets among the training rows, or None if there is no sign of any."""
    rows, binnings, settings = model.sample.training, model.review_plan.binnings, model.settings
    if not (binnings and len(rows)) or model.profile.repeats_policies:
        return None
    codes = feature_codes(binnings, rows)
    price_bits = model.plan.as_given(rows).astype(np.float32).view(np.int32).astype(np.int64)
    keys = _row_keys([*codes, price_bits], len(rows))
    clumped = _rows_in_clumps(keys)
    if not 0 < len(clumped) < _LARGEST_SHARE_IN_FLEETS * len(rows):
        return None
    if len(clumped) <= 2 * _count_in_clumps_by_chance(codes, len(rows)):
        return None

    weight, prediction = model.sample.thinning.weight(rows), rows.prediction(model.plan.index)
    residuals = Residuals.of(rows, weight, codes, prediction, settings.response_family, level_free=True)
    _, clump = numbered(keys[clumped])
    actual, expected = residuals.actual[clumped], residuals.expected[clumped]
    if not _shared_variance(clump, actual, expected).shows_fleets:
        return None

    # A fault in the prices is shared by equal rows too, so look again with what trees can learn taken out.
    expected = expected * _factors_from_other_clumps(residuals, binnings, keys, clumped, settings.seed)
    shared = _shared_variance(clump, actual, expected)
    if not shared.shows_fleets:
        return None
    level_error = math.sqrt(shared.variance * np.sum(sum_by(clump, expected) ** 2)) / residuals.expected.sum()
    return Fleets(len(clumped) / len(rows), level_error)
