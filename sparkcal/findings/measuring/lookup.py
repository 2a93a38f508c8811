"""The paper's test functions: the sign of a gap, and the benchmark averaged by prediction."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Flags, Floats

# Rates this close are equal: it covers rounding in an average, and a float32 beside a float64.
TIE_TOLERANCE = 1e-7
_TIE_VALUE = 0.01
_MANTISSA_BITS = 52
_KNOTS_WORTH_SORTING = 1_000


def is_tie(benchmark: Floats, prediction: Floats) -> Flags:
    """Whether the two rates are equal, but for rounding."""
    return np.abs(benchmark - prediction) <= TIE_TOLERANCE * prediction


def sign_function(benchmark: Floats, prediction: Floats) -> Floats:
    """1, 0.01 or -1, as the benchmark is above, equal to or below the prediction."""
    return np.where(is_tie(benchmark, prediction), _TIE_VALUE, np.sign(benchmark - prediction))


def on_grid(prediction: Floats, bits: int | None) -> Floats:
    """Moves each prediction to the middle of its cell, on a grid of 2^bits cells per doubling."""
    if bits is None:
        return prediction
    dropped_bits = _MANTISSA_BITS - bits
    cell_start = (prediction.view(np.int64) >> dropped_bits) << dropped_bits
    half_a_cell = 1 << (dropped_bits - 1)
    return (cell_start | half_a_cell).view(np.float64)


@dataclass(frozen=True)
class Lookup:
    """A function of the prediction, given by its values at some knots.

    It is linear between the knots and flat outside them, unless `elsewhere` gives the values of all other prices.
    """

    knots: Floats
    values: Floats
    elsewhere: "Lookup | None" = None

    @classmethod
    def of(cls, knots: Floats, total: Floats, weight: Floats) -> "Lookup | None":
        """The weighted mean at each knot that has weight. None if no knot has."""
        kept = weight > 0
        return cls(knots[kept], total[kept] / weight[kept]) if kept.any() else None

    def _evaluate(self, prediction: Floats) -> Floats:
        if self.elsewhere is None:
            return np.interp(prediction, self.knots, self.values)
        knot = np.minimum(np.searchsorted(self.knots, prediction), len(self.knots) - 1)
        return np.where(self.knots[knot] == prediction, self.values[knot], self.elsewhere._evaluate(prediction))

    def __call__(self, prediction: Floats) -> Floats:
        if len(self.knots) < _KNOTS_WORTH_SORTING:
            return self._evaluate(prediction)
        order = np.argsort(prediction)  # in sorted order the searches stay in the processor's cache
        values = np.empty(len(prediction))
        values[order] = self._evaluate(prediction[order])
        return values


def price_ratio(prediction: Floats, other: Floats) -> Floats:
    """One price over another, in single precision, so that rounding does not part ratios that are equal."""
    return (prediction / other).astype(np.float32).astype(float)
