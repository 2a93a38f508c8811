"""The model once its level is set right, and the advice that follows: keep, rebase or repair."""

from dataclasses import dataclass

from sparkcal.measures.adaptive_test import (
    AdaptiveTest,
    DirectionSums,
    adaptive_test,
    direction_statistics,
    with_shocks,
)
from sparkcal.measures.level import Level
from sparkcal.measures.mispriced_share import Candidates, MispricedShare, share_bounds
from sparkcal.measures.noise import RebasedNoise
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure, Row
from sparkcal.measures.shocks import Lasting


@dataclass(frozen=True)
class StructureFields(Row):
    advice: str
    rebase_factor: float
    structure_rejected: bool
    structure_log10_p: float | None
    structure_share: float
    structure_share_lower: float


class Structure(Measure[tuple[DirectionSums, Candidates], StructureFields]):
    def summarise(self, rows: JudgedRows) -> tuple[DirectionSums, Candidates]:
        return AdaptiveTest().summarise(rows.rebased), MispricedShare().summarise(rows.rebased)

    def conclude(self, state: tuple[DirectionSums, Candidates], model: Findings) -> StructureFields:
        """A fault in the structure is one in the model, so it counts only if the model is rejected."""
        (directions, candidates), spread, level = state, model.of(RebasedNoise), model.of(Level)
        outcome = adaptive_test(
            direction_statistics(directions.scores, "calibration", spread), directions.policies
        )
        if weather := model.of(Lasting):
            outcome = with_shocks(outcome, {name: own for name, own in weather.log_ps.items() if name != "level"})
        test, is_rejected = (
            outcome.row("structure", "adaptive", spread.alpha),
            model.of(AdaptiveTest)[0][0].rejected,
        )
        is_wrong = is_rejected and (test.rejected or not level.is_off)
        lower, estimate = max(share_bounds(candidates, spread).values(), default=(0.0, 0.0))
        advice = "repair" if is_wrong else "rebase" if is_rejected else "keep"
        return StructureFields(
            advice, level.actual_to_expected, is_wrong, test.log10_p, estimate, lower * is_wrong
        )
