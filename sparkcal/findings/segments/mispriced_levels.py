"""Names the mispriced levels of a categorical that has very many, such as a postcode.

A thinned sample keeps too few claim-free rows to say what one level should expect, so that comes from a scan.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div

from sparkcal.benchmark.residuals import Residuals
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition, Segment
from sparkcal.spark.keyed import KeyedSums

MAX_NAMED_LEVELS = 25  # in one condition
_MAX_LISTS = 4
_FALSE_DISCOVERY_RATE = 0.05
_CODE_SLOTS = 2**16  # a key is the feature's number times this, plus the code


class _LevelList(NamedTuple):
    """Levels of one feature that are all too cheap, or all too dear."""

    deviance: float
    segment: Segment


def expected_by_level(binnings: Sequence[Binning], codes: Sequence[Integers], expected: Floats) -> KeyedSums:
    """One batch's expected claims for each level of each feature that has very many."""
    keys, sums = [np.empty(0)], [np.empty(0)]
    for feature, binning in enumerate(binnings):
        if binning.by_credibility:
            keys.append(feature * _CODE_SLOTS + np.arange(binning.size, dtype=float))
            sums.append(sum_by(codes[feature], expected, binning.size))
    return KeyedSums(np.concatenate(keys), {"expected": np.concatenate(sums)})


def split_by_feature(table: KeyedSums) -> dict[int, Floats]:
    """Each feature's expected claims by code, from the summed and sorted tables of `expected_by_level`."""
    features = (table.keys // _CODE_SLOTS).astype(int)
    return {feature: table["expected"][features == feature] for feature in np.unique(features).tolist()}


def _lists_of_feature(feature: int, actual: Floats, expected: Floats) -> Iterator[_LevelList]:
    """The levels that are each off by more than chance, by side, in lists of a limited length."""
    from scipy.stats import false_discovery_control  # slow to load, and no executor needs it

    deviance = 2 * np.where(expected > 0, np.maximum(kl_div(actual, expected), 0), 0)
    order = np.argsort(-deviance, kind="stable")
    adjusted_p_values = false_discovery_control(chdtrc(1, deviance[order]))
    discoveries = order[adjusted_p_values <= _FALSE_DISCOVERY_RATE]
    is_too_cheap = actual > expected
    for too_cheap in (True, False):
        on_this_side = discoveries[is_too_cheap[discoveries] == too_cheap]
        for start in range(0, len(on_this_side), MAX_NAMED_LEVELS):
            levels = on_this_side[start : start + MAX_NAMED_LEVELS]
            condition = Condition(feature, np.isin(np.arange(len(expected)), levels))
            yield _LevelList(deviance[levels].sum(), Segment((condition,), too_cheap))


def find_mispriced_levels(residuals: Residuals, expected: Mapping[int, Floats]) -> list[Segment]:
    """Segments that each list mispriced levels of one feature, the surest first.

    `expected` is by feature and code. False discoveries are controlled by the method of Benjamini and Hochberg.
    """
    if not expected or not residuals.actual.any():
        return []
    # Scaled so that a sum of them has a variance equal to its mean, as a count has.
    claims = residuals.actual * (residuals.actual.sum() / (residuals.actual @ residuals.actual))
    lists: list[_LevelList] = []
    for feature, by_level in expected.items():
        actual = sum_by(residuals.codes[feature], claims, len(by_level))
        lists += _lists_of_feature(feature, actual, by_level * (claims.sum() / by_level.sum()))
    lists.sort(key=lambda level_list: -level_list.deviance)
    return [level_list.segment for level_list in lists[:_MAX_LISTS]]
