"""Protected attributes, and sums over their groups. A row is in one group, or in each with a probability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparkcal.book.profile import Profile
from sparkcal.book.sample import Sample
from sparkcal.core.arrays import Floats, Integers, sums_by
from sparkcal.core.conditions.binning import MISSING, OTHER_LABEL, Binning, in_shown_order
from sparkcal.core.errors import InputError
from sparkcal.core.settings import MAX_PROTECTED_GROUPS, TEST, Settings
from sparkcal.findings.fairness.withholding import pooled_groups
from sparkcal.spark.batch import Batch, policy_shares, probability_column
from sparkcal.spark.rows import Rows


@dataclass(frozen=True)
class Attribute:
    """A protected attribute. Its groups are numbered: the missing values first, and "(other)" last."""

    name: str
    groups: tuple[str, ...]  # the label of each
    shown_in: Integers  # for each group, itself or the one that it is pooled into, which leaves it empty

    def pooled(self, policies: Floats) -> "Attribute":
        """The attribute with its small groups pooled, given the number of policies in each group."""
        other = len(self.groups) - 1
        shown_in, groups = pooled_groups(policies, other), list(self.groups)
        if (host := shown_in[other]) != other:
            groups[host] += f" and {OTHER_LABEL}"
        return replace(self, groups=tuple(groups), shown_in=shown_in)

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

    def codes(self, rows: Batch) -> Integers:
        """The number of each row's group."""
        return rows.per_value(self.slot, lambda labels: self.shown_in[self.binning.codes(labels)])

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

    def _probability(self, rows: Batch, group: int) -> Floats:
        """The probability of a group before any pooling."""
        if group > len(self.columns):
            return np.zeros(len(rows))
        if group != MISSING:
            return rows[probability_column(self.number, group - 1)]
        total = np.sum([self._probability(rows, known + 1) for known in range(len(self.columns))], axis=0)
        return (total == 0).astype(float)

    def membership(self, rows: Batch, group: int) -> Floats:
        members = np.flatnonzero(self.shown_in == group).tolist()
        return sum((self._probability(rows, member) for member in members), np.zeros(len(rows)))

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
                f"The protected attribute {column!r} has {at_least}{len(labels):,} groups, and may have "
                f"{MAX_PROTECTED_GROUPS}. Put its values in bands, in a column of their own. "
                "If they are probabilities, name one such column for each group."
            )


def _sort_labels(labels: list[str], order: tuple[str, ...]) -> tuple[str, ...]:
    """Sorts labels: in the column's own `order` if it has one, and else as numbers or by the alphabet."""
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    if not order and numbers.notna().all():
        order = tuple(label for _, label in sorted(zip(numbers, labels, strict=True)))

    def place(label: str) -> int:
        return order.index(label) if label in order else len(order)

    return tuple(sorted(labels, key=lambda label: (place(label), label)))


def _unpooled(sample: Sample, profile: Profile, settings: Settings) -> list[Attribute]:
    """The protected attributes, with a group for each label of the sample or each column of probabilities."""
    attributes: dict[str, Attribute] = {}
    for name, column in settings.protected_by_label.items():
        slot = settings.protected_slot(name)
        levels = _sort_labels(list(_policies_by_label(sample, slot).index), profile.orders.get(slot, ()))
        binning = Binning("category", levels=levels)
        labels, each_alone = tuple(binning.level_labels), np.arange(binning.size)
        attributes[name] = LabelledAttribute(name, labels, each_alone, column, slot, binning)
    for number, (name, columns) in enumerate(settings.protected_by_probability.items()):
        labels = tuple(Binning("category", levels=columns).level_labels)
        attributes[name] = ProbableAttribute(name, labels, np.arange(len(labels)), columns, number)
    return [attributes[name] for name in settings.protected or ()]


def attributes_of(rows: Rows, sample: Sample, profile: Profile, settings: Settings) -> tuple[Attribute, ...]:
    """The protected attributes, with the groups pooled that have too few of the judged policies to be shown."""
    attributes = _unpooled(sample, profile, settings)
    if not attributes:
        return ()

    def count(batch: Batch) -> tuple[Floats, ...]:
        shares = policy_shares(batch.policy)[:, None]
        return tuple(attribute.totals(batch, shares).ravel() for attribute in attributes)

    counts = rows.sum(count, range(settings.first_judged_set(), TEST + 1))
    assert counts  # the test set has rows
    return tuple(attribute.pooled(policies) for attribute, policies in zip(attributes, counts, strict=True))
