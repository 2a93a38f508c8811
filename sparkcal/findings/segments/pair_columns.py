"""Chooses the columns of the two-way tables, and bands that keep those tables within a fixed size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from sparkcal.core.arrays import Integers
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.settings import Settings
from sparkcal.findings.fairness.attributes import Attribute, LabelledAttribute, with_labels
from sparkcal.spark.batch import Batch

_MOST_COLUMNS = 12  # besides the protected ones
_MOST_CELLS = 30_000  # of all models, which then take about 2 MB of a result
_FEWER_GROUPS = (100, 50, 30, 20, 15, 10)  # limits for a column, tried in turn until the tables fit


@dataclass(frozen=True)
class PairColumn:
    """A column of the two-way tables, with its bands or levels."""

    name: str
    slot: int  # in the working rows
    binning: Binning
    attribute: LabelledAttribute | None = None  # if it is protected

    def codes(self, rows: Batch) -> Integers:
        return self.attribute.codes(rows) if self.attribute else rows.per_value(self.slot, self.binning.codes)


def _count_cells(columns: Sequence[PairColumn]) -> int:
    """About how many cells of all the tables hold a row.

    One code of each column is left out, since few columns have both missing values and rare levels.
    """
    return sum((first.binning.size - 1) * (second.binning.size - 1) for first, second in combinations(columns, 2))


def pair_columns(
    settings: Settings,
    leading: Sequence[int],
    attributes: Sequence[Attribute],
    binnings: Sequence[Binning],
    coarser: Callable[[int], Sequence[Binning]],
) -> tuple[PairColumn, ...]:
    """Chooses the columns: those in `by`, then the `leading` ones, and every protected attribute with labels.

    They keep the `binnings` of their one-way tables, unless that makes too many cells. `coarser` gives binnings
    with at most so many groups.
    """
    named = [settings.described.index(name) for name in settings.by]
    by_priority = list(dict.fromkeys([*named, *leading]))
    slots = sorted(by_priority[:_MOST_COLUMNS])
    protected = [
        PairColumn(attribute.column, attribute.slot, attribute.binning, attribute)
        for attribute in with_labels(attributes)
    ]

    def columns_with(chosen: Sequence[Binning]) -> tuple[PairColumn, ...]:
        return (*protected, *(PairColumn(settings.described[slot], slot, chosen[slot]) for slot in slots))

    columns = columns_with(binnings)
    for most_groups in _FEWER_GROUPS:
        if _count_cells(columns) * len(settings.models) > _MOST_CELLS:
            columns = columns_with(coarser(most_groups))
    return columns if len(columns) > 1 else ()
