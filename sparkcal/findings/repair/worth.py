"""What a repair is worth in a committee's words: the premium that it moves, and the mispricing that it mends."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Summed
from sparkcal.findings.calibration.adaptive_test import TWO_SIDED
from sparkcal.findings.calibration.mispriced_share import share_bounds
from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.lasting import ShockTests
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure, Row
from sparkcal.findings.measuring.noise import RebasedNoise


@dataclass(frozen=True)
class WorthSums(Summed):
    """The expected claims of the rebased model, and how the repair changes them."""

    expected: float
    moved: float  # the rises and the falls, both taken as positive
    mended: dict[str, float]  # the change in expected claims, times each candidate for the mispriced share


@dataclass(frozen=True)
class WorthFields(Row):
    """What a repair does beyond setting the level right. Rises and falls both count, as in the mispriced share."""

    repair_moved_share: float | None = None
    repair_moved_amount: float | None = None  # that share of the book's claim amounts
    repair_mended_share: float | None = None  # of `structure_share`


def _claim_amounts(model: Findings) -> float | None:
    """Returns the book's claims in money, if the response or a claims table gives them."""
    if model.settings.response_family.is_amount:
        return model.profile.in_sets().response
    return model.profile.claim_amounts.capped if model.profile.claim_amounts else None


def _mended_share(state: WorthSums, model: Findings) -> float | None:
    """Returns the share of the mispricing that the repair mends, along the direction in which it was found.

    Mispricing that lies mostly between the groups of `shocks_by` has no direction, and gives None.
    """
    candidates = model.state(Structure).candidates
    bounds = share_bounds(candidates, model.of(RebasedNoise))
    if not (bounds and model.of(Structure).structure_rejected):
        return None
    direction = max(bounds, key=lambda name: bounds[name])
    score, _ = candidates[direction]
    if score.total == 0 or (score.total < 0 and direction not in TWO_SIDED):
        return None
    shocks = model.of(ShockTests)
    if shocks and shocks.structure_share > bounds[direction]:
        return None
    return min(max(state.mended[direction] / score.total, 0.0), 1.0)


class RepairWorth(Measure[WorthSums | None, WorthFields]):
    """Measures the premium that a repair moves and the mispricing that it mends."""

    scopes = ("full",)

    def summarise(self, rows: JudgedRows) -> WorthSums | None:
        repair, rebased = rows.model.repair, rows.rebased
        if repair is None or repair.correction.is_flat:
            return None
        change = rebased.expected * (rows.repaired / rows.family.scaled(rows.prediction, repair.level) - 1)
        mended = {name: float(change @ direction) for name, direction in rebased.probed.bounded.items()}
        return WorthSums(float(rebased.expected.sum()), float(np.abs(change).sum()), mended)

    def conclude(self, state: WorthSums | None, model: Findings) -> WorthFields:
        if state is None:
            return WorthFields()
        moved, amounts = state.moved / state.expected, _claim_amounts(model)
        return WorthFields(moved, moved * amounts if amounts else None, _mended_share(state, model))
