"""Names the mispriced levels of a categorical that has very many, such as a postcode.

A thinned sample keeps too few claim-free rows to say what one level should expect, so that comes from a scan.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtrc, kl_div

from sparkcal.arrays import Floats, Integers, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.residuals import Residuals
from sparkcal.conditions.coded import Condition, Segment
from sparkcal.engine.keyed import Keyed

MAX_NAMED_LEVELS = 25  # in one condition
_MAX_LISTS = 4
_FALSE_DISCOVERIES = 0.05
_CODE_SLOTS = 2**16


def expected_by_level(binnings: Sequence[Binning], codes: Sequence[Integers], expected: Floats) -> Keyed:
    keys, sums = [np.empty(0)], [np.empty(0)]
    for feature, binning in enumerate(binnings):
        if binning.by_credibility:
            keys.append(feature * _CODE_SLOTS + np.arange(binning.size, dtype=float))
            sums.append(sum_by(codes[feature], expected, binning.size))
    return Keyed(np.concatenate(keys), {"expected": np.concatenate(sums)})


def by_feature(table: Keyed) -> dict[int, Floats]:
    """Of a summed and sorted table."""
    features = (table.keys // _CODE_SLOTS).astype(int)
    return {feature: table["expected"][features == feature] for feature in np.unique(features).tolist()}


def off_levels(residuals: Residuals, expected: Mapping[int, Floats]) -> list[Segment]:
    """Lists of the levels that are each off by more than chance (Benjamini and Hochberg), the surest first."""
    if not residuals.actual.any():
        return []
    claims = residuals.actual * (residuals.actual.sum() / (residuals.actual @ residuals.actual))
    lists = []
    for feature, due in expected.items():
        actual, due = sum_by(residuals.codes[feature], claims, len(due)), due * (claims.sum() / due.sum())
        gain = 2 * np.where(due > 0, np.maximum(kl_div(actual, due), 0), 0)
        order, ranks = np.argsort(-gain, kind="stable"), np.arange(1, len(gain) + 1)
        surest = order[: ranks[chdtrc(1, gain[order]) <= _FALSE_DISCOVERIES * ranks / len(gain)].max(initial=0)]
        for too_cheap in (True, False):
            side = surest[(actual > due)[surest] == too_cheap]
            for start in range(0, len(side), MAX_NAMED_LEVELS):
                named = side[start : start + MAX_NAMED_LEVELS]
                condition = Condition(feature, np.isin(np.arange(len(due)), named))
                lists.append((gain[named].sum(), Segment((condition,), too_cheap)))
    return [segment for _, segment in sorted(lists, key=lambda found: -found[0])[:_MAX_LISTS]]
