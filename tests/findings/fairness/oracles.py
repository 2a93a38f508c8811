"""The filing's tables, worked out in plain pandas. A book has the columns expo, claims, weight and split."""

import numpy as np
import pandas as pd
import pytest

EDGES = [-np.inf, *(step / 20 for step in range(-10, 11)), np.inf]


def weighted(book):
    return book.assign(expo=book["expo"] * book["weight"], claims=book["claims"] * book["weight"])


def assert_impact(table, book, current, proposed, judged_sets):
    book = weighted(book)
    book = book.assign(current=book["expo"] * current, proposed=book["expo"] * proposed)
    scale = book["current"].sum() / book["proposed"].sum()
    book["proposed"] *= scale
    book["band"] = pd.cut((book["proposed"] / book["current"] - 1).round(9), EDGES)
    bands = book.groupby("band", observed=False)
    judged = book[book["split"].isin(judged_sets)].groupby("band", observed=False)[["claims", "current"]].sum()
    ratio = judged["claims"] / judged["current"] * judged["current"].sum() / judged["claims"].sum()
    assert list(table["rows"]) == list(bands.size())
    assert list(table["scale"]) == pytest.approx([scale] * 22)
    for field, column in (("exposure", "expo"), ("current", "current"), ("proposed", "proposed")):
        assert list(table[field]) == pytest.approx(list(bands[column].sum()))
    assert list(table["actual_to_expected"].astype(float)) == pytest.approx(list(ratio), nan_ok=True)


def assert_fairness(table, judged, groups, price, repaired=None):
    """`at_equal_price` is checked where the price has so few values that each is a band of its own."""
    judged = weighted(judged).assign(price=price, repaired=price if repaired is None else repaired)
    for column in ("price", "repaired"):
        judged[f"at_{column}"] = judged["expo"] * judged[column]
    sums = judged.groupby(groups)[["expo", "claims", "at_price", "at_repaired"]].sum()
    shares = sums / sums.sum()
    wanted = {
        "exposure_share": shares["expo"],
        "price_ratio": shares["at_price"] / shares["expo"],
        "claims_ratio": shares["claims"] / shares["expo"],
        "actual_to_expected": shares["claims"] / shares["at_price"],
    }
    if repaired is not None:
        wanted["repaired_price_ratio"] = shares["at_repaired"] / shares["expo"]
        wanted["repaired_actual_to_expected"] = shares["claims"] / shares["at_repaired"]
    if judged["price"].nunique() <= 20:
        bands = judged.groupby("price")
        fair = judged["expo"] * bands["claims"].transform("sum") / bands["expo"].transform("sum")
        wanted["at_equal_price"] = sums["claims"] / fair.groupby(groups).sum()
    found = table.set_index("group")[list(wanted)].astype(float).sort_index()
    pd.testing.assert_frame_equal(found, pd.DataFrame(wanted).sort_index(), check_names=False, rtol=1e-8)


def _holds(values, label):
    if label == "missing":
        return values.isna()
    if not pd.api.types.is_numeric_dtype(values):
        return values == label
    ends = [float(end) for end in label.split(" to ")]
    return values.between(ends[0] - 1e-9, ends[-1] + 1e-9)


def assert_pair(table, judged, price):
    judged = weighted(judged)
    judged["expected"] = judged["expo"] * price
    first, second = table.columns[:2]
    assert table["rows"].sum() == len(judged)
    for cell in table[table[first] != "(withheld)"].to_dict("records"):
        rows = judged[_holds(judged[first], cell[first]) & _holds(judged[second], cell[second])]
        sums = [len(rows), *rows[["expo", "claims", "expected"]].sum()]
        assert [cell[name] for name in ("rows", "exposure", "actual", "expected")] == pytest.approx(sums, rel=1e-8)
        assert cell["actual_to_expected"] == pytest.approx(sums[2] / sums[3], rel=1e-8)
