"""The watch list: segments whose whole history counts as evidence, less a penalty for having been searched for.

Every rule that the search can form has a weight, fixed in advance, and the weights add up to less than one.
The weighted sum of all their e-values would be valid. A listed rule stands for its neighbours in that sum too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Integers
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition
from sparkcal.findings.monitoring.period_sample import MOST_CODED_LEVELS
from sparkcal.findings.monitoring.rule_search import Candidate, PeriodRuleSearch, rank_rules
from sparkcal.findings.segments.search import MAX_CONDITIONS, ScoredRule

_RECENT_PERIODS = 3
_LONG_PAST = 16  # periods; with each so many, the whole past is searched less often
_LONG_LIST = 16  # rules; from then on, only the best rule of a period may join
_PENALTY_SHARE_TO_JOIN = 0.8  # less than all of it, since the sample understates what all rows will show
# What a listed rule's weight is multiplied by: once, and for each condition. See docs/methods.md.
_ALLOWANCE, _NEIGHBOURS = 12.0, 2.5
_NEW_LEVELS_SHARE = 0.05  # of a column's weight, kept for the levels that the opening periods lack

_RuleKey = frozenset[tuple[int, bytes]]


@dataclass(frozen=True)
class WatchListEntry:
    """A rule on the watch list."""

    rule: ScoredRule
    log_weight: float
    first_period: int  # the first whose e-value it counts in


def _rule_key(rule: ScoredRule) -> _RuleKey:
    """A key that is equal for rules with the same conditions, in any order."""
    return frozenset((condition.feature, condition.accepts.tobytes()) for condition in rule.conditions)


def _level_weights(binning: Binning, opening_codes: Integers) -> Floats:
    """The weight of each code of a column. A level that turns up later changes the weight of no other."""
    is_known = np.bincount(opening_codes, minlength=binning.size) > 0
    of_known = (1 - _NEW_LEVELS_SHARE) / is_known.sum()
    of_new = _NEW_LEVELS_SHARE / (MOST_CODED_LEVELS + 2)  # with the codes for missing values and for other levels
    return np.where(is_known, of_known, of_new)


class RuleWeights:
    """The weight that each possible rule has in advance.

    It is spread evenly over the number of conditions, then over the columns, then over a column's cuts or levels.
    """

    def __init__(self, binnings: Sequence[Binning], opening_codes: Sequence[Integers]) -> None:
        self._binnings = binnings
        self._level_weights = list(map(_level_weights, binnings, opening_codes))

    def _log_weight_in_column(self, condition: Condition) -> float:
        binning = self._binnings[condition.feature]
        if not binning.is_categorical:
            return -math.log(2 * binning.size)  # up to a code, or from it on
        weights = self._level_weights[condition.feature][condition.accepts]
        log_orders = math.lgamma(len(weights) + 1)
        return log_orders + float(np.log(weights / 2).sum())

    def log_weight(self, rule: ScoredRule) -> float:
        """The log of the rule's weight. Its conditions give the same rule in any order, so every order counts."""
        log_orders = math.lgamma(len(_rule_key(rule)) + 1)
        log_column_choices = len(rule.conditions) * math.log(len(self._binnings))
        within_columns = sum(map(self._log_weight_in_column, rule.conditions))
        return log_orders - math.log(MAX_CONDITIONS) - log_column_choices + within_columns


def _starts_to_search(stop: int, last_best: Candidate | None) -> set[int]:
    """The first periods of the stretches to search. A late fault is diluted by the good periods before it."""
    recent = max(stop - _RECENT_PERIODS, 0)
    periods_between_full_searches = 1 + stop // _LONG_PAST  # a long past changes slowly
    if stop % periods_between_full_searches != 0:
        return {recent}
    if last_best and last_best.score > 0 and last_best.start > 0:
        return {0, last_best.start, recent}
    return {0, stop // 2, recent}


def watch_list(search: PeriodRuleSearch) -> tuple[WatchListEntry, ...]:
    """Builds one model's list, period by period. A rule joins once its score on the sample nears its penalty."""
    weights = RuleWeights(search.binnings, search.opening_codes)

    def log_weight_with_neighbours(rule: ScoredRule) -> float:
        return weights.log_weight(rule) + len(rule.conditions) * math.log(_NEIGHBOURS)

    def penalty_to_join(rule: ScoredRule) -> float:
        return -2 * _PENALTY_SHARE_TO_JOIN * log_weight_with_neighbours(rule)

    entries: dict[_RuleKey, WatchListEntry] = {}
    best: Candidate | None = None
    for period in range(search.opening_periods, search.period_count):
        stop = period + 1
        so_far = search.window(0, stop)
        if so_far is None:
            continue
        rules = [best.rule] if best else []
        for start in sorted(_starts_to_search(stop, best)):
            rules += search.find_rules(search.window(start, stop) if start > 0 else so_far)
        candidates = rank_rules(rules, so_far, penalty_to_join)
        best = candidates[0] if candidates else None
        if len(entries) >= _LONG_LIST:
            candidates = candidates[:1]
        for candidate in candidates:
            if candidate.score > 0:
                log_weight = log_weight_with_neighbours(candidate.rule) + math.log(_ALLOWANCE)
                entries.setdefault(_rule_key(candidate.rule), WatchListEntry(candidate.rule, log_weight, period))
    return tuple(entries.values())
