"""Protected attributes, and sums over their groups. A row is in one group, or in each with a probability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparkcal.arrays import Floats, Integers, sums_by
from sparkcal.benchmark.binning import MISSING, Binning, in_shown_order
from sparkcal.engine.batch import Batch, probability_column
from sparkcal.errors import InputError
from sparkcal.portfolio.profile import Profile
from sparkcal.portfolio.sample import Sample
from sparkcal.settings import MAX_PROTECTED_GROUPS, Settings


@dataclass(frozen=True)
class Attribute:
    """A protected attribute. Its groups are numbered as `groups` lists them, the missing values first."""

    name: str

    @property
    def groups(self) -> list[str]:
        """The label of each group."""
        raise NotImplementedError

    @property
    def shown_order(self) -> list[int]:
        """The numbers of the groups, in the order in which tables show them."""
        return in_shown_order(len(self.groups))

    def membership(self, rows: Batch, group: int) -> Floats:
        """For each row, the probability that it belongs to the group."""
        raise NotImplementedError

    def sums(self, rows: Batch, terms: Floats, band: Integers, bands: int, power: int = 1) -> Floats:
        """The columns of `terms` times a power of the membership, summed by group and band."""
        raise NotImplementedError

    def totals(self, rows: Batch, terms: Floats) -> Floats:
        """The columns of `terms`, summed by group."""
        return self.sums(rows, terms, np.zeros(len(rows), np.intp), 1)[:, 0]


@dataclass(frozen=True)
class LabelledAttribute(Attribute):
    """An attribute with a column that names each row's group."""

    column: str
    slot: int  # of its labels in the working rows
    binning: Binning

    @property
    def groups(self) -> list[str]:
        return self.binning.level_labels

    def codes(self, rows: Batch) -> Integers:
        """The number of each row's group."""
        return rows.per_value(self.slot, self.binning.codes)

    def membership(self, rows: Batch, group: int) -> Floats:
        return (self.codes(rows) == group).astype(float)

    def sums(self, rows: Batch, terms: Floats, band: Integers, bands: int, power: int = 1) -> Floats:
        size = self.binning.size
        return sums_by(self.codes(rows) * bands + band, terms, size * bands).reshape(size, bands, -1)


@dataclass(frozen=True)
class ProbableAttribute(Attribute):
    """An attribute with a column of probabilities for each group. A row without any is in the missing group."""

    columns: tuple[str, ...]
    number: int  # among the attributes of this kind

    @property
    def groups(self) -> list[str]:
        return [Binning("category", levels=self.columns).missing_label, *self.columns]

    def membership(self, rows: Batch, group: int) -> Floats:
        if group != MISSING:
            return rows[probability_column(self.number, group - 1)]
        total = np.sum([self.membership(rows, known) for known in range(1, len(self.groups))], axis=0)
        return (total == 0).astype(float)

    def sums(self, rows: Batch, terms: Floats, band: Integers, bands: int, power: int = 1) -> Floats:
        weights = (self.membership(rows, group) ** power for group in range(len(self.groups)))
        return np.stack([sums_by(band, terms, bands, weight) for weight in weights])


def with_labels(attributes: Sequence[Attribute]) -> list[LabelledAttribute]:
    """The attributes for which each row's group is known."""
    return [attribute for attribute in attributes if isinstance(attribute, LabelledAttribute)]


def _policies_by_label(sample: Sample, slot: int) -> pd.Series:
    """The number of policies with each label on the driver's sample, the commonest first."""
    pairs = pd.concat(
        pd.DataFrame({"label": rows.feature(slot).to_pandas(), "policy": rows.policy})
        for rows in (sample.survey, sample.training)
    )
    return pairs.groupby("label")["policy"].nunique().sort_values(ascending=False, kind="stable")


def check_group_counts(sample: Sample, profile: Profile, settings: Settings) -> None:
    """Refuses an attribute with too many groups, before anything is trained."""
    for attribute, column in settings.protected_by_label.items():
        labels = _policies_by_label(sample, settings.protected_slot(attribute)).index
        if len(labels) > MAX_PROTECTED_GROUPS:
            at_least = "" if len(sample.survey) == profile.in_sets().rows else "at least "
            raise InputError(
                f"The protected attribute {column!r} has {at_least}{len(labels):,} groups, such as "
                f"{labels[0][:80]!r}, and may have {MAX_PROTECTED_GROUPS}. Put its values in bands, in a "
                "column of their own. If they are probabilities, name one such column for each group."
            )


def _sort_labels(labels: list[str], order: tuple[str, ...]) -> tuple[str, ...]:
    """Sorts labels: in the column's own `order` if it has one, and else as numbers or by the alphabet."""
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    if not order and numbers.notna().all():
        order = tuple(label for _, label in sorted(zip(numbers, labels, strict=True)))

    def place(label: str) -> int:
        return order.index(label) if label in order else len(order)

    return tuple(sorted(labels, key=lambda label: (place(label), label)))


def attributes_of(sample: Sample, profile: Profile, settings: Settings) -> tuple[Attribute, ...]:
    """The protected attributes. A label that only one policy of the sample has goes unnamed, among the others."""
    attributes: dict[str, Attribute] = {}
    for name, column in settings.protected_by_label.items():
        slot = settings.protected_slot(name)
        policies = _policies_by_label(sample, slot)
        levels = _sort_labels(list(policies.index[policies > 1]), profile.orders.get(slot, ()))
        attributes[name] = LabelledAttribute(name, column, slot, Binning("category", levels=levels))
    for number, (name, columns) in enumerate(settings.protected_by_probability.items()):
        attributes[name] = ProbableAttribute(name, columns, number)
    return tuple(attributes[name] for name in settings.protected or ())
