"""The evidence on a model over time. `watch` gives all of it but the pattern of reporting."""

from dataclasses import dataclass, field, replace

from sparkcal.findings.measuring.topic import Topic
from sparkcal.findings.monitoring.development import Development, GroupShare, ReportedShare
from sparkcal.findings.monitoring.outcome import Alarm, Period, SegmentPeriod


@dataclass(frozen=True)
class MonitoringEvidence(Topic):
    measures = (Development(),)

    alarm: Alarm = field(default_factory=Alarm)
    periods: tuple[Period, ...] = ()
    alarm_segments: tuple[SegmentPeriod, ...] = ()
    development: tuple[ReportedShare, ...] = ()
    development_by_group: tuple[GroupShare, ...] = ()

    def in_doubt(self) -> "MonitoringEvidence":
        """The same evidence, with any alarm made provisional because a doubt may explain it."""
        periods = tuple(replace(period, provisional=period.provisional or period.alarm) for period in self.periods)
        alarm = self.alarm
        if alarm.alarm_period is not None:
            first_alarm = next(period.period for period in periods if period.alarm)
            alarm = replace(alarm, alarm_period=None, provisional_alarm=first_alarm)
        return replace(self, alarm=alarm, periods=periods)
