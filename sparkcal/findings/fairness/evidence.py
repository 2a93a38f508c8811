"""What each protected group pays and claims."""

from dataclasses import dataclass

from sparkcal.findings.fairness.confirmed_segments import ConfirmedGroupSegment, GroupSegments
from sparkcal.findings.fairness.drivers import Driver, FairnessDrivers
from sparkcal.findings.fairness.groups import Fairness, GroupFairness
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class FairnessEvidence(Topic):
    measures = (GroupSegments(), Fairness(), FairnessDrivers())

    segments: tuple[ConfirmedGroupSegment, ...] = ()
    groups: tuple[GroupFairness, ...] = ()
    drivers: tuple[Driver, ...] = ()
