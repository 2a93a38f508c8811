"""The evidence on whether a model is wrong, and by how much."""

from dataclasses import dataclass

from sparkcal.findings.calibration.adaptive_test import AdaptiveTest, Direction
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.mispriced_share import MispricedShare, Shares
from sparkcal.findings.calibration.price_bins import PriceBin, PriceBins
from sparkcal.findings.calibration.reference_tests import DenuitTest, WaldTest
from sparkcal.findings.calibration.sign_tests import SignTests
from sparkcal.findings.calibration.structure import Structure, StructureFields
from sparkcal.findings.measuring.noise import Noise, NoiseFields, RebasedNoise
from sparkcal.findings.measuring.outcome import HypothesisTest
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.measuring.topic import Topic


@dataclass(frozen=True)
class CalibrationEvidence(Topic):
    measures = (
        Level(),
        Noise(),
        RebasedNoise(),
        AdaptiveTest(),
        SignTests(),
        MispricedShare(),
        Structure(),
        DenuitTest(),
        PriceBins(),
        WaldTest(),
    )

    level: Ratio
    noise: NoiseFields
    tests: tuple[HypothesisTest, ...]  # the first gives the verdict
    shares: Shares | None = None
    structure: StructureFields | None = None
    directions: tuple[Direction, ...] = ()
    bins: tuple[PriceBin, ...] = ()
