"""The topics of a review."""

from dataclasses import dataclass
from typing import Any, get_type_hints

from sparkcal.findings.calibration.evidence import CalibrationEvidence
from sparkcal.findings.causes.evidence import CauseEvidence
from sparkcal.findings.comparison.evidence import ComparisonEvidence
from sparkcal.findings.doubts.evidence import DoubtEvidence
from sparkcal.findings.fairness.evidence import FairnessEvidence
from sparkcal.findings.fit.evidence import FitEvidence
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.topic import AnyMeasure, Topic
from sparkcal.findings.monitoring.evidence import MonitoringEvidence
from sparkcal.findings.repair.evidence import RepairEvidence
from sparkcal.findings.segments.evidence import SegmentEvidence
from sparkcal.findings.sign_off.evidence import SignOffEvidence


@dataclass(frozen=True)
class Topics:
    """What each topic found about one model."""

    calibration: CalibrationEvidence
    fit: FitEvidence
    causes: CauseEvidence
    segments: SegmentEvidence
    repair: RepairEvidence
    sign_off: SignOffEvidence
    comparison: ComparisonEvidence
    impact: ImpactEvidence
    fairness: FairnessEvidence
    monitoring: MonitoringEvidence
    doubts: DoubtEvidence

    @staticmethod
    def of(model: Findings) -> "Topics":
        """Concludes every measure that the review has taken."""
        topics: dict[str, Any] = {}
        for name, topic in TOPICS.items():
            measures = topic.measures_in(model.settings.scope)
            topics[name] = topic.of([row for measure in measures for row in measure.rows(model.of(type(measure)))])
        return Topics(**topics)


TOPICS: dict[str, type[Topic]] = get_type_hints(Topics)


def measures_of(scope: str) -> list[AnyMeasure]:
    """The measures that a review of this scope takes."""
    return [measure for topic in TOPICS.values() for measure in topic.measures_in(scope)]
