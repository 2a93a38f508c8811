"""Reads a stored result of any version back into the types that its measures wrote."""

from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, fields
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from sparkcal.book.profile import LeftOut, Reconciliation
from sparkcal.core.conditions.bands import Axis
from sparkcal.core.errors import unknown_name
from sparkcal.core.settings import Settings
from sparkcal.findings.calibration.mispriced_share import Shares
from sparkcal.findings.calibration.price_bins import PriceBin
from sparkcal.findings.calibration.structure import StructureFields
from sparkcal.findings.causes.diagnosis import CauseFields
from sparkcal.findings.causes.explanations import Explanation, ProtectedGap
from sparkcal.findings.comparison.contest import PairwiseGain
from sparkcal.findings.comparison.head_to_head import ComparisonLiftGroup, HeadToHead
from sparkcal.findings.doubts.check import Doubt
from sparkcal.findings.doubts.periods import MovedLevel
from sparkcal.findings.doubts.raising import SegmentCauses
from sparkcal.findings.doubts.wild_prices import WildPrice
from sparkcal.findings.fairness.confirmed_segments import ConfirmedGroupSegment
from sparkcal.findings.fairness.drivers import Driver
from sparkcal.findings.fairness.groups import GroupFairness
from sparkcal.findings.fit.curves import CurvePoint, LookupPoint
from sparkcal.findings.fit.deviances import Deviances
from sparkcal.findings.fit.double_lift import LiftGroup
from sparkcal.findings.fit.ranking import RankingFields
from sparkcal.findings.fit.recalibration_gain import RecalibrationFields
from sparkcal.findings.fit.yes_no import YesNoFields
from sparkcal.findings.impact.dislocation import ImpactBand, ImpactMover, LargeChange
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.measuring.outcome import HypothesisTest
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.monitoring.development import ReportedShare
from sparkcal.findings.monitoring.outcome import Alarm, Period, SegmentPeriod
from sparkcal.findings.repair.effect import (
    ConstraintCost,
    PriceChange,
    RepairFields,
    RepairPower,
    RepairRule,
    RepairTable,
    Rise,
)
from sparkcal.findings.repair.saved import stored_table
from sparkcal.findings.repair.worth import WorthFields
from sparkcal.findings.segments.by_feature import FeatureGroup
from sparkcal.findings.segments.by_pair import PairTable
from sparkcal.findings.segments.confirmed import ConfirmedSegment
from sparkcal.findings.sign_off.limits import Limit
from sparkcal.result.decision import Decision, Standing
from sparkcal.result.format import FIRST_VERSION_WITH_EVIDENCE, Record
from sparkcal.result.older import implied_decision

# The fields of `Model` whose table is stored under another name.
_STORED_AS = {
    "limits": "sign_off",
    "repaired_limits": "repaired_sign_off",
    "raised_doubts": "doubts",
    "group_segments": "segments",
}


@dataclass(frozen=True)
class Headline(Row):
    """A model's verdict, and how the model was judged."""

    verdict: str
    rejected: bool
    doubts: list[str] | None  # the codes of the open doubts; None before version 3
    recalibrates: str | None  # for a recalibrated twin, the name of its model
    judged_sets: str
    knots: int  # of the auto-calibration lookup
    pooled_to: float | None
    segments_tried: int
    parts: int = 1  # the number of a tariff's parts, which share alpha


@dataclass(frozen=True)
class PastReview(Row):
    """A model's figures in one period of the history."""

    table = "history"
    period: str
    created: str
    model: str
    rejected: bool
    log10_p: float | None
    ratio: Ratio
    mispriced_share: float | None
    mispriced_share_lower: float | None
    cross_subsidy_lower: float | None
    deviance_test: float
    gini: float | None
    alarm_period: str | None
    signed_off: bool | None
    worst_error_upper: float | None
    advice: str | None
    accepted: str | None


@dataclass(frozen=True)
class SignOffFigures(Row):
    """The figures behind a sign-off. The errors are those of groups that hold `sign_off_share` or more."""

    worst_error_lower: float | None
    worst_error_upper: float | None
    sign_off_data_factor: float | None  # about how many times these claims would settle it
    sign_off_paired: list[str] | None
    price_explained: float | None


