"""All that is fixed before the judged rows are summed. It travels to the executors."""

from dataclasses import dataclass, field

import numpy as np

from sparkcal.arrays import Floats, sum_by
from sparkcal.benchmark.binning import Binning
from sparkcal.benchmark.model import Rater
from sparkcal.conditions.coded import Segment
from sparkcal.engine.batch import Batch
from sparkcal.engine.keyed import Keyed
from sparkcal.repair.fitting import FittedRepair
from sparkcal.search.directions import Probes
from sparkcal.search.groups import GroupFamily
from sparkcal.search.isotonic import Steps
from sparkcal.search.lookup import Lookup
from sparkcal.search.shocks import Cells
from sparkcal.settings import Settings


@dataclass(frozen=True)
class Rebasing:
    """What the setting `rebase` or `shocks_by` did to a prediction."""

    factors: Floats  # by level group
    overall: float
    sums: Keyed  # by level group, of the prediction as it was given
    cells: Cells | None = None  # with shocks_by

    def as_given(self, prediction: Floats, rows: Batch) -> Floats:
        return prediction / self.factors[rows.level_group]

    def freed(self, settings: Settings) -> Floats:
        """The part of each factor that the user has left free. The rest is a shock, or a fault."""
        if self.cells is None:
            return self.factors
        freed, cells = np.full(len(self.factors), self.overall if settings.rebase else 1.0), self.cells
        if settings.rebase_by:
            expected = self.sums["expected"][cells.at]
            levels = sum_by(cells.stratum, expected * self.factors[cells.at]) / sum_by(cells.stratum, expected)
            freed[cells.at] = levels[cells.stratum]
        return freed


@dataclass(frozen=True)
class ModelPlan:
    """Under scope paper it has only the first four."""

    index: int
    grid_bits: int | None
    lookup: Lookup | None  # the benchmark, averaged by prediction over the learning and boosting rows
    rebasing: Rebasing | None
    level_factor: float = 1.0  # actual over expected on the judged rows
    probes: Probes | None = None
    price_bins: Binning | None = None
    recalibration: Steps | None = None
    segments: list[Segment] = field(default_factory=list)
    repair: FittedRepair | None = None
    gap_bins: Binning | None = None  # of the ratio to the first model
    family: GroupFamily | None = None


@dataclass(frozen=True)
class Plan:
    settings: Settings
    models: tuple[ModelPlan, ...]
    binnings: tuple[Binning, ...]
    groups: tuple[Binning, ...]  # coarse bands of each described column
    benchmark: Rater | None
    learning_benchmark: Rater | None  # fitted on the learning set alone, so that the boosting set can be judged
    mean_rate: float
    holds_amounts: bool
    trained_policies: tuple[int, ...]
    other_columns: dict[str, Binning] = field(default_factory=dict)  # the exposure, the weight and the period
    parts: int = 1  # of the tariff that this review belongs to
    test_alpha: float | None = None  # of its verdict, if it is one of several
