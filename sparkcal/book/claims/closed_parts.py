"""Detects claims whose snapshots list several parts, of which some closed and were then no longer listed."""

from collections.abc import Mapping

import pandas as pd

_MUCH_OF_THE_AMOUNT = 0.01  # the share that must be lost to be worth a doubt
_MOST_PARTS_PER_ROW = 0.9  # a column with more changes at nearly every valuation, so it does not name parts


def _column_of_parts(rows: pd.DataFrame, candidates: Mapping[str, str]) -> str | None:
    """The name of the column that most likely holds a claim's parts, if any does.

    It must tell a claim's rows at one valuation apart. Of several, it is the one that changes least from one
    valuation to the next.
    """
    repeated_rows = rows.duplicated(["claim", "valued"]).sum()
    part_counts = {}
    for name, column in candidates.items():
        tells_rows_apart = rows.duplicated(["claim", "valued", column]).sum() <= repeated_rows / 2
        if not tells_rows_apart:
            continue
        parts = len(rows.drop_duplicates(["claim", column]))
        if parts < _MOST_PARTS_PER_ROW * len(rows):
            part_counts[name] = parts
    return min(part_counts, key=part_counts.__getitem__, default=None)


def evidence_of_closed_parts(rows: pd.DataFrame, candidates: Mapping[str, str]) -> str | None:
    """A sentence that says how much of the amount is lost with parts that are no longer listed. None if little is.

    The `rows` have a `claim`, a day `valued` and an `amount`. `candidates` maps the user's name of each other
    column to its name in the `rows`.
    """
    if not rows.duplicated(["claim", "valued"]).any():
        return None
    is_latest = rows["valued"] == rows.groupby("claim")["valued"].transform("max")
    counted = rows["amount"][is_latest].sum()
    if name := _column_of_parts(rows, candidates):
        last_of_part = rows.groupby(["claim", candidates[name]], dropna=False)["valued"].transform("max")
        lost = rows["amount"][(rows["valued"] == last_of_part) & ~is_latest].sum()
        words = f"Some values of {name!r} leave a claim's snapshots before the others do"
    else:
        snapshots = rows.groupby(["claim", "valued"])["amount"].agg(["size", "sum"])
        steps = snapshots.groupby("claim").diff()
        lost = -steps["sum"][steps["size"] < 0].sum()
        words = "Rows leave a claim's snapshots while others stay"
    total = abs(counted + lost)
    if lost > _MUCH_OF_THE_AMOUNT * total > 0:
        return f"{words}, and take {lost / total:.0%} of the amount with them"
    return None
