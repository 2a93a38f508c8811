"""The evidence of a review: all that needs the rows. It never changes, whatever is decided on it."""

from collections.abc import Mapping
from dataclasses import dataclass

from sparkcal.benchmark.model import Training
from sparkcal.book.claims.account import Reconciliation
from sparkcal.core.settings import Settings
from sparkcal.findings.doubts.check import WordedSign
from sparkcal.findings.doubts.periods import MovedLevel
from sparkcal.findings.doubts.raising import SegmentCauses
from sparkcal.findings.fairness.groups import GroupFairness
from sparkcal.findings.fit.deviances import Deviances
from sparkcal.findings.impact.evidence import ImpactEvidence
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.repair.effect import LargestChanges, PriceChange, Rise
from sparkcal.findings.topics import Topics


@dataclass(frozen=True)
class Headline(Row):
    """Whether a model is rejected, and how it was judged."""

    rejected: bool
    recalibrates: str | None  # for a recalibrated twin, the name of its model
    judged_sets: str
    knots: int  # of the auto-calibration lookup
    pooled_to: float | None
    segments_tried: int
    parts: int  # the number of a tariff's parts, which share alpha


@dataclass(frozen=True)
class RepairAtBase:
    """All that depends on a repair's base factor, for one choice of it."""

    base: float
    largest_changes: LargestChanges
    price_changes: tuple[PriceChange, ...]
    largest_rises: tuple[Rise, ...]
    impact: ImpactEvidence
    fairness: tuple[GroupFairness, ...]


@dataclass(frozen=True)
class DecisionFacts:
    """What a decision on a model needs beyond its topics."""

    has_too_few_claims: bool
    caveats: tuple[str, ...]
    group_behind_the_level: str | None
    moved_level: MovedLevel | None
    repair_meeting_claims: RepairAtBase | None
    repair_keeping_total: RepairAtBase | None
    signs: tuple[WordedSign, ...]  # all that the checks found
    segment_causes: tuple[SegmentCauses, ...]  # for each confirmed segment


@dataclass(frozen=True)
class ModelEvidence:
    """What the review found about one model."""

    name: str
    headline: Headline
    topics: Topics
    facts: DecisionFacts | None  # without them, the model cannot be decided again


@dataclass(frozen=True)
class RowTotals:
    """The totals of some rows. The exposure is as the user knows it, before any allowance for late reports."""

    rows: int
    claim_rows: int
    exposure: float
    response: float
    weighted_rows: float
    recovery_rows: int
    recovered: float


@dataclass(frozen=True)
class SetTotals(RowTotals):
    """The totals of the learning, the boosting or the test set."""

    set: str


@dataclass(frozen=True)
class RowsLeftOut:
    """The totals of the rows that were left out for one reason."""

    reason: str
    rows: int
    response: float
    exposure: float | None


@dataclass(frozen=True)
class SearchSample:
    """The size of the driver's sample, and how it was thinned."""

    rows: int
    share_of_claim_rows: float
    share_of_claim_free_rows: float


@dataclass(frozen=True)
class Data(RowTotals):
    """The totals of the book and of each set, and what was left out, netted or capped."""

    rows_read: int
    policies: int | None
    first_day: str | None  # of the exposure that was earned from cover dates
    last_day: str | None
    sets: tuple[SetTotals, ...]
    left_out: tuple[RowsLeftOut, ...]
    netted_rows: int
    kept_out_of_training: int
    capped_rows: int
    capped_amount: float
    search_sample: SearchSample


@dataclass(frozen=True)
class BenchmarkFacts:
    """Where the benchmark came from, and how well it fits. It is either a column, or trained."""

    fit: Deviances
    column: str | None = None
    rounds: int | None = None
    training: Training | None = None
    saved: bool | None = None  # whether it was fitted before this review


@dataclass(frozen=True)
class Input:
    """Where the tables were read, and the filter on them."""

    source: str | None = None
    claims: str | None = None
    scores: str | None = None
    filter: str | None = None


@dataclass(frozen=True)
class Upgraded:
    """What `upgrade` could not make up for, in a result that an earlier release wrote."""

    from_version: int
    lacks_hidden_signs: bool  # its signs are only the doubts that it showed
    features_are_rebased: bool  # its tables by feature are of rebased prices, though `rebase` was not set


@dataclass(frozen=True)
class Evidence:
    """All that a review found in the rows."""

    created: str
    settings: Settings  # without the user's judgement
    data: Data
    claims: Reconciliation | None
    benchmark: BenchmarkFacts
    models: tuple[ModelEvidence, ...]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    versions: Mapping[str, str | None]
    input: Input | None = None
    upgraded: Upgraded | None = None
