"""A result of any version, read back into the types that its measures wrote."""

from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from sparkcal.conditions.bands import Axis
from sparkcal.errors import unknown_name
from sparkcal.measures.by_feature import FeatureGroup
from sparkcal.measures.comparison import GapGroup, HeadToHead
from sparkcal.measures.curves import CurvePoint, LookupPoint
from sparkcal.measures.development import ReportedShare
from sparkcal.measures.double_lift import LiftGroup
from sparkcal.measures.explanations import Explanation
from sparkcal.measures.fit import Deviances
from sparkcal.measures.mispriced_share import Shares
from sparkcal.measures.parts.measure import Row
from sparkcal.measures.parts.outcome import HypothesisTest
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.price_bins import PriceBin
from sparkcal.measures.ranking import RankingFields
from sparkcal.measures.recalibration_gain import RecalibrationFields
from sparkcal.measures.repair import ConstraintCost, PriceChange, RepairFields, RepairRule, RepairTable, Rise
from sparkcal.measures.segments import ConfirmedSegment
from sparkcal.measures.sign_off import Limit, SignOffFields
from sparkcal.measures.structure import StructureFields
from sparkcal.measures.wild_prices import WildPrice
from sparkcal.measures.yes_no import YesNoFields
from sparkcal.monitoring.outcome import Alarm, Period, SegmentPeriod
from sparkcal.portfolio.profile import LeftOut, Reconciliation
from sparkcal.repair.saved import stored_table
from sparkcal.result.format import Record
from sparkcal.settings import Settings

_STORED_AS = {"limits": "sign_off", "repaired_limits": "repaired_sign_off"}


@dataclass(frozen=True)
class Headline(Row):
    verdict: str
    rejected: bool
    doubts: list[str] | None  # None before version 3
    exceeds_tolerance: bool | None  # the mispriced share sets it
    recalibrates: str | None
    judged_sets: str
    knots: int
    pooled_to: float | None
    segments_tried: int
    parts: int = 1  # that share alpha, in a tariff


@dataclass(frozen=True)
class PastReview(Row):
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


@dataclass(frozen=True)
class Model:
    """What scope `paper` or an earlier version lacks is None, or an empty table."""

    name: str
    settings: Settings
    format_version: int
    headline: Headline
    level: Ratio
    fit: Deviances
    alarm: Alarm
    repair: RepairFields
    recalibration: RecalibrationFields
    sign_off: SignOffFields
    shares: Shares | None
    structure: StructureFields | None
    ranking: RankingFields | None
    yes_no: YesNoFields | None
    tests: list[HypothesisTest]
    segments: list[ConfirmedSegment]
    limits: list[Limit]
    repaired_limits: list[Limit]
    wild_prices: list[WildPrice]
    explanations: list[Explanation]
    by_feature: list[FeatureGroup]
    bins: list[PriceBin]
    lift: list[LiftGroup]
    lookup: list[LookupPoint]
    curves: list[CurvePoint]
    comparisons: list[HeadToHead]
    comparison_lift: list[GapGroup]
    repairs: list[RepairRule]
    rating_tables: list[RepairTable]
    constraint_costs: list[ConstraintCost]
    price_changes: list[PriceChange]
    largest_rises: list[Rise]
    periods: list[Period]
    alarm_segments: list[SegmentPeriod]
    development: list[ReportedShare]
    history: list[PastReview]

    @property
    def has_rebased_segments(self) -> bool:
        return self.format_version > 1

    @property
    def features(self) -> dict[str, list[FeatureGroup]]:
        """Each feature's groups. The feature whose intervals miss 1 by the most claims comes first."""
        found: dict[str, list[FeatureGroup]] = {}
        for group in self.by_feature:
            found.setdefault(group.feature, []).append(group)
        return dict(sorted(found.items(), key=lambda item: -sum(own.ratio.sure_miss for own in item[1])))


@dataclass(frozen=True)
class SetTotals:
    set: str
    rows: int
    claim_rows: int
    exposure: float
    response: float


@dataclass(frozen=True)
class Data:
    rows_read: int
    rows: int
    response: float
    sets: list[SetTotals]
    left_out: list[LeftOut]
    netted_rows: int = 0


@dataclass(frozen=True)
class BenchmarkFacts:
    engine: str
    engine_reason: str | None
    column: str | None
    rounds: int | None
    training_rows: int | None
    saved: bool | None
    fit: Deviances


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _row(kind: Any, record: Record, **known: object) -> Any:
    """A field that is a `Row` is spread over the record, and a list of dataclasses is a list of records."""
    values = dict(known)
    for own in (own for own in fields(kind) if own.name not in known):
        hint = _hints(kind)[own.name]
        inner = next(iter(get_args(hint)), hint)
        if get_origin(hint) is list and hasattr(inner, "__dataclass_fields__"):
            values[own.name] = [_row(inner, item) for item in record.get(own.name, [])]
        elif inner is Axis:
            values[own.name] = stored_table(record).axes
        elif get_origin(hint) is dict:
            values[own.name] = {name: value for name, value in record.items() if name.startswith("psi_")}
        elif isinstance(inner, type) and issubclass(inner, Row):
            values[own.name] = _row(inner, record) if hint is inner or fields(inner)[0].name in record else None
        else:
            values[own.name] = record.get(own.name, None if own.default is MISSING else own.default)
    return kind(**values)


@dataclass(frozen=True)
class Result:
    format_version: int
    created: str
    source: str | None
    settings: Settings
    warnings: list[str]
    assumptions: list[str]
    versions: dict[str, str | None]
    data: Data
    claims: Reconciliation | None
    benchmark: BenchmarkFacts
    models: list[Model]

    @classmethod
    def read(cls, stored: Record) -> "Result":
        settings, version = Settings.restored(stored["settings"]), stored["format_version"]
        names = [name for name, hint in _hints(Model).items() if get_origin(hint) is list]

        def model(record: Record) -> Model:
            tables = {
                n: [row for row in stored.get(_STORED_AS.get(n, n), []) if row["model"] == record["model"]]
                for n in names
            }
            return _row(Model, record | tables, name=record["model"], settings=settings, format_version=version)

        words = stored["warnings"], stored["assumptions"], stored["versions"]
        parts = _row(Data, stored["data"]), stored.get("claims"), _row(BenchmarkFacts, stored["benchmark"])
        source = stored.get("input", {}).get("source")
        return cls(
            version, stored["created"], source, settings, *words, *parts, list(map(model, stored["models"]))
        )

    def model(self, name: str | None) -> Model:
        """Without a name, the first."""
        models = {model.name: model for model in self.models}
        if name is not None and name not in models:
            raise unknown_name("model", name, models)
        return self.models[0] if name is None else models[name]


def columns_of(row: Row) -> Record:
    """The stored form of a row."""
    columns: Record = {}
    for name, value in vars(row).items():
        columns |= (
            columns_of(value) if isinstance(value, Row) else value if isinstance(value, dict) else {name: value}
        )
    return columns
