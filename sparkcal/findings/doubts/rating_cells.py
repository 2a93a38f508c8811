"""Detects a book that is a few rating cells with many claims each. The tests would take its faults for noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from sparkcal.core.arrays import Floats, Summed, divide
from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.measure import Findings, Measure
from sparkcal.findings.measuring.noise import RebasedNoise
from sparkcal.findings.measuring.states import Largest

# A policy counts as a rating cell from so many expected claims or, if their number is unknown, years of exposure.
_MANY_CLAIMS = 3.0
_MANY_YEARS = 20.0
_FEW_CELLS = 2_000


@dataclass(frozen=True)
class CellFit(Summed):
    """The sums of the policies that look like rating cells, with the level set right."""

    cells: int
    expected: float
    expected_with_claims: float  # of their rows that have a claim
    pearson: float  # Pearson's chi-square
    largest: Largest  # of the cells' terms in it


class RatingCells(Measure[CellFit, str | None]):
    """Gives a sentence of evidence if the book is made of rating cells that may hide a fault, or else None."""

    def summarise(self, rows: JudgedRows) -> CellFit:
        rows = rows.rebased
        batch = rows.batch
        if not rows.plan.holds_amounts:
            size, least_size = rows.expected, _MANY_CLAIMS
        elif rows.family.name == "gamma":  # the exposure is a number of claims
            size, least_size = batch.exposure, _MANY_CLAIMS
        else:
            size, least_size = batch.exposure, _MANY_YEARS
        is_cell = rows.shared.by_policy(size / batch.weight) >= least_size
        if not is_cell.any():
            return CellFit(0, 0.0, 0.0, 0.0, Largest(np.empty(0)))

        def by_cell(values: Floats) -> Floats:
            return rows.shared.by_policy(values)[is_cell]

        chi_squares = divide(by_cell(rows.residual) ** 2, by_cell(rows.variance * batch.weight))
        return CellFit(
            cells=len(chi_squares),
            expected=by_cell(rows.expected).sum(),
            expected_with_claims=by_cell(rows.expected * (batch.response != 0)).sum(),
            pearson=chi_squares.sum(),
            largest=Largest.of(chi_squares),
        )

    def conclude(self, state: CellFit, model: Findings) -> str | None:
        """Returns the evidence, unless the cells fit as closely as independent claims would."""
        book_expected = model.state(RebasedNoise).expected
        if not (0 < state.cells < _FEW_CELLS and state.expected > book_expected / 2):
            return None
        if state.expected_with_claims < state.expected / 2:  # policies in many short rows, and no cells
            return None
        if model.review_plan.holds_amounts:
            return "Each row holds many claims, so a fault in a few cannot be told from the spread of claim sizes"
        worst = state.largest.values.max(initial=0)
        p_all_cells = chdtrc(state.cells, state.pearson)
        p_worst_cell = state.cells * chdtrc(1, worst)
        if min(p_all_cells, p_worst_cell) > model.settings.alpha / 5:
            return None
        return f"Each row holds many claims, and some miss by up to {worst**0.5:.0f} standard deviations"