@dataclass(frozen=True)
class DecisionFacts:
    """A row of the table `evidence`, from which a saved review can be decided again.

    It holds what a decision needs beyond the other tables, and the figures that a decision may hide in them.
    """

    has_too_few_claims: bool
    caveats: list[str]
    group_behind_the_level: str | None
    moved_level: MovedLevel | None
    alarm_period: str | None  # as it stands if no doubt is open
    provisional_periods: list[str]  # as they stand if no doubt is open
    recalibration: Record
    # The repair at each of its two possible base factors, with the tables that depend on the base.
    repair_meeting_claims: Record | None
    repair_keeping_total: Record | None
    signs: list[Doubt]  # all that the checks found
    segment_causes: dict[str, SegmentCauses]  # by the segment's rule

    @classmethod
    def read(cls, record: Record) -> "DecisionFacts":
        values = {field.name: record[field.name] for field in fields(cls)}
        values["moved_level"] = record["moved_level"] and MovedLevel(**record["moved_level"])
        values["signs"] = [Doubt(**sign) for sign in record["signs"]]
        values["segment_causes"] = {rule: SegmentCauses(**of) for rule, of in record["segment_causes"].items()}
        return cls(**values)


@dataclass(frozen=True)
class Model:
    """One model's figures and tables.

    Whatever the scope `paper` or an earlier version lacks is None, or an empty table.
    """

    name: str
    settings: Settings
    format_version: int
    headline: Headline
    level: Ratio
    fit: Deviances
    alarm: Alarm
    cause: CauseFields
    repair: RepairFields
    worth: WorthFields
    standing: Standing
    recalibration: RecalibrationFields
    sign_off: SignOffFigures
    protection: ProtectedGap
    decision: Decision
    shares: Shares | None
    structure: StructureFields | None
    ranking: RankingFields | None
    yes_no: YesNoFields | None
    tests: list[HypothesisTest]
    raised_doubts: list[Doubt]
    segments: list[ConfirmedSegment]
    group_segments: list[ConfirmedGroupSegment]
    limits: list[Limit]
    repaired_limits: list[Limit]
    wild_prices: list[WildPrice]
    explanations: list[Explanation]
    by_feature: list[FeatureGroup]
    pairs: list[PairTable]
    impact: list[ImpactBand]
    large_changes: list[LargeChange]
    impact_movers: list[ImpactMover]
    fairness: list[GroupFairness]
    fairness_drivers: list[Driver]
    bins: list[PriceBin]
    lift: list[LiftGroup]
    lookup: list[LookupPoint]
    curves: list[CurvePoint]
    comparisons: list[HeadToHead]
    comparison_lift: list[ComparisonLiftGroup]
    pairwise_gains: list[PairwiseGain]
    repairs: list[RepairRule]
    repair_powers: list[RepairPower]
    rating_tables: list[RepairTable]
    constraint_costs: list[ConstraintCost]
    price_changes: list[PriceChange]
    largest_rises: list[Rise]
    periods: list[Period]
    alarm_segments: list[SegmentPeriod]
    development: list[ReportedShare]
    history: list[PastReview]
    history_figures: dict[str, float | None]  # those that a `Row` names in `in_history`

    @property
    def open_doubts(self) -> list[Doubt]:
        return [doubt for doubt in self.raised_doubts if not doubt.accepted]

    @property
    def explaining_column(self) -> str | None:
        """The likeliest column whose groups hold the whole fault in the structure."""
        return next((row.column for row in self.explanations if row.explains), None)

    @property
    def fault_may_not_be_priced(self) -> bool:
        """Whether the `explaining_column` is a feature that the repair is not allowed to use."""
        name, settings = self.explaining_column, self.settings
        return name in settings.features and name not in settings.repairable

    @property
    def has_repair(self) -> bool:
        """Whether a repair was fitted that does more than rebase."""
        return bool(self.repair.repair_rules or self.rating_tables or self.repair_powers)

    @property
    def has_rebased_segments(self) -> bool:
        return self.format_version > 1

    @property
    def features(self) -> dict[str, list[FeatureGroup]]:
        """Each feature's groups. The feature whose intervals miss 1 by the most claims comes first."""
        groups_by_feature: dict[str, list[FeatureGroup]] = {}
        for group in self.by_feature:
            groups_by_feature.setdefault(group.feature, []).append(group)
        misses = {
            name: sum(group.ratio.least_miss for group in groups) for name, groups in groups_by_feature.items()
        }
        return {name: groups_by_feature[name] for name in sorted(misses, key=lambda name: -misses[name])}


@dataclass(frozen=True)
class SetTotals:
    """The totals of the learning, the boosting or the test set."""

    set: str
    rows: int
    claim_rows: int
    exposure: float
    response: float


@dataclass(frozen=True)
class Data:
    """The rows that were read, used and left out."""

    rows_read: int
    rows: int
    response: float
    sets: list[SetTotals]
    left_out: list[LeftOut]
    netted_rows: int = 0
    policies: int | None = None
    exposure: float | None = None
    claim_rows: int | None = None
    first_day: str | None = None  # of the exposure that was earned from cover dates
    last_day: str | None = None


@dataclass(frozen=True)
class BenchmarkFacts:
    """Where the benchmark came from, and how well it fits."""

    engine: str
    engine_reason: str | None
    column: str | None
    rounds: int | None
    training_rows: int | None
    saved: bool | None
    fit: Deviances


