"""The segment that an alarm names: the one that is most off in all periods and folds."""

from collections.abc import Sequence

from sparkcal.conditions.coded import Condition
from sparkcal.monitoring.scout import Lead, Scout, Window, best_lead
from sparkcal.search.segments import ScoredRule

_KEPT_WITHOUT_PRICE = 0.7  # of the score
_PLAIN_SCORE = 15.0


def _by_features(lead: Lead, window: Window, price_column: int) -> ScoredRule:
    """A tariff is changed by its features, so a band of prices is named only if it matters."""
    plain = lead.rule
    for position, condition in reversed(list(enumerate(plain.conditions))):
        if condition.feature == price_column:
            plain = plain.without(position)
    found = best_lead([plain], window) if plain.conditions else None
    return plain if found and found.score >= _KEPT_WITHOUT_PRICE * lead.score else lead.rule


def suspect(scout: Scout, known: Sequence[ScoredRule], per_year: int) -> tuple[Condition, ...]:
    stop = scout.periods
    if not (window := scout.window(0, stop)):
        return ()
    starts = {stop // 2, stop * 3 // 4, max(stop - 2, 0)} - {0}
    rules = [*known, *scout.search(window)]
    rules += [rule for start in sorted(starts) for rule in scout.search(scout.window(start, stop))]
    yearly = best_lead(rules, window, per_year)
    if (lead := best_lead(rules, window)) and lead.start not in (0, *starts):
        lead = best_lead([lead.rule, *scout.search(scout.window(lead.start, stop))], window)
    if lead and yearly and yearly.score > _PLAIN_SCORE:  # a season must not hide a fault that lasts
        own = best_lead([lead.rule], window, per_year)
        lead = yearly if own and own.score < yearly.score - _PLAIN_SCORE else lead
    return _by_features(lead, window, len(scout.binnings) - 1).conditions if lead else ()
