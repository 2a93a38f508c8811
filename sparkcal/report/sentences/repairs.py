"""The report's sentences on a repair: what it gains and leaves, how stable it is, and who moves."""

from dataclasses import asdict
from itertools import product
from typing import NamedTuple

from sparkcal.core.errors import count_of, join_words
from sparkcal.core.settings import MAX_PLAUSIBLE_FACTOR
from sparkcal.findings.repair.fitting import STEADY_TOLERANCE
from sparkcal.findings.repair.power import PricePower
from sparkcal.report.sentences.text import rounded_amount, share_in_words
from sparkcal.result.model import Model

_CELLS_NAMED = 4  # of those that rise, and as many of those that fall
_LEAST_CELL_SHARE = 0.01  # of the exposure


class CellChange(NamedTuple):
    """How the prices in one cell of a rating table change, under all tables together."""

    name: str
    change: float
    exposure_share: float


def recipe(model: Model) -> str:
    """The sentence that says how to apply the repair to a price."""
    base, *rules = model.repair.rules
    factors = [f"the base factor of {base.factor:g}"]
    if rules:
        factors.append("the factor of every rule that it meets")
    if model.repair.tables:
        factors.append("one factor from each table")
    factors += [PricePower(**asdict(power)).formula(model.name) for power in model.repair.powers]
    sentence = f"Multiply each price by {join_words(factors)}"
    if limit := model.settings.max_price_change:
        sentence += f", and let it move by at most {100 * limit:g}%"
    return f"{sentence}."


def worth(model: Model) -> str:
    """The sentence on how much premium the repair moves, and how much of the mispricing it mends."""
    moved, mended = model.repair.worth.repair_moved_share, model.repair.worth.repair_mended_share
    if moved is None:
        return ""
    decimals = 0 if moved >= 0.095 else 1  # a share under 10% keeps a decimal
    words = f"It moves {moved:.{decimals}%} of the premium"
    if moved_amount := model.repair.worth.repair_moved_amount:
        words += f", or about {rounded_amount(moved_amount)} in expected claim cost"
    if mended is None or not model.repair.figures.repair_proven:
        return f"{words}."
    return f"{words}, and mends {share_in_words(mended)} of the mispricing found in the structure."


def question_of_units(model: Model) -> str:
    """A warning to check the units, if the repair changes some price so much that a slip is likely."""
    rise, fall = (
        model.repair.largest_changes.repair_largest_rise or 0,
        model.repair.largest_changes.repair_largest_fall or 0,
    )
    if 1 + rise <= MAX_PLAUSIBLE_FACTOR and 1 + fall >= 1 / MAX_PLAUSIBLE_FACTOR:
        return ""
    return "Before so large a change, check that those prices and their claims are in the same units."


def extremes(model: Model) -> str:
    """The sentence on the largest rise and the largest fall of any policy's price."""
    rise, fall = model.repair.largest_changes.repair_largest_rise, model.repair.largest_changes.repair_largest_fall
    if rise is None or fall is None:
        return ""
    largest = f"{rise:.0%}" if rise < 1 else f"to {1 + rise:.1f} times the price"
    if not rise:
        return f"No price rises, and the largest fall is {-fall:.0%}."
    if not fall:
        return f"No price falls, and the largest rise is {largest}."
    return f"The largest rise of any policy is {largest}, and the largest fall {-fall:.0%}."


def gain(model: Model) -> str:
    """The sentences on what the repair gains in deviance on the test rows, and on what it leaves."""
    repair, share = model.repair.figures, model.repair.figures.repair_share_of_boosted
    fitted = "It was fitted without the test rows. There"
    if model.repair.powers:
        fitted = "Its power was fitted on all unseen rows, and all else without the test rows. On those"
    sentence = (
        f"{fitted} it gains {repair.repair_gain:.3g} in deviance per row "
        f"({repair.repair_gain_lower:.3g} to {repair.repair_gain_upper:.3g}) beyond setting the level right."
    )
    if share is None:
        return sentence
    left = f"{1 - share:.0%}" if share < 1 else "none"
    return f"{sentence} It leaves {left} of the fault that boosted trees can mend."


def stability(model: Model) -> str:
    """The sentence on how much of the repair came back when it was refitted on each half of its rows."""
    share = model.repair.figures.repair_steady_share
    if share is None:
        return ""
    returning, tables = (
        model.repair.figures.repair_tables_in_both_halves or 0,
        model.repair.figures.repair_tables or 0,
    )
    came_back = f"{returning} of its {tables} tables came back both times"
    if model.repair.powers:  # the tables that go with a power are not fitted to claims
        came_back = f"{count_of(returning, 'table')} of those fitted to claims came back both times"
    elif tables == 1:
        came_back = f"its one table {'came' if returning else 'did not come'} back both times"
    return (
        f"In refits on each half of its rows, {came_back}, and {share:.0%} of the exposure stayed within "
        f"{STEADY_TOLERANCE:.0%} of its repaired price."
    )


def movers(model: Model) -> list[CellChange]:
    """The cells whose prices rise most and fall most, from the largest rise to the largest fall.

    Each table gives its highest and its lowest change, among the cells that are not too thin.
    """
    candidates: list[CellChange] = []
    for table in model.repair.tables:
        labels_by_axis = []
        for axis in table.axes:
            labels_by_axis.append([f"{axis.feature}: {label}" for label in axis.labels()])
        cells = zip(product(*labels_by_axis), table.exposure, table.expected, table.repaired_expected, strict=True)
        total_exposure = sum(table.exposure)
        changes = [
            CellChange(" and ".join(labels), after / before - 1, exposure / total_exposure)
            for labels, exposure, before, after in cells
            if exposure > _LEAST_CELL_SHARE * total_exposure
        ]
        if changes:
            candidates += {min(changes, key=lambda cell: cell.change), max(changes, key=lambda cell: cell.change)}
    candidates.sort(key=lambda cell: -cell.change)
    rises = [cell for cell in candidates if cell.change > 0]
    falls = [cell for cell in candidates if cell.change < 0]
    return [*rises[:_CELLS_NAMED], *falls[-_CELLS_NAMED:]]
