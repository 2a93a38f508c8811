"""The plan of a review: all that is fixed before the judged rows are summed. It is sent to the executors."""

from dataclasses import dataclass, field

from sparkcal.benchmark.model import Rater
from sparkcal.core.arrays import Floats
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Segment
from sparkcal.core.families import Family
from sparkcal.core.settings import Settings
from sparkcal.findings.calibration.directions import ModelDirections
from sparkcal.findings.causes.price_parts import PartMeans
from sparkcal.findings.causes.shocks import Cells
from sparkcal.findings.fairness.attributes import Attribute
from sparkcal.findings.fairness.segment_search import GroupSegment
from sparkcal.findings.fairness.withholding import Withheld
from sparkcal.findings.impact.movers import Mover
from sparkcal.findings.measuring.isotonic import Steps
from sparkcal.findings.measuring.lookup import Lookup
from sparkcal.findings.repair.fitting import FittedRepair
from sparkcal.findings.segments.pair_columns import PairColumn
from sparkcal.findings.sign_off.groups import SignOffGroups
from sparkcal.spark.batch import CURRENT_PREMIUM, Batch
from sparkcal.spark.keyed import KeyedSums


@dataclass(frozen=True)
class Rebasing:
    """A prediction's level in each level group, and the factors that rebased it.

    A level group is a group of `rebase_by`, a cell of `shocks_by`, or else the whole book.
    """

    factors: Floats  # what the prediction was multiplied by, where the user left the level free
    levels: Floats  # actual/expected of the prediction as it was given
    sums: KeyedSums  # of the prediction as it was given
    cells: Cells | None = None  # with shocks_by

    @property
    def overall(self) -> float:
        """The factor by which rebasing changed the expected claims of all the judged rows."""
        return float(self.expected.sum() / self.sums["judged_expected"].sum())

    @property
    def expected(self) -> Floats:
        """The expected claims of each group's judged rows, after the `factors`."""
        return self.sums["judged_expected"] * self.factors

    @property
    def free_levels(self) -> int:
        """The number of levels that rebasing fits to the claims."""
        return len(self.factors) if self.cells is None else int(self.cells.stratum.max()) + 1


@dataclass(frozen=True)
class Proposal:
    """Prices whose impact is measured: a model's own, or its repair's."""

    scale: float  # the factor that brings their total to the current one
    movers: list[Mover]
    base: float | None = None  # of the repair; None for the model's own prices


@dataclass(frozen=True, kw_only=True)
class ModelPlan:
    """What is summed for one model. Under scope paper it has only the first four fields."""

    index: int
    grid_bits: int | None  # the precision of the prediction in the sums by price; None if it is not rounded
    lookup: Lookup | None  # the benchmark, averaged by prediction over the learning and boosting rows
    rebasing: Rebasing | None
    level_factor: float = 1.0  # actual over expected on the judged rows
    probes: ModelDirections | None = None  # the directions of the adaptive test
    price_bins: Binning | None = None
    recalibration: Steps | None = None
    segments: list[Segment] = field(default_factory=list)
    repair: FittedRepair | None = None
    gap_bins: Binning | None = None  # of the ratio to the first model
    sign_off_groups: SignOffGroups | None = None  # the groups that the sign-off covers
    part_means: PartMeans | None = None  # of the two parts of the log price: its main effects and its detail
    has_detail: bool = False  # whether the price varies beyond its main effects
    proposals: tuple[Proposal, ...] = ()
    group_segments: list[GroupSegment] = field(default_factory=list)
    shown_attributes: tuple[Attribute, ...] = ()  # the protected ones that this model has figures by
    price_effects: tuple[Floats, ...] = ()  # on the log price, of each feature and code; only for fairness

    def for_repair_scan(self) -> "ModelPlan":
        """Returns a copy with only what a scan for the repair needs, so that little is sent to the executors."""
        return ModelPlan(
            index=self.index,
            grid_bits=None,
            lookup=None,
            rebasing=self.rebasing,
            level_factor=self.level_factor,
            repair=self.repair,
        )

    def as_given(self, rows: Batch) -> Floats:
        """Returns the prediction before any rebasing."""
        prediction = rows.prediction(self.index)
        return prediction / self.rebasing.factors[rows.level_group] if self.rebasing else prediction

    def level_factors(self, rows: Batch) -> Floats | float:
        """Returns the factors that set the level right for the tests of the structure.

        There is one for the whole book or, under shocks, one for each cell.
        """
        if self.rebasing and self.rebasing.cells:
            return (self.rebasing.levels / self.rebasing.factors)[rows.level_group]
        return self.level_factor

    def means_of_parts(self, rows: Batch, main: Floats, detail: Floats, family: Family) -> PartMeans:
        """Averages the two parts of the log price, weighted as a regression on the rebased model weights rows."""
        price = family.scaled(rows.prediction(self.index), self.level_factors(rows))
        return PartMeans.of(rows, rows.exposure * price * family.efficiency(price), main, detail)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What is summed for all models."""

    settings: Settings
    models: tuple[ModelPlan, ...]
    binnings: tuple[Binning, ...]  # fine bins of each feature, for the benchmark
    groups: tuple[Binning, ...]  # coarse bands of each described column
    benchmark: Rater | None
    learning_benchmark: Rater | None  # fitted on the learning set alone, so that the boosting set can be judged
    mean_rate: float
    holds_amounts: bool
    trained_policies: tuple[int, ...]  # hashes of policies that a saved benchmark was trained on
    other_columns: dict[str, Binning] = field(default_factory=dict)  # the exposure, the weight and the period
    attributes: tuple[Attribute, ...] = ()  # the protected ones
    mover_binnings: tuple[Binning, ...] = ()  # of each described column, where a change in price is measured
    pair_columns: tuple[PairColumn, ...] = ()
    withheld: dict[tuple[str, str], Withheld] = field(default_factory=dict)  # by a table's two columns
    parts: int = 1  # the number of parts in the tariff that this review belongs to
    test_alpha: float | None = None  # the level of this review's verdict, if it is one of several parts

    def current_prices(self, rows: Batch) -> Floats:
        """Returns the rates from which changes in price are measured: the current premium, or the first model."""
        return rows[CURRENT_PREMIUM] if self.settings.current_premium else self.models[0].as_given(rows)


def bare_plan(settings: Settings) -> Plan:
    """A plan with no benchmark, repair or rebasing, under which `JudgedRows` takes the predictions as they are."""
    models = range(len(settings.predictions))
    return Plan(
        settings=settings,
        models=tuple(ModelPlan(index=model, grid_bits=None, lookup=None, rebasing=None) for model in models),
        binnings=(),
        groups=(),
        benchmark=None,
        learning_benchmark=None,
        mean_rate=0.0,
        holds_amounts=settings.response_family.is_amount,
        trained_policies=(),
    )
