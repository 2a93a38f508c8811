"""The test of the structure: whether the model is still wrong once its level is set right."""

from dataclasses import dataclass

from sparkcal.core.arrays import Summed
from sparkcal.findings.calibration.adaptive_test import (
    AdaptiveTest,
    DirectionSums,
    adaptive_test,
    direction_statistics,
    with_shocks,
)
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.calibration.mispriced_share import Candidates, MispricedShare, share_bounds
from sparkcal.findings.causes.lasting import NO_SHARE, ShockTests
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise


@dataclass(frozen=True)
class StructureFields(Row):
    """The factor that sets the level right, and the test and the mispriced share that remain after it."""

    rebase_factor: float
    structure_rejected: bool
    structure_log10_p: float | None
    structure_share: float
    structure_share_lower: float


@dataclass(frozen=True)
class StructureSums(Summed):
    """The states of the adaptive test and of the mispriced share, for the rebased model."""

    directions: DirectionSums
    candidates: Candidates


class Structure(Measure[StructureSums, StructureFields]):
    """Repeats the adaptive test and the mispriced share on the rebased model."""

    def summarise(self, rows: JudgedRows) -> StructureSums:
        return StructureSums(AdaptiveTest().summarise(rows.rebased), MispricedShare().summarise(rows.rebased))

    def conclude(self, state: StructureSums, model: Findings) -> StructureFields:
        noise, level = model.of(RebasedNoise), model.of(Level)
        statistics = direction_statistics(state.directions.scores, "calibration", noise)
        outcome = adaptive_test(statistics, state.directions.policies)
        share = max(share_bounds(state.candidates, noise).values(), default=NO_SHARE)
        if shocks := model.of(ShockTests):
            between_cells = {name: log_p for name, log_p in shocks.log_ps.items() if name != "level"}
            outcome = with_shocks(outcome, between_cells)
            share = max(share, shocks.structure_share)
        test = outcome.row("structure", "adaptive", noise.alpha)
        # A fault in the structure is one in the model, so it counts only if the model is rejected.
        is_wrong = model.of(AdaptiveTest).calibration.rejected and (test.rejected or not level.is_off)
        return StructureFields(
            rebase_factor=level.actual_to_expected,
            structure_rejected=is_wrong,
            structure_log10_p=test.log10_p,
            structure_share=share.estimate,
            structure_share_lower=share.lower if is_wrong else 0.0,
        )
