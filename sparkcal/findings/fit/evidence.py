"""The evidence on how well a model fits and ranks the claims."""

from dataclasses import dataclass

from sparkcal.findings.fit.curves import CurvePoint, Curves, LookupPoint
from sparkcal.findings.fit.deviances import Deviances, Fit
from sparkcal.findings.fit.double_lift import DoubleLift, LiftGroup
from sparkcal.findings.fit.ranking import Ranking, RankingFields
from sparkcal.findings.fit.recalibration_gain import RecalibrationFields, RecalibrationGain
from sparkcal.findings.fit.yes_no import YesNo, YesNoFields
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class FitEvidence(Topic):
    measures = (Fit(), Ranking(), YesNo(), RecalibrationGain(), DoubleLift(), Curves())

    deviances: Deviances
    ranking: RankingFields | None = None
    yes_no: YesNoFields | None = None
    recalibration: RecalibrationFields | None = None
    lift: tuple[LiftGroup, ...] = ()
    curves: tuple[CurvePoint, ...] = ()
    lookup: tuple[LookupPoint, ...] = ()

    @property
    def effect_of_recalibration(self) -> str | None:
        return self.recalibration.recalibration if self.recalibration else None
