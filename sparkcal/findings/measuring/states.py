"""The parts that the measures' states are made of. Each merges with `+`."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, Summed

LARGEST_KEPT = 101


@dataclass(frozen=True)
class Moments:
    """The count, means and centred cross-products of some variables.

    They are merged by Chan's formula, so that no digits are lost by cancellation.
    """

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
class Reach(Summed):
    """How large a test function gets above and below zero, and so how far a further claim could move a score.

    Its 8th moment on each side, weighted by expected claims, stands in for its 95th percentile, since moments
    can be summed over batches.
    """

    expected: float = 0.0
    above: float = 0.0  # the expected claims times the 8th power of the function, where that is positive
    below: float = 0.0  # the same where it is negative

    @property
    def upward(self) -> float:
        return (self.above / self.expected) ** (1 / 8) if self.expected else 0.0

    @property
    def downward(self) -> float:
        return (self.below / self.expected) ** (1 / 8) if self.expected else 0.0


_NO_REACH = Reach()


@dataclass(frozen=True)
class Score:
    """The sums of Z, which is the residual times a test function. Z is added up by policy before it is squared."""

    total: float
    squares: float
    model_variance: float  # what the family implies at a dispersion of one
    largest_square: float
    reach: Reach = _NO_REACH  # summed only for amounts
    pattern_error: float = 0.0  # what one standard error in the shares reported does to the total

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.total + other.total,
            self.squares + other.squares,
            self.model_variance + other.model_variance,
            max(self.largest_square, other.largest_square),
            self.reach + other.reach,
            self.pattern_error + other.pattern_error,
        )

    @property
    def pull_towards_zero(self) -> float:
        """How far a further claim of size one could pull the total towards zero."""
        return self.reach.upward if self.total < 0 else self.reach.downward


def reach_of(function: Floats, expected: Floats) -> Reach:
    """Sums the reach of a test function over rows with these expected claims."""
    powered = np.square(np.square(np.square(function))) * expected
    return Reach(float(expected.sum()), float(powered @ (function > 0)), float(powered @ (function < 0)))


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
    """The sums from which actual/expected and its limits follow. Each has one entry for each group of rows."""

    rows: Floats
    exposure: Floats
    actual: Floats
    expected: Floats
    squares: Floats  # of the residuals, added up by policy first
    model_variance: Floats  # what the family implies at a dispersion of one
    pattern_error: Floats  # what one standard error in the shares reported does to the expected claims
    shock_exposure: Floats  # expected claims times those of their cells: bounds what a shock's variance adds

    def take(self, chosen: Flags) -> "Groups":
        """Returns the sums of the chosen groups."""
        return Groups(*(values[chosen] for values in vars(self).values()))
