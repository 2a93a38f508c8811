"""Compares a protected group with the other rows, after setting the level right in each band of rows."""

from dataclasses import dataclass, fields

import numpy as np

from sparkcal.core.arrays import Floats, Integers, Summed, divide, sums_by
from sparkcal.findings.fairness.attributes import Attribute
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.ratios import Ratios
from sparkcal.findings.measuring.states import Groups
from sparkcal.spark.batch import policy_shares


@dataclass(frozen=True)
class Terms(Summed):
    """Sums over rows. The last axis of each runs over the bands."""

    rows: Floats
    policies: Floats
    earned: Floats
    exposure: Floats  # less the part whose claims are yet to be reported
    actual: Floats
    expected: Floats  # at the prices as they were given
    squares: Floats  # each residual times that of its policy, with the level set right
    model_variance: Floats
    pattern_error: Floats

    @staticmethod
    def by_row(rows: JudgedRows) -> Floats:
        """Returns what each row adds to the sums, with one column for each field."""
        batch, rebased = rows.batch, rows.rebased
        return np.column_stack(
            [
                np.ones(len(batch)),
                policy_shares(batch.policy),
                batch.earned,
                batch.exposure,
                batch.response,
                batch.exposure * rows.model.as_given(batch),
                rebased.times_policy(rebased.residual),
                rebased.variance,
                np.zeros(len(batch)) if rebased.pattern_error is None else rebased.pattern_error,
            ]
        )

    @classmethod
    def of(cls, sums: Floats) -> "Terms":
        """Splits an array whose last axis runs over the fields."""
        return cls(*np.moveaxis(sums, -1, 0))

    def in_bands(self, chosen: Floats) -> "Terms":
        """Adds the bands up into new ones. `chosen` has a column for each new band, with ones at its old bands."""
        return Terms(*(getattr(self, term.name) @ chosen for term in fields(self)))


@dataclass(frozen=True)
class GroupSums(Summed):
    """The sums by band for one protected attribute: of the whole book, and of each of its groups."""

    book: Terms
    groups: Terms  # times the probability of membership, for each group
    squared: Terms  # times the square of that probability

    @classmethod
    def of(cls, attribute: Attribute, rows: JudgedRows, band: Integers, bands: int) -> "GroupSums":
        terms = Terms.by_row(rows)
        groups, squared = (Terms.of(attribute.sums(rows.batch, terms, band, bands, power)) for power in (1, 2))
        return cls(Terms.of(sums_by(band, terms, bands)), groups, squared)

    def in_bands(self, chosen: Floats) -> "GroupSums":
        return GroupSums(self.book.in_bands(chosen), self.groups.in_bands(chosen), self.squared.in_bands(chosen))

    @property
    def in_one_band(self) -> "GroupSums":
        return self.in_bands(np.ones((len(self.book.rows), 1)))

    @property
    def levels(self) -> Floats:
        """The book's actual/expected in each band."""
        return divide(self.book.actual, self.book.expected)

    def against_the_others(self, noise: ClaimNoise, shock_exposure: Floats | float = 0.0) -> Ratios:
        """Returns each group's actual/expected once the level of every band is set right.

        The group's own claims also move those levels. So in the variance, a row counts by its membership less the
        group's share of the band.
        """
        book, groups, squared = self.book, self.groups, self.squared
        share = divide(groups.expected, book.expected)

        def variance(of_squared: Floats, of_groups: Floats, of_book: Floats) -> Floats:
            return np.maximum((of_squared - 2 * share * of_groups + share**2 * of_book).sum(axis=1), 0)

        return noise.ratios(
            Groups(
                rows=groups.rows.sum(axis=1),
                exposure=groups.earned.sum(axis=1),
                actual=groups.actual.sum(axis=1),
                expected=groups.expected @ self.levels,
                squares=variance(squared.squares, groups.squares, book.squares),
                model_variance=variance(squared.model_variance, groups.model_variance, book.model_variance),
                pattern_error=(groups.pattern_error - share * book.pattern_error).sum(axis=1),
                shock_exposure=np.zeros(len(share)) + shock_exposure,
            )
        )

    @property
    def linear_stretch(self) -> Floats:
        """For each group, how many times further from 1 the linear estimate lies than the weighted one.

        The weighted estimate counts each row by its probability of membership. The linear estimate regresses on
        that probability within the bands, and reads the line at 1. It is NaN where the probabilities do not vary
        enough to tell.
        """
        mean_probability = divide(self.groups.exposure, self.book.exposure)
        variance_if_known = (self.groups.exposure * (1 - mean_probability)).sum(axis=1)
        variance = (self.squared.exposure - self.groups.exposure * mean_probability).sum(axis=1)
        slope = divide(variance_if_known, np.where(variance > 1e-9 * variance_if_known, variance, 0), np.nan)
        weighted = self.groups.expected @ self.levels
        linear = slope * weighted + (1 - slope) * (mean_probability @ self.book.actual)
        return divide(slope * weighted, np.where(linear > 0, linear, 0), np.nan)
