"""Looks up the stored two-way tables by the names that a user gives."""

import numpy as np
import pandas as pd

from sparkcal.core.errors import InputError, join_words, unknown_name
from sparkcal.core.names import matching_columns
from sparkcal.findings.segments.by_pair import PairTable
from sparkcal.result.model import Model

_PAIRS_IN_REPORT = 3


def _paired_column(model: Model, name: str) -> str:
    """Returns the column of that name as the two-way tables spell it.

    A protected attribute may be asked for by the attribute's name as well as by its column's.
    """
    settings = model.settings
    paired = list(
        dict.fromkeys(column for table in model.segments.pairs for column in (table.first, table.second))
    )
    if matches := matching_columns(name, paired):
        return matches[0]
    if matches := matching_columns(name, settings.protected_by_label):
        return settings.protected_by_label[matches[0]]
    if name in (*settings.protected_by_probability, *settings.protected_columns):
        raise InputError(f"{name!r} is given as probabilities, so no policy can be put in a cell of it.")
    if name in settings.described:
        raise InputError(
            f"This review has two-way tables of {join_words(paired)} alone. Name {name!r} in by, and run it again."
        )
    raise unknown_name("paired column", name, paired)


def pair_table(model: Model, first: str, second: str) -> tuple[PairTable, str, str]:
    """Returns the stored table of two columns, and the names `first` and `second` as it spells them.

    The table itself may have the two in either order.
    """
    if not model.segments.pairs:
        raise InputError(
            "This review has no two-way tables. They need scope full, two columns among features, by and "
            "protected, and a review by this release. In a tariff, only the total has them."
        )
    first, second = _paired_column(model, first), _paired_column(model, second)
    if first == second:
        raise InputError(f"Name two different columns, not {first!r} twice.")
    table = next(table for table in model.segments.pairs if {table.first, table.second} == {first, second})
    return table, first, second


def pair_frame(model: Model, first: str, second: str) -> pd.DataFrame:
    """Returns a two-way table with a row for each cell that is not empty, sorted by `first` and then `second`."""
    table, first, second = pair_table(model, first, second)
    first_codes, second_codes = np.divmod(table.cells, len(table.second_levels))
    codes = {table.first: first_codes, table.second: second_codes}
    levels = {table.first: table.first_levels, table.second: table.second_levels}
    figures = {
        "rows": table.rows,
        "exposure": table.exposure,
        "actual": table.actual,
        "expected": table.expected,
        "actual_to_expected": np.divide(table.actual, table.expected),
        "actual_to_expected_lower": table.lower,
        "actual_to_expected_upper": table.upper,
        "repaired_expected": table.repaired_expected,
        "beyond_chance": np.isin(table.cells, table.beyond_chance),
    }
    labels = {}
    for name in (first, second):
        heading = f"{name} (feature)" if name in (*figures, "model") else name
        labels[heading] = np.array(levels[name], object)[codes[name]]
    frame = pd.DataFrame({**labels, "model": model.name, **figures})
    return frame.iloc[np.lexsort((codes[second], codes[first]))].reset_index(drop=True)


def pairs_most_off(model: Model) -> list[PairTable]:
    """Returns the two-way tables that the report shows: those beyond chance first, then the worst fits."""
    return sorted(model.segments.pairs, key=lambda table: (not table.beyond_chance, -table.misfit))[
        :_PAIRS_IN_REPORT
    ]
