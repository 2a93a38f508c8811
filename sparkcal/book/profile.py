"""What the checks learn about a portfolio before anything is trained."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from sparkcal.book.claims.account import Development, Reconciliation
from sparkcal.core.arrays import Flags, Floats, Summed, distinct
from sparkcal.core.settings import LEARNING, TEST, Settings
from sparkcal.spark.batch import LEVEL_GROUP, Batch, policy_index

MOST_PRICES, MOST_PRICES_OF_ALL_MODELS = 1_000_000, 4_000_000  # in the tables of sums by price
_FINEST_GRID_BITS = 13
_LARGEST_MEAN_COUNT = 20  # of the rows with a claim; a larger mean suggests amounts
_SET_COUNT = 3  # learning, boosting and test


def most_prices(settings: Settings) -> int:
    """The most distinct prices that one model's table of sums by price may hold."""
    return min(settings.max_knots, MOST_PRICES, MOST_PRICES_OF_ALL_MODELS // max(len(settings.predictions), 1))


def grid_bits(count: int, lowest: float, highest: float, settings: Settings) -> int | None:
    """The bits of precision to which a prediction is rounded, so that it fits its table of sums by price.

    It has `count` distinct values from `lowest` to `highest`. None if they fit without rounding.
    """
    most = most_prices(settings)
    if count <= most:
        return None
    doublings = math.log2(highest / lowest) + 2
    return min(int(math.log2(most / doublings)), _FINEST_GRID_BITS)


@dataclass(frozen=True)
class Totals(Summed):
    """The counts and sums of some rows."""

    rows: int = 0
    claim_rows: int = 0
    exposure: float = 0.0
    response: float = 0.0
    weighted_rows: float = 0.0
    recovery_rows: int = 0
    recovered: float = 0.0  # the negative amounts, as a positive sum
    unreported: float = 0.0  # the exposure that was taken off, as its claims are still to be reported

    @classmethod
    def of(cls, rows: Batch, keep: Flags) -> "Totals":
        """The totals of the rows for which `keep` is true."""
        response = rows.response[keep]
        exposure = float(rows.exposure[keep].sum())
        recoveries = response[response < 0]
        return cls(
            rows=len(response),
            claim_rows=int(np.sum(response > 0)),
            exposure=exposure,
            response=float(response.sum()),
            weighted_rows=float(rows.weight[keep].sum()),
            recovery_rows=len(recoveries),
            recovered=abs(float(recoveries.sum())),
            unreported=float(rows.earned[keep].sum()) - exposure,
        )

    @property
    def earned(self) -> float:
        """The exposure before any was taken off for claims not yet reported."""
        return self.exposure + self.unreported

    def __sub__(self, other: "Totals") -> "Totals":
        return self + Totals(*(-total for total in vars(other).values()))


def price_sizes(rows: Batch, models: int) -> Floats:
    """The sizes by which a price can be wild, with a column for each row.

    The array has three lines for each model: the price, its inverse, and the claims that the row expects.
    """
    exposure = rows.exposure / rows.weight
    sizes = []
    for model in range(models):
        price = rows.prediction(model)
        sizes += [price, 1 / price, exposure * price]
    return np.array(sizes).reshape(3 * models, len(rows))


@dataclass(frozen=True)
class WildRow:
    """A row that was set aside because its price is wild."""

    policy: int  # the hash
    name: str  # its policy's id or, without one, some of its features
    set: int
    exposure: float
    response: float
    prices: tuple[float, ...]


class LeftOutAs(Enum):
    """What rows were left out as. The value gives the reason, unless a broken rule says more."""

    EMPTY = "no exposure and no claim"
    OUTSIDE_WINDOW = "no day of cover in the window"
    WILD = "a wild price"
    NIL_SEVERITY = "an amount of zero"
    INVALID = "invalid"


@dataclass(frozen=True)
class LeftOut:
    """The totals of the rows that were left out for one reason."""

    kind: LeftOutAs
    reason: str
    rows: int
    response: float
    exposure: float


class ClaimAmounts(NamedTuple):
    """The money of the attached claims on the rows under review, with their weights."""

    capped: float
    above_cap: float


@dataclass(frozen=True)
class Earning:
    """The number of rows that earned exposure, and the first and last day that any of them earned."""

    rows: int  # before they were cut
    first_day: int
    last_day: int


@dataclass(frozen=True)
class Profile:
    """The totals of a checked portfolio, and what was done to its rows on the way."""

    cells: dict[tuple[int, int], Totals]  # by a row's set and its policy's latest set
    grid_bits: tuple[int | None, ...]  # for each prediction; None keeps its sums by price exact
    largest_sizes: tuple[float, ...]  # of `price_sizes`
    policies: int | None = None
    repeats_policies: bool = False
    kinds: tuple[str, ...] = ()  # number, date or category, for each described column
    left_out: list[LeftOut] = field(default_factory=list)
    stratified_on_response: bool = False
    capped_rows: int = 0
    capped_amount: float = 0.0
    least_weight: float = 1.0
    netted_rows: int = 0  # cancellations and the like, merged into other rows of their policy
    loosely_netted_rows: int = 0  # those of them that found no row at their own price
    missing_responses: int = 0  # taken as zero, or left out
    orders: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # of ordered categories, by column
    stored_as: tuple[str, ...] = ()  # text, number, date or boolean, for each described column
    claims: Reconciliation | None = None
    claim_amounts: ClaimAmounts | None = None
    notes: tuple[str, ...] = ()  # what was decided in reading the input
    earning: Earning | None = None
    development: Development | None = None
    is_developed: bool = False  # the pattern was applied
    signs: Mapping[str, str] = field(default_factory=dict)
    periods_were_numbers: bool = False
    wild: tuple[WildRow, ...] = ()  # set aside, and in no other figure

    @classmethod
    def of(cls, rows: Batch, settings: Settings) -> "Profile":
        """The profile of rows in memory. The rows of each policy must be next to each other."""
        cell_keys = rows.set * _SET_COUNT + rows.latest
        cells = {divmod(int(key), _SET_COUNT): Totals.of(rows, cell_keys == key) for key in distinct(cell_keys)}

        models = len(settings.predictions)
        level_groups = rows.optional(LEVEL_GROUP)
        grids = []
        for model in range(models):
            prices = rows.prediction(model)
            price_keys = prices.view(np.int64)
            if level_groups is not None:  # a price counts once in each group
                price_keys = price_keys + level_groups.astype(np.int64)
            grids.append(grid_bits(len(distinct(price_keys)), prices.min(), prices.max(), settings))

        index = policy_index(rows.policy)
        return cls(
            cells=cells,
            grid_bits=tuple(grids),
            largest_sizes=tuple(price_sizes(rows, models).max(axis=1, initial=0)),
            policies=len(rows) if index is None else int(index[-1]) + 1,
            repeats_policies=index is not None,
        )

    @property
    def rows_read(self) -> int:
        """The number of rows before any were netted or left out."""
        return self.in_sets().rows + self.netted_rows + sum(dropped.rows for dropped in self.left_out)

    @property
    def is_weighted(self) -> bool:
        return self.least_weight != 1 or self.in_sets().weighted_rows != self.in_sets().rows

    @property
    def is_too_large_for_counts(self) -> bool:
        """Whether the response looks like money, whatever the family: mostly zero, and otherwise large."""
        totals = self.in_sets()
        largest_total = _LARGEST_MEAN_COUNT * totals.claim_rows * totals.weighted_rows / totals.rows
        return 2 * totals.claim_rows < totals.rows and totals.response > largest_total

    def holds_amounts(self, settings: Settings) -> bool:
        return settings.response_family.is_amount or self.is_too_large_for_counts

    def claim_cap(self, settings: Settings) -> float | None:
        """The cap on large claims: that of this review, or else that of the step that attached the claims."""
        if settings.large_claim_cap:
            return settings.large_claim_cap
        return self.claims.cap if self.claims else None

    def share_above_cap(self, settings: Settings) -> float:
        """The share of the uncapped amounts that was taken off, by the caps on rows and on attached claims."""
        if not settings.response_family.is_amount:
            return 0.0
        response = self.in_sets().response
        kept = response / (response + self.capped_amount)
        if self.claim_amounts and self.claim_amounts.capped > 0:
            kept *= self.claim_amounts.capped / sum(self.claim_amounts)
        return 1 - kept

    def in_sets(self, first: int = LEARNING, last: int = TEST) -> Totals:
        """The totals of the rows in the sets from `first` to `last`."""
        return sum((cell for (row_set, _), cell in self.cells.items() if first <= row_set <= last), Totals())

    @property
    def training(self) -> Totals:
        """The totals of the training rows: those of policies that have no test row."""
        return sum((cell for (_, latest), cell in self.cells.items() if latest < TEST), Totals())

    @property
    def kept_out_of_training(self) -> int:
        """The number of learning and boosting rows whose policy also has a test row."""
        return self.in_sets(last=TEST - 1).rows - self.training.rows
