"""Lays out a repair as pandas frames, for people to read."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import product

import pandas as pd

from sparkcal.core.conditions.banding import EPOCH
from sparkcal.core.conditions.bands import Axis
from sparkcal.findings.repair.correction import BASE_RULE, Correction, RatingTable


def rule_rows(correction: Correction) -> list[tuple[str, float]]:
    """Each rule in words, with its factor."""
    return [(str(rule), rule.factor) for rule in correction.rules]


def limit_rows(correction: Correction) -> list[tuple[str, float]]:
    """The limits on the product of the factors, each with its label, if there are any."""
    if not correction.most_change:
        return []
    low, high = correction.limits
    return [("the product is at least", low), ("the product is at most", high)]


def power_rows(correction: Correction) -> list[tuple[str, float]]:
    """The four figures of the power, each with its label, if there is one."""
    power = correction.power
    if power is None:
        return []
    return [
        ("(rate / reference) to the power", power.factor_exponent),
        ("the reference is", power.reference),
        ("the rate counts as at least", power.lowest),
        ("the rate counts as at most", power.highest),
    ]


def as_rules(correction: Correction) -> pd.DataFrame:
    """The whole correction as one list: the base, the rules, each cell of each table, the power and the limits."""
    rows = [(BASE_RULE, correction.base), *rule_rows(correction)]
    for table in correction.tables:
        cells = product(*map(_conditions, table.axes))
        rows += [(" and ".join(cell), factor) for cell, factor in zip(cells, table.factors, strict=True)]
    return pd.DataFrame([*rows, *power_rows(correction), *limit_rows(correction)], columns=["rule", "factor"])


def _conditions(axis: Axis) -> list[str]:
    return [f"{axis.feature}: {label}" for label in axis.labels()]


def _axis_frame(axis: Axis) -> pd.DataFrame:
    """A row for each code of an axis, with its label and, for a band, where it starts and ends."""
    name = "factor (feature)" if axis.feature == "factor" else axis.feature  # the factors have that heading
    columns: dict[str, Sequence[object]] = {name: axis.labels()}
    if not axis.is_categorical:
        edges = [EPOCH + timedelta(edge) if axis.kind == "date" else edge for edge in axis.edges]
        columns[f"{name} from"] = [None, None, *edges]  # missing values and the first band have no start
        columns[f"{name} below"] = [None, *edges, None]
    return pd.DataFrame(columns)


def as_frame(table: RatingTable) -> pd.DataFrame:
    """A rating table with one row for each cell."""
    frame, *further_axes = map(_axis_frame, table.axes)
    for axis_frame in further_axes:
        frame = frame.merge(axis_frame, how="cross")
    return frame.assign(factor=table.factors)
