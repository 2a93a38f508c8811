"""What the checks learn about a portfolio before anything is trained."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from sparkcal.arrays import Flags, Floats, Summed, distinct
from sparkcal.engine.batch import LEVEL_GROUP, Batch, policy_index
from sparkcal.settings import LEARNING, TEST, Settings

EMPTY_ROWS = "no exposure and no claim"
OUTSIDE_WINDOW_ROWS = "no day of cover in the window"
WILD_ROWS = "a wild price"
MOST_PRICES, MOST_PRICES_OF_ALL_MODELS = 1_000_000, 4_000_000  # in the tables of sums by price
_FINEST_GRID_BITS = 13
_LARGEST_MEAN_COUNT = 20
_MATURE = 0.95


def most_prices(settings: Settings) -> int:
    return min(settings.max_knots, MOST_PRICES, MOST_PRICES_OF_ALL_MODELS // max(len(settings.predictions), 1))


def grid_bits(count: int, lowest: float, highest: float, settings: Settings) -> int | None:
    """None unless a prediction has too many distinct values for its table of sums by price."""
    if count <= (most := most_prices(settings)):
        return None
    return min(int(math.log2(most / (math.log2(highest / lowest) + 2))), _FINEST_GRID_BITS)


@dataclass(frozen=True)
class Totals(Summed):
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
        response, exposure = rows.response[keep], float(rows.exposure[keep].sum())
        sums, recoveries = (
            (exposure, float(response.sum()), float(rows.weight[keep].sum())),
            response[response < 0],
        )
        unreported = float(rows.earned[keep].sum()) - exposure
        return cls(
            len(response),
            int(np.sum(response > 0)),
            *sums,
            len(recoveries),
            abs(float(recoveries.sum())),
            unreported,
        )

    @property
    def earned(self) -> float:
        return self.exposure + self.unreported

    def __sub__(self, other: "Totals") -> "Totals":
        return self + Totals(*(-own for own in vars(other).values()))


def price_sizes(rows: Batch, models: int) -> Floats:
    """For each model: the rows' prices, their inverses, and what each row expects."""
    prices, exposure = map(rows.prediction, range(models)), rows.exposure / rows.weight
    return np.array([own for price in prices for own in (price, 1 / price, exposure * price)]).reshape(
        3 * models, len(rows)
    )


@dataclass(frozen=True)
class WildRow:
    policy: int
    name: str  # its policy's id or, without one, some of its features
    set: int
    exposure: float
    response: float
    prices: tuple[float, ...]


@dataclass(frozen=True)
class LeftOut:
    reason: str
    rows: int
    response: float
    exposure: float


class ClaimTotal(TypedDict):
    claims: int
    amount: float | None


class Reported(TypedDict):
    period: str
    claims: int | None
    share: float
    error: float  # of the share, relative to it


def is_immature(share: float | None) -> bool:
    return share is not None and share < _MATURE


class Development(TypedDict):
    """The first two are None for the user's own pattern."""

    unit: str | None
    longest_delay: int | None  # that the data could show
    is_unfinished: bool  # claims were still coming at the longest delays
    periods: list[Reported]


@dataclass(frozen=True)
class Earning:
    rows: int  # before they were cut
    first_day: int
    last_day: int


class Reconciliation(TypedDict):
    """What became of a claims table. It is stored as it stands, in a result and on the attached columns."""

    format_version: int
    rows: int
    superseded_rows: int  # snapshots other than the one that counts
    read: ClaimTotal
    matched: ClaimTotal
    without_policy: ClaimTotal
    outside_cover: ClaimTotal
    outside_window: ClaimTotal
    invalid: ClaimTotal
    above_cap: ClaimTotal
    closed_at_nothing: int
    overlaps: int  # claims that several rows covered
    cap: float | None
    notes: list[str]
    signs: dict[str, str]  # evidence against the table, by the code of its doubt
    development: Development | None


@dataclass(frozen=True)
class Profile:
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
    notes: tuple[str, ...] = ()  # what was decided in reading the input
    earning: Earning | None = None
    development: Development | None = None
    is_developed: bool = False  # the pattern was applied
    signs: Mapping[str, str] = field(default_factory=dict)
    periods_were_numbers: bool = False
    wild: tuple[WildRow, ...] = ()  # set aside, and in no other figure

    @classmethod
    def of(cls, rows: Batch, settings: Settings) -> "Profile":
        """Of rows in memory, with each policy's as neighbours."""
        keys, index = rows.set * 3 + rows.latest, policy_index(rows.policy)
        cells = {divmod(int(key), 3): Totals.of(rows, keys == key) for key in distinct(keys)}
        groups, grids = rows.optional(LEVEL_GROUP), []
        for prices in map(rows.prediction, range(len(settings.predictions))):
            count = len(distinct(prices.view(np.int64) + (0 if groups is None else groups.astype(np.int64))))
            grids.append(grid_bits(count, prices.min(), prices.max(), settings))
        largest = tuple(price_sizes(rows, len(grids)).max(axis=1, initial=0))
        return cls(
            cells, tuple(grids), largest, len(rows) if index is None else int(index[-1]) + 1, index is not None
        )

    @property
    def rows_read(self) -> int:
        return self.in_sets().rows + self.netted_rows + sum(dropped.rows for dropped in self.left_out)

    @property
    def is_weighted(self) -> bool:
        return self.least_weight != 1 or self.in_sets().weighted_rows != self.in_sets().rows

    @property
    def is_too_large_for_counts(self) -> bool:
        """Most rows have no claim and the rest a large number: money, whatever the family says."""
        totals = self.in_sets()
        typical = _LARGEST_MEAN_COUNT * totals.claim_rows * totals.weighted_rows / totals.rows
        return 2 * totals.claim_rows < totals.rows and totals.response > typical

    def holds_amounts(self, settings: Settings) -> bool:
        return settings.response_family.is_amount or self.is_too_large_for_counts

    def claim_cap(self, settings: Settings) -> float | None:
        """Of this review, or of the step that attached the claims."""
        return settings.large_claim_cap or (self.claims["cap"] if self.claims else None)

    def share_above_cap(self, settings: Settings) -> float:
        """Of the amounts as they were."""
        if not settings.response_family.is_amount:
            return 0.0
        above, matched = (
            (self.claims["above_cap"]["amount"], self.claims["matched"]["amount"]) if self.claims else (0, 0)
        )
        kept = self.in_sets().response / (self.in_sets().response + self.capped_amount)
        return 1 - kept * (matched / (matched + above) if above and matched and matched > 0 else 1)

    def in_sets(self, first: int = LEARNING, last: int = TEST) -> Totals:
        return sum((cell for (own, _), cell in self.cells.items() if first <= own <= last), Totals())

    @property
    def training(self) -> Totals:
        """The rows of policies that have no test row."""
        return sum((cell for (_, latest), cell in self.cells.items() if latest < TEST), Totals())

    @property
    def kept_out_of_training(self) -> int:
        return self.in_sets(last=TEST - 1).rows - self.training.rows
