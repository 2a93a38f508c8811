"""The test that gives a model's verdict, and whether it had enough claims to go on."""

from sparkcal.measures.adaptive_test import AdaptiveTest
from sparkcal.measures.mispriced_share import detectable_level_error
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.parts.outcome import HypothesisTest
from sparkcal.measures.sign_tests import SignTests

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
