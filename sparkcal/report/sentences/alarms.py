"""The sentences that say what monitoring found."""

from sparkcal.core.errors import count_of, join_words
from sparkcal.findings.monitoring.mix import PSI_THRESHOLD
from sparkcal.findings.monitoring.outcome import Period
from sparkcal.result.model import Model

_COLUMNS_NAMED = 3


def psi_by_column(model: Model, period: Period) -> dict[str, float]:
    """The population stability index (PSI) of each feature and of the model's prices, the largest first."""
    psi = dict(period.psi_by_feature)
    psi[model.name] = period.psi
    return {name: psi[name] for name in sorted(psi, key=lambda name: -psi[name])}


def _segment_sentences(model: Model) -> list[str]:
    """The sentence on the segment behind an alarm, if one is named."""
    segment, onset = model.monitoring.alarm.alarm_segment, model.monitoring.alarm.alarm_onset
    labels = [row.period for row in model.monitoring.alarm_segments]
    if onset not in labels:
        return [f"The clearest fault is where {segment}."] if segment else []
    since_onset = [row.ratio for row in model.monitoring.alarm_segments[labels.index(onset) :]]
    excess = sum(ratio.actual for ratio in since_onset) / sum(ratio.expected for ratio in since_onset) - 1
    since = f"since about {onset}"
    if onset == model.monitoring.periods[0].period:
        since = f"since the first judged period, {onset}, or earlier"
    return [
        f"The clearest fault is where {segment}: priced too {'low' if excess > 0 else 'high'} "
        f"{since}, with claims {abs(excess):.0%} {'above' if excess > 0 else 'below'} the periods' level."
    ]


def alarm_sentences(model: Model) -> list[str]:
    """The sentences on monitoring. The first belongs in the verdict. Without monitoring there are none."""
    periods = model.monitoring.periods
    if not periods:
        return []
    details = []
    if model.monitoring.alarm.alarm_period is not None:
        headline = f"Monitoring raised an alarm in {model.monitoring.alarm.alarm_period}."
        details = _segment_sentences(model)
    elif raised_in := model.monitoring.alarm.provisional_alarm:
        until = "the doubt is settled" if model.doubt_codes else "it rests on mature periods and outlasts a year"
        headline = f"Monitoring raised a provisional alarm in {raised_in}; it trips no gate until {until}."
        details = _segment_sentences(model)
    elif len(periods) == 1:
        headline = "Monitoring has one period so far, and needs more to tell."
    else:
        headline = f"Monitoring raises no alarm in {count_of(len(periods), 'period')}."
    latest = periods[-1]
    if latest.mix_changed:
        moved = [name for name, psi in psi_by_column(model, latest).items() if psi >= PSI_THRESHOLD]
        headline += " The mix of business has changed, which alone is no fault."
        details.append(f"The mix has moved most in {join_words(moved[:_COLUMNS_NAMED])}.")
    return [headline, *details]
