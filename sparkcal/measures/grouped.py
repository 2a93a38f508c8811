"""Whether the book is a few rating cells of many claims each, whose faults the tests would take for noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from sparkcal.arrays import Summed, divide
from sparkcal.measures.parts.judged import JudgedRows
from sparkcal.measures.parts.measure import Findings, Measure
from sparkcal.measures.parts.states import Largest

_MANY_CLAIMS, _MANY_YEARS = 3.0, 20.0
_FEW_CELLS = 2_000


@dataclass(frozen=True)
class CellFit(Summed):
    """Of the policies that expect many claims, with the level set right."""

    cells: int
    expected: float
    pearson: float
    largest: Largest


class Grouped(Measure[CellFit, str | None]):
    def summarise(self, rows: JudgedRows) -> CellFit:
        rows, batch = rows.rebased, rows.batch
        claims = rows.expected if not rows.plan.holds_amounts else batch.exposure
        least = _MANY_YEARS if rows.plan.holds_amounts and rows.family.name != "gamma" else _MANY_CLAIMS
        if not (is_cell := rows.shared.by_policy(claims / batch.weight) >= least).any():
            return CellFit(0, 0.0, 0.0, Largest(np.empty(0)))
        expected, residual, variance = (
            rows.shared.by_policy(own)[is_cell]
            for own in (rows.expected, rows.residual, rows.variance * batch.weight)
        )
        squares = divide(residual**2, variance)
        return CellFit(len(squares), expected.sum(), squares.sum(), Largest.of(squares))

    def conclude(self, state: CellFit, model: Findings) -> str | None:
        """The evidence, unless the cells fit as closely as independent claims would."""
        whole = model.cohorts.expected.sum() * model.plan.level_factor
        if not (0 < state.cells < _FEW_CELLS and state.expected > whole / 2):
            return None
        if model.review_plan.holds_amounts:
            return "Each row holds many claims, so a fault in a few cannot be told from the spread of claim sizes"
        worst = state.largest.values.max(initial=0)
        if min(chdtrc(state.cells, state.pearson), state.cells * chdtrc(1, worst)) > model.settings.alpha / 5:
            return None
        return f"Each row holds many claims, and some miss by up to {worst**0.5:.0f} standard deviations"
