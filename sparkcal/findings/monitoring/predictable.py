"""The test functions of the predictable e-value: before each period, it picks one segment to test in that period.

Each fold of policies gets its segment from the past of the other folds. A renewing policy keeps its hidden risk,
so its own past would predict its future under a right model too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sparkcal.core.arrays import Flags, Floats, Integers
from sparkcal.core.conditions.coded import accepted_codes
from sparkcal.findings.monitoring.rule_search import FOLDS, Candidate, PeriodRuleSearch, best_candidate

_HALF_WEIGHT_SCORE = 8.0  # on the chi-square scale: a rule that scores this is tested at half of its effect
_GROWTH_BETWEEN_SEARCHES = 1.5  # the past must grow by this factor before it is searched again


def _best_before_each_period(search: PeriodRuleSearch, fold: int) -> Iterator[tuple[int, Candidate]]:
    """Each period, with the best rule in the earlier periods of the other folds. Skips a period that has none."""
    best: Candidate | None = None
    last_searched = 0
    for period in range(search.opening_periods, search.period_count):
        past = search.window(0, period, without_fold=fold)
        if past is None:
            continue
        rules = [best.rule] if best else []
        if period >= _GROWTH_BETWEEN_SEARCHES * last_searched:
            rules += search.find_rules(past)
            last_searched = period
        best = best_candidate(rules, past)
        if best:
            yield period, best


@dataclass(frozen=True)
class PredictableFunctions:
    """One test function for each period and fold. It equals an effect inside one segment, and zero outside it."""

    effects: Floats  # the log of the segment's past actual/expected, faded unless it is well beyond chance
    accepts: dict[int, Flags]  # by column: for each function, the codes that its segment covers

    def __call__(self, period: Integers, fold: Integers, codes: Sequence[Integers]) -> Floats:
        """For each row, the value of the function of its period and fold."""
        function = period * FOLDS + fold
        inside = np.ones(len(function), bool)
        for column, accepts in self.accepts.items():
            code_count = accepts.shape[1]
            inside &= accepts.ravel().take(function * code_count + codes[column])
        return self.effects.take(function) * inside

    @classmethod
    def of(cls, search: PeriodRuleSearch) -> "PredictableFunctions":
        """Chooses every function of one model. It is zero where the past gave no rule."""
        effects = np.zeros(search.period_count * FOLDS)
        accepts: dict[int, Flags] = {}
        for fold in range(FOLDS):
            for period, best in _best_before_each_period(search, fold):
                function = period * FOLDS + fold
                effects[function] = best.effect * expit((best.score - _HALF_WEIGHT_SCORE) / 2)
                for column, codes in accepted_codes(best.rule.conditions):
                    table = accepts.setdefault(column, np.ones((len(effects), len(codes)), bool))
                    table[function] = codes
        return cls(effects, accepts)
