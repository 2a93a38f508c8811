"""The account of a claims table: what became of its rows, and the pattern in which claims are reported.

It is stored in a result, and on the columns that attaching adds, so that a later review can show it.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec

from sparkcal.core.arrays import Summed
from sparkcal.core.stored import check_version, to_builtins
from sparkcal.core.upgrade import VERSIONS, upgrade

METADATA_KEY = "sparkcal_claims"
_KIND = "attached claims"
_MATURE = 0.95  # the reported share from which a period is mature


@dataclass(frozen=True)
class ClaimTotal(Summed):
    """A number of claims, with their amount if the table has amounts."""

    claims: int
    amount: float | None


@dataclass(frozen=True)
class Reported:
    """The claims of one period of loss, and the share of its final number that has been reported."""

    period: str
    claims: int | None
    share: float
    error: float  # the standard error of the share, relative to it


def is_immature(share: float | None) -> bool:
    """Whether a reported share is far from 1. It is above 1 where open claims have yet to close at nothing."""
    return share is not None and not _MATURE <= share <= 1 / _MATURE


class Development(msgspec.Struct, frozen=True, omit_defaults=True):
    """The pattern in which claims are reported. `unit` and `longest_delay` are None if the user gave it."""

    unit: str | None
    longest_delay: int | None  # that the data could show
    is_unfinished: bool  # claims were still coming at the longest delays
    periods: tuple[Reported, ...]
    has_closings: bool  # the shares allow for open claims that will close at nothing
    monthly_shares: Mapping[str, float]  # of reports alone, by month of loss, whatever the unit
    by: str | None = None  # the column whose groups have patterns of their own
    groups: Mapping[str, tuple[Reported, ...]] = {}  # with the same periods


@dataclass(frozen=True)
class Reconciliation:
    """What became of a claims table."""

    rows: int
    amount_as_read: float | None  # of all rows, superseded ones too
    superseded_rows: int  # snapshots other than the one that counts
    superseded_amount: float | None
    merged_rows: int | None  # that were added to another row of their claim; None if they were not counted
    closed_at_nothing: int
    read: ClaimTotal
    matched: ClaimTotal
    without_policy: ClaimTotal
    outside_cover: ClaimTotal
    outside_window: ClaimTotal
    invalid: ClaimTotal
    above_cap: ClaimTotal
    cap: float | None
    nil_claims: str  # the setting
    nil_on_cover: int  # claims without payment that a row took, or would have taken
    overlaps: int = 0  # claims that several rows covered
    lasting_share: float | None = None  # of the counted claims, those that will not close at nothing
    by_month: Mapping[str, int] = field(default_factory=dict)  # the matched claims, by month of loss
    notes: tuple[str, ...] = ()
    signs: Mapping[str, str] = field(default_factory=dict)  # evidence against the table, by the code of its doubt
    development: Development | None = None
    format_version: int = VERSIONS[_KIND]

    @property
    def steps_to_claims(self) -> dict[str, ClaimTotal]:
        """The rows as read, and what comes off them on the way to the claims. Empty if each row is a claim."""
        if self.merged_rows is None or self.rows == self.read.claims:
            return {}
        nothing = None if self.amount_as_read is None else 0.0
        steps = {
            "rows_as_read": ClaimTotal(self.rows, self.amount_as_read),
            "superseded": ClaimTotal(self.superseded_rows, self.superseded_amount),
            "merged": ClaimTotal(self.merged_rows, nothing),
            "closed_at_nothing": ClaimTotal(self.closed_at_nothing, nothing),
        }
        return {name: step for name, step in steps.items() if step.claims}

    def as_metadata(self) -> dict[str, str]:
        return {METADATA_KEY: json.dumps(to_builtins(self))}

    @classmethod
    def of_metadata(cls, metadata: Mapping[str, str]) -> "Reconciliation":
        stored = json.loads(metadata[METADATA_KEY])
        check_version(stored.get("format_version"), VERSIONS[_KIND], "The column of attached claims")
        return msgspec.convert(upgrade(_KIND, stored), cls, strict=False)
