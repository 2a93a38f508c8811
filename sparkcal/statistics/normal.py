"""The paper's statistic, and p-values that survive far below the smallest double."""

import math
from dataclasses import dataclass
from typing import Any

from scipy.special import log_ndtr

from sparkcal.sums.accumulators import Moments

_NO_SPREAD = 1e-13


@dataclass(frozen=True)
class Outcome:
    """One test of one hypothesis. Without a statistic, the note says why."""

    n: int
    statistic: float | None = None
    log_p: float | None = None
    note: str | None = None
    direction: str | None = None
    rejected: bool | None = None  # only for a test that has no p-value

    def rejects(self, alpha: float) -> bool:
        return bool(self.rejected) if self.log_p is None else self.log_p <= math.log(alpha)

    def fields(self, alpha: float) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "p_value": None if self.log_p is None else max(math.exp(self.log_p), math.ulp(0)),
            "log10_p": None if self.log_p is None else self.log_p / math.log(10),
            "rejected": self.rejects(alpha),
            "n": self.n,
            "direction": self.direction,
            "note": self.note,
        }


def log_tail(statistic: float, *, two_sided: bool) -> float:
    if two_sided:
        return min(math.log(2) + float(log_ndtr(-abs(statistic))), 0.0)
    return float(log_ndtr(-statistic))


def standard_error(moments: Moments) -> float | None:
    """Of the mean. None if the values do not vary beyond rounding."""
    if moments.count < 2:
        return None
    spread = math.sqrt(moments.products[0, 0] / (moments.count - 1))
    return spread / math.sqrt(moments.count) if spread > _NO_SPREAD * abs(moments.mean[0]) else None


def sign_test(z: Moments) -> Outcome:
    """mean(Z) / sqrt(S^2 / n), with a two-sided normal p-value."""
    error = standard_error(z)
    if error is None:
        return Outcome(z.count, note="No statistic: Z is the same for every test policy.")
    statistic = float(z.mean[0] / error)
    return Outcome(z.count, statistic, log_tail(statistic, two_sided=True))
