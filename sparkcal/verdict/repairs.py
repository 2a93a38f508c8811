"""The report's sentences on a repair: what it gains and leaves, how stable it is, and who moves."""

from itertools import product

from sparkcal.errors import count_of, listed
from sparkcal.repair.fitting import STEADY
from sparkcal.result.typed import Model

_MOVERS, _LEAST_SHARE = 4, 0.01


def recipe(model: Model) -> str:
    parts = {
        "the factor of every rule that it meets": model.repairs[1:],
        "one factor from each table": model.rating_tables,
    }
    factors = listed(
        [f"the base factor of {model.repairs[0].factor:g}", *(words for words, own in parts.items() if own)]
    )
    limit = model.settings.max_price_change
    return f"Multiply each price by {factors}" + (
        f", and let it move by at most {100 * limit:g}%." if limit else "."
    )


def gain(model: Model) -> str:
    own, share = model.repair, model.repair.repair_share_of_boosted
    found = (
        f"It was fitted without the test rows. There it gains {own.repair_gain:.3g} in deviance per row "
        f"({own.repair_gain_lower:.3g} to {own.repair_gain_upper:.3g}) beyond setting the level right."
    )
    if share is None:
        return found
    left = f"{1 - share:.0%}" if share < 1 else "none"
    return f"{found} It leaves {left} of the fault that boosted trees can mend."


def stability(model: Model) -> str:
    if (share := model.repair.repair_steady_share) is None:
        return ""
    return (
        f"Refitted on each half of its rows, it keeps {model.repair.repair_tables_in_both_halves} of its "
        f"{count_of(model.repair.repair_tables or 0, 'table')} both times, and {share:.0%} of the exposure stays "
        f"within {STEADY:.0%} of its repaired price."
    )


def movers(model: Model) -> list[tuple[str, float, float]]:
    """The cells whose prices rise and fall most: a name, the change under all tables, and its share."""
    found: list[tuple[str, float, float]] = []
    for table in model.rating_tables:
        cells = product(*([f"{axis.feature}: {label}" for label in axis.labels()] for axis in table.axes))
        whole, sums = sum(table.exposure), (table.exposure, table.expected, table.repaired_expected)
        own = [
            (" and ".join(cell), after / before - 1, exposure / whole)
            for cell, exposure, before, after in zip(cells, *sums, strict=True)
            if exposure > _LEAST_SHARE * whole
        ]
        found += {pick(own, key=lambda cell: cell[1]) for pick in (min, max) if own}
    found.sort(key=lambda cell: -cell[1])
    return [*[own for own in found if own[1] > 0][:_MOVERS], *[own for own in found if own[1] < 0][-_MOVERS:]]
