"""The features that make a protected group's prices differ from the book's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, Summed
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row

REMAINDER = "(remainder)"
_MOST_FEATURES = 20  # of one group; the others join the remainder


@dataclass(frozen=True)
class Driver(Row):
    """One feature's effect on a group's price. A group's effects add up to its mean log price less the book's."""

    table = "fairness_drivers"
    attribute: str
    group: str
    feature: str
    effect: float


@dataclass(frozen=True)
class DriverSums(Summed):
    """The sums of one protected attribute.

    The terms are the exposure, and the exposure times the log price and times each feature's effect on it.
    """

    by_group: Floats  # a row of terms for each group
    book: Floats


def _means(terms: Floats) -> Floats | None:
    """Returns the mean log price and the mean of each effect, or None if there is no exposure."""
    exposure, totals = terms[0], terms[1:]
    return totals / exposure if exposure > 0 else None


def _largest_effects(gaps: Floats, features: Sequence[str]) -> list[tuple[str, float]]:
    """Splits a group's gap in log price, the first of the `gaps`, into its largest effects and a remainder."""
    price_gap, *effects = gaps
    largest = np.argsort(-np.abs(np.round(effects, 9)), kind="stable")[:_MOST_FEATURES]
    named = [(features[feature], effects[feature]) for feature in largest]
    return [*named, (REMAINDER, price_gap - sum(effect for _, effect in named))]


class FairnessDrivers(Measure[tuple[DriverSums, ...], list[Driver]]):
    """Splits the gap between each protected group's prices and the book's among the features."""

    def summarise(self, rows: JudgedRows) -> tuple[DriverSums, ...]:
        if not rows.model.shown_attributes:
            return ()
        batch, codes = rows.batch, rows.shared.codes
        effects = [effect.take(column) for effect, column in zip(rows.model.price_effects, codes, strict=True)]
        terms = np.column_stack([np.ones(len(batch)), np.log(rows.model.as_given(batch)), *effects])
        terms *= batch.exposure[:, None]
        book = terms.sum(axis=0)
        return tuple(DriverSums(attribute.totals(batch, terms), book) for attribute in rows.model.shown_attributes)

    def conclude(self, state: tuple[DriverSums, ...], model: Findings) -> list[Driver]:
        drivers = []
        for attribute, sums in zip(model.plan.shown_attributes, state, strict=True):
            book_means = _means(sums.book)
            for group in attribute.shown_order:
                group_means = _means(sums.by_group[group])
                if group_means is None or book_means is None:
                    continue
                for feature, effect in _largest_effects(group_means - book_means, model.settings.features):
                    drivers.append(Driver(attribute.name, attribute.groups[group], feature, effect))
        return drivers
