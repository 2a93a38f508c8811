"""The outcome of a test. P-values are kept as logarithms, since they can lie far below the smallest double."""

import math
from dataclasses import dataclass, replace

from scipy.special import log_ndtr

from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.measuring.states import Moments

HYPOTHESES = ("calibration", "auto_calibration")
ROUNDING_ERROR = 1e-13  # a standard deviation below this share of the mean counts as none


@dataclass(frozen=True)
class HypothesisTest(Row):
    """A test as it is stored in the result."""

    table = "tests"
    hypothesis: str
    method: str
    statistic: float | None
    p_value: float | None
    log10_p: float | None
    rejected: bool
    n: int
    direction: str | None
    note: str | None


@dataclass(frozen=True)
class Outcome:
    """The outcome of one test of one hypothesis. If it has no statistic, the note says why."""

    n: int
    statistic: float | None = None
    log_p: float | None = None
    note: str | None = None
    direction: str | None = None
    rejected: bool | None = None  # only for a test that has no p-value

    def rejects(self, alpha: float) -> bool:
        if self.log_p is None:
            return bool(self.rejected)
        return self.log_p <= math.log(alpha)

    def row(self, hypothesis: str, method: str, alpha: float) -> HypothesisTest:
        """Returns the row that is stored. Its p-value is never rounded down to zero."""
        p_value = log10_p = None
        if self.log_p is not None:
            p_value = max(math.exp(self.log_p), math.ulp(0))
            log10_p = self.log_p / math.log(10)
        return HypothesisTest(
            hypothesis=hypothesis,
            method=method,
            statistic=self.statistic,
            p_value=p_value,
            log10_p=log10_p,
            rejected=self.rejects(alpha),
            n=self.n,
            direction=self.direction,
            note=self.note,
        )

    def with_caution_on_repeats(self, repeats_policies: bool) -> "Outcome":
        """Adds a caution to a test that takes rows as independent, if some policies have several rows."""
        if not repeats_policies:
            return self
        caution = "Takes a policy's rows as independent, so it rejects too often here."
        return replace(self, note=f"{self.note or ''} {caution}".strip())


def log_tail(statistic: float, *, two_sided: bool) -> float:
    """Returns the log of the p-value of a standard normal statistic. A one-sided test takes the upper tail."""
    if two_sided:
        return min(math.log(2) + float(log_ndtr(-abs(statistic))), 0.0)
    return float(log_ndtr(-statistic))


def standard_error(moments: Moments) -> float | None:
    """Returns the standard error of the mean, or None if the values do not vary beyond rounding."""
    if moments.count < 2:
        return None
    deviation = math.sqrt(moments.products[0, 0] / (moments.count - 1))
    return deviation / math.sqrt(moments.count) if deviation > ROUNDING_ERROR * abs(moments.mean[0]) else None
