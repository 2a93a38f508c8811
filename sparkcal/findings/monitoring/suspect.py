"""Finds the suspect: the segment that is most off in all periods and folds, which an alarm would name."""

from collections.abc import Sequence

from sparkcal.core.conditions.coded import Condition
from sparkcal.findings.monitoring.rule_search import (
    Candidate,
    PeriodRuleSearch,
    Window,
    best_candidate,
    rank_rules,
    scores_by_start,
)
from sparkcal.findings.monitoring.watch_list import RuleWeights
from sparkcal.findings.segments.search import ScoredRule

_KEPT_WITHOUT_PRICE = 0.7  # the share of its score that a rule must keep, for its band of prices to be dropped
_CONVINCING_SCORE = 6.0  # beyond the penalty for the search, an e-value of 20


def _drop_needless_price(candidate: Candidate, window: Window, price_column: int) -> ScoredRule:
    """The rule without its conditions on the price, unless they matter. A tariff is changed by its features."""
    rule = candidate.rule
    for position, condition in reversed(list(enumerate(rule.conditions))):
        if condition.feature == price_column:
            rule = rule.without(position)
    without_price = best_candidate([rule], window) if rule.conditions else None
    if without_price and without_price.score >= _KEPT_WITHOUT_PRICE * candidate.score:
        return rule
    return candidate.rule


def _peak_score(rule: ScoredRule, window: Window) -> float:
    """The highest score that the rule had at the end of any period."""
    book_claims = window.claims_by_period()
    actual, expected = window.rule_sums(rule, len(book_claims))
    return max(
        scores_by_start(actual[:stop], expected[:stop], book_claims[:stop]).max()
        for stop in range(1, len(book_claims) + 1)
    )


def _prefer_convincing(
    chosen: ScoredRule, rules: Sequence[ScoredRule], window: Window, weights: RuleWeights, periods_per_year: int
) -> ScoredRule:
    """The chosen rule, unless it is not convincing and another of the `rules` is convincingly better.

    Rules are compared at their peak, so that a season does not lend its evidence to a chance find. Then they are
    compared over whole years, so that a season does not hide a fault that lasts.
    """

    def penalty(rule: ScoredRule) -> float:
        return -2 * weights.log_weight(rule)

    def score_at_its_peak(rule: ScoredRule) -> float:
        return _peak_score(rule, window) - penalty(rule)

    def score_over_whole_years(rule: ScoredRule) -> float:
        [candidate] = rank_rules([rule], window, penalty, periods_per_year)
        return candidate.score

    for score in (score_at_its_peak, score_over_whole_years):
        chosen_score = score(chosen)
        if chosen_score < _CONVINCING_SCORE:
            rival = max(rules, key=score)
            if score(rival) - max(chosen_score, 0) > _CONVINCING_SCORE:
                chosen = rival
    return chosen


def find_suspect(
    search: PeriodRuleSearch, known_rules: Sequence[ScoredRule], periods_per_year: int
) -> tuple[Condition, ...]:
    """The suspect's conditions, chosen from the known rules and from fresh searches. Empty if there is none."""
    stop = search.period_count
    window = search.window(0, stop)
    if window is None:
        return ()
    late_starts = {stop // 2, stop * 3 // 4, max(stop - 2, 0)} - {0}
    rules = [*known_rules, *search.find_rules(window)]
    for start in sorted(late_starts):
        rules += search.find_rules(search.window(start, stop))
    best = best_candidate(rules, window)
    if best is None:
        return ()
    if best.start not in (0, *late_starts):  # the stretch since its own start has not been searched yet
        since_start = search.find_rules(search.window(best.start, stop))
        best = best_candidate([best.rule, *since_start], window) or best

    weights = RuleWeights(search.binnings, search.opening_codes)
    chosen = _prefer_convincing(best.rule, rules, window, weights, periods_per_year)
    price_column = len(search.binnings) - 1
    return _drop_needless_price(best_candidate([chosen], window) or best, window, price_column).conditions
