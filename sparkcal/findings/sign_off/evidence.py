"""The limits on the error of a model's worst group."""

from dataclasses import dataclass, field

from sparkcal.findings.measuring.topic import Topic
from sparkcal.findings.sign_off.limits import Limit, RepairedLimit, SignOff, SignOffFields


@dataclass(frozen=True)
class SignOffEvidence(Topic):
    measures = (SignOff(),)
    scopes = ("full", "tests")

    checked: SignOffFields = field(default_factory=SignOffFields)
    limits: tuple[Limit, ...] = ()
    repaired_limits: tuple[RepairedLimit, ...] = ()
