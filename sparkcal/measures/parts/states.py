"""The parts that the measures' states are made of. Each merges with `+`."""

from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Flags, Floats, Integers, Summed

LARGEST_KEPT = 101


@dataclass(frozen=True)
class Moments:
    """Count, means and centred cross-products, merged by Chan's formula so that nothing cancels."""

    count: int
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, *variables: Floats) -> "Moments":
        values = np.stack(variables)
        size, count = values.shape
        if count == 0:
            return cls(0, np.zeros(size), np.zeros((size, size)))
        shifted = values - values[:, :1]  # equal values then give exactly zero
        offset = shifted.mean(axis=1)
        shifted -= offset[:, None]
        return cls(count, values[:, 0] + offset, np.einsum("in,jn->ij", shifted, shifted))

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        step = other.mean - self.mean
        between = np.outer(step, step) * (self.count * other.count / count)
        return Moments(count, self.mean + step * other.count / count, self.products + other.products + between)


@dataclass(frozen=True)
class Score:
    """Sums of Z = residual x test function, with Z added up by policy before it is squared."""

    total: float
    squares: float
    model_variance: float  # what the family implies at a dispersion of one
    largest_square: float
    # For amounts: expected claims, and the same times the 8th power of the function where it is above or below 0.
    reach: tuple[float, float, float] = (0.0, 0.0, 0.0)
    pattern_error: float = 0.0  # what one standard error in the shares reported does to the total

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.total + other.total,
            self.squares + other.squares,
            self.model_variance + other.model_variance,
            max(self.largest_square, other.largest_square),
            (self.reach[0] + other.reach[0], self.reach[1] + other.reach[1], self.reach[2] + other.reach[2]),
            self.pattern_error + other.pattern_error,
        )

    @property
    def opposing(self) -> float:
        """How hard a further claim could pull the total to zero: about a 95th percentile of the function."""
        expected, above, below = self.reach
        return ((above if self.total < 0 else below) / expected) ** (1 / 8) if expected else 0.0


def reach_of(function: Floats, expected: Floats) -> tuple[float, float, float]:
    powered = np.square(np.square(np.square(function))) * expected
    return float(expected.sum()), float(powered @ (function > 0)), float(powered @ (function < 0))


@dataclass(frozen=True)
class Largest:
    """The largest positive values, in falling order."""

    values: Floats

    @classmethod
    def of(cls, values: Floats) -> "Largest":
        return cls(np.sort(values[values > 0])[::-1][:LARGEST_KEPT])

    def __add__(self, other: "Largest") -> "Largest":
        return Largest.of(np.concatenate([self.values, other.values]))


@dataclass(frozen=True)
class Span:
    """The lowest and highest value in each group."""

    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, group: Integers, values: Floats, size: int) -> "Span":
        lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
        with np.errstate(invalid="ignore"):  # the group of missing values
            np.minimum.at(lowest, group, values)
            np.maximum.at(highest, group, values)
        return cls(lowest, highest)

    def __add__(self, other: "Span") -> "Span":
        return Span(np.fmin(self.lowest, other.lowest), np.fmax(self.highest, other.highest))


@dataclass(frozen=True)
class Groups(Summed):
    """One entry for each group of rows."""

    rows: Floats
    exposure: Floats
    actual: Floats
    expected: Floats
    squares: Floats  # of the residuals, added up by policy first
    model_variance: Floats
    pattern_error: Floats

    def take(self, chosen: Flags) -> "Groups":
        return Groups(*(values[chosen] for values in vars(self).values()))
