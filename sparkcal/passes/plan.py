"""All that is fixed before the judged rows are summed."""

from dataclasses import dataclass, field

from sparkcal.benchmark.binning import Binning
from sparkcal.search.directions import FixedDirections, LearnedDirections
from sparkcal.search.rules import Segment
from sparkcal.statistics.isotonic import Steps

# Edges of benchmark / prediction for the double lift chart.
LIFT_EDGES = (0.5, 0.67, 0.8, 0.87, 0.93, 0.98, 1.02, 1.07, 1.15, 1.25, 1.5, 2.0)


@dataclass(frozen=True)
class ModelPlan:
    grid_bits: int | None
    learned: dict[int, LearnedDirections]  # by the set that they judge
    fixed: FixedDirections | None = None
    price_bins: Binning | None = None
    recalibration: Steps | None = None
    segments: list[Segment] = field(default_factory=list)