@cache
def _type_hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _field_reader(field: Field[Any], hint: Any) -> Callable[[Record], Any]:
    """Returns a function that reads one field of a dataclass from a stored record.

    A field that is itself a `Row` is spread over the record's columns. A list of dataclasses is stored as a list
    of records.
    """
    inner = next(iter(get_args(hint)), hint)  # the X of list[X] or X | None
    if get_origin(hint) is list and hasattr(inner, "__dataclass_fields__"):
        return lambda record: [_from_record(inner, item) for item in record.get(field.name, [])]
    if inner is Axis:
        return lambda record: stored_table(record).axes
    if get_origin(hint) is dict:  # a period's stability indexes, which have a column for each feature
        return lambda record: {name: value for name, value in record.items() if name.startswith("psi_")}
    if isinstance(inner, type) and issubclass(inner, Row):
        is_required, first_field = hint is inner, fields(inner)[0].name
        return lambda record: _from_record(inner, record) if is_required or first_field in record else None
    default = None if field.default is MISSING else field.default
    return lambda record: record.get(field.name, default)


@cache
def _field_readers(kind: type) -> dict[str, Callable[[Record], Any]]:
    return {field.name: _field_reader(field, _type_hints(kind)[field.name]) for field in fields(kind)}


def _from_record(kind: Any, record: Record, **known: object) -> Any:
    """Builds a dataclass from its stored record. The `known` fields are given, and are not read."""
    readers = _field_readers(kind).items()
    return kind(**known, **{name: read(record) for name, read in readers if name not in known})


def _read_model(stored: Record, record: Record, settings: Settings) -> Model:
    """Builds a model from its `record` in the table `models`, and from its rows in the other tables."""
    name, version = record["model"], stored["format_version"]
    tables = {}
    for field_name, hint in _type_hints(Model).items():
        if get_origin(hint) is list:
            rows = stored.get(_STORED_AS.get(field_name, field_name), [])
            tables[field_name] = [row for row in rows if row["model"] == name]
    # One stored table holds both kinds of segment. Only those of a protected group name an attribute.
    tables["segments"] = [row for row in tables["segments"] if not row.get("attribute")]
    tables["group_segments"] = [row for row in tables["group_segments"] if row.get("attribute")]
    known = {
        "name": name,
        "settings": settings,
        "format_version": version,
        "history_figures": {figure: record.get(figure) for figure in stored.get("history_figures", ())},
    }
    if version < FIRST_VERSION_WITH_EVIDENCE:
        known["decision"] = implied_decision(record, settings.rebase)
    return _from_record(Model, record | tables, **known)


@dataclass(frozen=True)
class Result:
    """The content of a review's result.json."""

    format_version: int
    created: str
    source: str | None
    settings: Settings
    warnings: list[str]
    other_warnings: list[str]  # the warnings that are not about a doubt
    assumptions: list[str]
    versions: dict[str, str | None]
    data: Data
    claims: Reconciliation | None
    benchmark: BenchmarkFacts
    models: list[Model]

    @classmethod
    def read(cls, stored: Record) -> "Result":
        settings = Settings.from_stored(stored["settings"])
        doubt_warnings = {_from_record(Doubt, row).warning for row in stored.get("doubts", ())}
        return cls(
            format_version=stored["format_version"],
            warnings=stored["warnings"],
            other_warnings=[warning for warning in stored["warnings"] if warning not in doubt_warnings],
            assumptions=stored["assumptions"],
            versions=stored["versions"],
            data=_from_record(Data, stored["data"]),
            claims=stored.get("claims"),
            benchmark=_from_record(BenchmarkFacts, stored["benchmark"]),
            source=stored.get("input", {}).get("source"),
            created=stored["created"],
            settings=settings,
            models=[_read_model(stored, record, settings) for record in stored["models"]],
        )

    def model(self, name: str | None) -> Model:
        """Returns the model of that name, or the first model if the name is None."""
        models = {model.name: model for model in self.models}
        if name is not None and name not in models:
            raise unknown_name("model", name, models)
        return self.models[0] if name is None else models[name]


def columns_of(row: Row) -> Record:
    """Returns a row as it is stored. A field that is a `Row` or a dict is spread over several columns."""
    columns: Record = {}
    for name, value in vars(row).items():
        if isinstance(value, Row):
            columns |= columns_of(value)
        elif isinstance(value, dict):
            columns |= value
        else:
            columns[name] = value
    return columns


def history_figures_of(row: Row) -> tuple[str, ...]:
    """Returns the names of the figures that a row marks for the history, after checking that it has them."""
    for name in row.in_history:
        if row.table != "models" or name not in columns_of(row):
            raise TypeError(f"{type(row).__name__}.in_history names {name!r}, which is not a figure of the model.")
    return row.in_history
