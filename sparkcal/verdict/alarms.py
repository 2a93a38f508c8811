"""What monitoring found, in words."""

from sparkcal.errors import count_of, listed
from sparkcal.monitoring.mix import CHANGED
from sparkcal.monitoring.outcome import Period
from sparkcal.result.typed import Model


def stabilities(model: Model, period: Period) -> dict[str, float]:
    """By what they describe, the largest first."""
    found = {name.removeprefix("psi_"): value for name, value in period.psi_by_feature.items()}
    return dict(sorted((found | {model.name: period.psi}).items(), key=lambda item: -item[1]))


def _segment(model: Model) -> list[str]:
    labels, onset = [row.period for row in model.alarm_segments], model.alarm.alarm_onset
    if onset not in labels:
        return [f"The clearest fault is where {model.alarm.alarm_segment}."] if model.alarm.alarm_segment else []
    since = [row.ratio for row in model.alarm_segments[labels.index(onset) :]]
    excess = sum(own.actual for own in since) / sum(own.expected for own in since) - 1
    began = (
        f"since the first judged period, {onset}, or earlier"
        if onset == model.periods[0].period
        else f"since about {onset}"
    )
    return [
        f"The clearest fault is where {model.alarm.alarm_segment}: priced too {'low' if excess > 0 else 'high'} "
        f"{began}, with claims {abs(excess):.0%} {'above' if excess > 0 else 'below'} the periods' level."
    ]


def alarm_sentences(model: Model) -> list[str]:
    """The first belongs in the verdict. None without monitoring."""
    if not (periods := model.periods):
        return []
    sentences = [f"Monitoring raises no alarm in {count_of(len(periods), 'period')}."]
    if len(periods) == 1:
        sentences = ["Monitoring has one period so far, and needs more to tell."]
    if model.alarm.alarm_period is not None:
        sentences = [f"Monitoring raised an alarm in {model.alarm.alarm_period}.", *_segment(model)]
    elif raised := model.alarm.provisional_alarm:
        until = (
            "the doubt is settled" if model.headline.doubts else "it rests on mature periods and outlasts a year"
        )
        sentences = [
            f"Monitoring raised a provisional alarm in {raised}; it trips no gate until {until}.",
            *_segment(model),
        ]
    if periods[-1].mix_changed:
        moved = [name for name, index in stabilities(model, periods[-1]).items() if index >= CHANGED][:3]
        sentences[0] += " The mix of business has changed, which alone is no fault."
        sentences.append(f"The mix has moved most in {listed(moved)}.")
    return sentences
