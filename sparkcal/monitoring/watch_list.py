"""The segments whose whole record counts as evidence, each less a toll for having been searched for.

Every rule that the search can form has a weight, fixed in advance, and the weights add up to less than one.
The weighted sum of all their evidence would be valid. A listed rule stands for its neighbours in that sum too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkcal.arrays import Floats, Integers
from sparkcal.benchmark.binning import Binning
from sparkcal.conditions.coded import Condition
from sparkcal.monitoring.period_sample import MOST_CODED_LEVELS
from sparkcal.monitoring.scout import Lead, Scout, leads_of
from sparkcal.search.segments import MAX_CONDITIONS, ScoredRule

_RECENT_PERIODS = 3
_LONG_LIST = 16  # then only the leading rule joins
_TOLL_TO_JOIN = 0.8  # the sample understates what all rows will show
# What a listed rule's weight is multiplied by: once, and for each condition. See docs/methods.md.
_ALLOWANCE, _NEIGHBOURS = 12.0, 2.5
_NEW_LEVELS = 0.05  # their share of a column's weight


@dataclass(frozen=True)
class Listed:
    rule: ScoredRule
    log_weight: float
    first_period: int  # that it judges


def _level_weights(binning: Binning, opening_codes: Integers) -> Floats:
    """A level that turns up later changes no other's."""
    known = np.bincount(opening_codes, minlength=binning.size) > 0
    return np.where(known, (1 - _NEW_LEVELS) / known.sum(), _NEW_LEVELS / (MOST_CODED_LEVELS + 2))


class RuleWeights:
    """Even over the number of conditions, then over the columns, then over a column's cuts or levels."""

    def __init__(self, binnings: Sequence[Binning], opening_codes: Sequence[Integers]) -> None:
        self._binnings, self._levels = binnings, list(map(_level_weights, binnings, opening_codes))

    def _of_condition(self, condition: Condition) -> float:
        binning = self._binnings[condition.feature]
        if not binning.is_categorical:
            return -math.log(2 * binning.size)  # up to a code, or from it on
        levels = self._levels[condition.feature][condition.accepts]
        return math.lgamma(len(levels) + 1) + float(np.log(levels / 2).sum())

    def log_weight(self, rule: ScoredRule) -> float:
        """Conditions give the same rule in any order."""
        orders = math.lgamma(len(_identity(rule)) + 1)
        columns = len(rule.conditions) * math.log(len(self._binnings))
        return orders - math.log(MAX_CONDITIONS) - columns + sum(map(self._of_condition, rule.conditions))


def _with_neighbours(weights: RuleWeights, rule: ScoredRule) -> float:
    return weights.log_weight(rule) + len(rule.conditions) * math.log(_NEIGHBOURS)


def _identity(rule: ScoredRule) -> frozenset[tuple[int, bytes]]:
    return frozenset((condition.feature, condition.accepts.tobytes()) for condition in rule.conditions)


def _starts(stop: int, last: Lead | None) -> set[int]:
    """Of the stretches to search: a late fault is diluted by the good periods before it."""
    recent = max(stop - _RECENT_PERIODS, 0)
    if stop % (1 + stop // 16):  # a long past changes slowly
        return {recent}
    return {0, last.start if last and last.score > 0 and last.start else stop // 2, recent}


def watch_list(scout: Scout) -> tuple[Listed, ...]:
    """In each period a rule that a search finds joins, if on the sample it has earned most of its toll."""
    weight = partial(_with_neighbours, RuleWeights(scout.binnings, scout.opening_codes))
    listed: dict[frozenset[tuple[int, bytes]], Listed] = {}
    lead: Lead | None = None
    for period in range(scout.opening, scout.periods):
        if not (window := scout.window(0, period + 1)):
            continue
        rules = [lead.rule] if lead else []
        for start in sorted(_starts(period + 1, lead)):
            rules += scout.search(scout.window(start, period + 1) if start else window)
        leads = leads_of(rules, window, lambda rule: -2 * _TOLL_TO_JOIN * weight(rule))
        for own in leads[: 1 if len(listed) >= _LONG_LIST else None]:
            if own.score > 0:
                allowed = weight(own.rule) + math.log(_ALLOWANCE)
                listed.setdefault(_identity(own.rule), Listed(own.rule, allowed, period))
        lead = next(iter(leads), None)
    return tuple(listed.values())
