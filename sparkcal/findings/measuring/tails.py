"""Estimates the size of a large claim that a book has not had yet.

Without such a claim, the mean and the variance of uncapped amounts are both too low, and a right model looks too
dear. So a finding must survive one further claim, whose size follows from how heavy the tail is.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats
from sparkcal.findings.measuring.states import Largest

# The further claim is a multiple of the largest one seen, interpolated between these values of Hill's index.
# That index is about 0.25 for gamma sizes, and 0.67 for Pareto sizes of shape 1.5.
_INDICES = (0.33, 0.55, 0.8)
_MULTIPLES = (0.0, 2.0, 3.0)
_FEWEST_IN_TAIL = 10
_TIES_AT_A_CAP = 5
_MOST_CAPS_IN_A_ROW = 3  # a row with several claims can exceed the cap


def is_capped(amounts: Largest) -> bool:
    """Whether the amounts have reached a cap, which shows as a run of equal amounts near the top.

    A few rows with several claims may lie above the cap.
    """
    top = amounts.values[: max(2 * _TIES_AT_A_CAP, len(amounts.values) // 4)]
    run_starts = top[: max(len(top) - _TIES_AT_A_CAP + 1, 0)]
    run_ends = top[_TIES_AT_A_CAP - 1 :]
    tied_amounts = run_starts[np.isclose(run_starts, run_ends, rtol=1e-9, atol=0)]
    return bool(len(tied_amounts) and top.max() <= _MOST_CAPS_IN_A_ROW * tied_amounts.max())


@dataclass(frozen=True)
class Tail:
    """How heavy the tail of the claim sizes is."""

    index: float = 0.0  # Hill's estimate of 1 / alpha
    multiple: float = 0.0  # the further claim, divided by the largest claim seen

    @classmethod
    def of(cls, sizes: Largest, claims: int) -> "Tail":
        """Estimates the tail from the largest sizes, of which it uses about the square root of `claims`."""
        top = sizes.values[: max(round(math.sqrt(claims)), _FEWEST_IN_TAIL) + 1]
        if len(top) < 2:
            return cls()
        largest, threshold = top[0], top[-1]
        index = float(np.log(top[:-1] / threshold).mean())
        # A largest claim beyond what the tail leads one to expect is no reason to fear a still larger one.
        expected_largest = threshold * len(top) ** min(index, 2.0)
        return cls(index, float(np.interp(index, _INDICES, _MULTIPLES) * min(expected_largest / largest, 1)))

    def further_claim(self, seen: Largest) -> float:
        """Returns the size of the claim that may yet come."""
        return self.multiple * float(seen.values.max(initial=0))

    def in_part(self, share: Floats) -> Floats:
        """Returns the largest claim to expect in a share of the book, relative to that of the whole book."""
        return np.minimum(share, 1) ** min(self.index, 1.0)
