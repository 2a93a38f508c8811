"""The test that gives a model's verdict, and whether it had enough claims to go on."""

from sparkcal.findings.calibration.adaptive_test import AdaptiveTest
from sparkcal.findings.calibration.mispriced_share import detectable_level_error
from sparkcal.findings.calibration.sign_tests import SignTests
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.outcome import HypothesisTest

_FEW_CLAIMS = 100


def headline_test(model: Findings) -> HypothesisTest:
    """Returns the test that gives the verdict: the adaptive test or, under scope paper, the sign test."""
    if model.settings.scope == "paper":
        return model.of(SignTests).calibration
    return model.of(AdaptiveTest).calibration


def has_too_few_claims(model: Findings) -> bool:
    """Whether the claims are too few to keep a model just because it is not rejected.

    They are if an error of 100% in every price could go unseen or, with few claims, an error of 50%.
    """
    tolerated_error = 0.5 if model.judged.claim_rows < _FEW_CLAIMS else 1
    return detectable_level_error(model) >= tolerated_error
