"""The segment that an alarm names: the one that is most off in all periods and folds."""

from collections.abc import Sequence

from sparkcal.arrays import sum_by
from sparkcal.conditions.coded import Condition
from sparkcal.monitoring.scout import Lead, Scout, Window, best_lead, evidence_by_start, leads_of, sums_by_period
from sparkcal.monitoring.watch_list import RuleWeights
from sparkcal.search.segments import ScoredRule

_KEPT_WITHOUT_PRICE = 0.7  # of the score
_EARNED_SCORE = 6.0  # beyond the toll of the search, evidence of 20


def _by_features(lead: Lead, window: Window, price_column: int) -> ScoredRule:
    """A tariff is changed by its features, so a band of prices is named only if it matters."""
    plain = lead.rule
    for position, condition in reversed(list(enumerate(plain.conditions))):
        if condition.feature == price_column:
            plain = plain.without(position)
    found = best_lead([plain], window) if plain.conditions else None
    return plain if found and found.score >= _KEPT_WITHOUT_PRICE * lead.score else lead.rule


def _peak(rule: ScoredRule, window: Window) -> float:
    """Its highest score at the end of any period."""
    totals = sum_by(window[1], window[0].actual)
    sums = *sums_by_period(rule, window, len(totals)), totals
    return max(evidence_by_start(*(own[: last + 1] for own in sums)).max() for last in range(len(totals)))


def suspect(scout: Scout, known: Sequence[ScoredRule], per_year: int) -> tuple[Condition, ...]:
    stop = scout.periods
    if not (window := scout.window(0, stop)):
        return ()
    starts = {stop // 2, stop * 3 // 4, max(stop - 2, 0)} - {0}
    rules = [*known, *scout.search(window)]
    rules += [rule for start in sorted(starts) for rule in scout.search(scout.window(start, stop))]
    if not (lead := best_lead(rules, window)):
        return ()
    if lead.start not in (0, *starts):
        lead = best_lead([lead.rule, *scout.search(scout.window(lead.start, stop))], window) or lead
    weights = RuleWeights(scout.binnings, scout.opening_codes)

    def toll(rule: ScoredRule) -> float:
        return -2 * weights.log_weight(rule)

    def at_its_peak(rule: ScoredRule) -> float:
        return _peak(rule, window) - toll(rule)

    def over_whole_years(rule: ScoredRule) -> float:
        return leads_of([rule], window, toll, per_year)[0].score

    # A season must not lend its evidence to a chance find, nor hide a fault that lasts.
    named = lead.rule
    for score in (at_its_peak, over_whole_years):
        own = score(named)
        if own < _EARNED_SCORE < score(best := max(rules, key=score)) - max(own, 0):
            named = best
    return _by_features(best_lead([named], window) or lead, window, len(scout.binnings) - 1).conditions
