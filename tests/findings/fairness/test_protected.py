"""What a protected attribute may and may not do, and the error rates of the table `fairness`."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks import fairness as study
from sparkcal.api.in_memory import review_in_memory
from sparkcal.cli.arguments import parse
from sparkcal.core.settings import Settings
from sparkcal.report.folder import result_text


def test_the_flags_name_groups_probabilities_and_lines():
    flags = ["--protected=sex,origin=p_a,p_b", "--protected=age=Band", "--about=Prepared by=Ann, Pricing"]
    settings = Settings.build({"response": "claims", **parse(["review", *flags])[2]})
    assert settings.protected == {"sex": "sex", "origin": ("p_a", "p_b"), "age": "Band"}
    assert settings.about == {"Prepared by": "Ann, Pricing"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"repair_features": ["age", "SEX"]}, "'SEX' is protected, so no repair may use it"),
        ({"protected": {"origin": [f"p{n}" for n in range(51)]}}, "50 groups, not 51, such as 'p50'"),
        ({"protected": ["claims"]}, "another role"),
        ({"scope": "paper"}, "Leave out protected"),
    ],
)
def test_settings_that_are_refused(settings, words):
    with pytest.raises(sparkcal.InputError, match=words):
        Settings.build({"response": "claims", "protected": ["sex"], **settings})


@pytest.mark.parametrize("has_a_proxy", [False, True])
def test_a_gap_by_a_protected_attribute_alone_is_reported_and_is_no_reason_to_refit(has_a_proxy):
    random = np.random.default_rng(1)
    book = study.policies(60_000, random)
    book["price"] *= 3
    is_woman = (book["sex"] == "F").to_numpy()
    book["power"] = np.where(is_woman & has_a_proxy, book["power"] // 2, random.permutation(book["power"]))
    book["price"] = 0.2 * np.exp(0.8 * np.exp(-(book["age"] - 18) / 10))
    book = study.with_claims(book, random, np.where(is_woman, 0.7, 1.2))
    settings = study.COLUMNS | {"features": ["age", "power", "sex"], "repair_form": "tables", "rebase": True}
    assert review_in_memory(book, **settings).models["advice"][0] == "repair"
    review = review_in_memory(book, **settings, protected=["sex"])
    [model] = review.result["models"]
    assert (model["advice"], model["rejected"], model["repair_recommended"]) == ("keep", has_a_proxy, False)
    assert ("no reason to refit" in model["verdict"]) == has_a_proxy
    assert list(review.table("fairness")["gap_is_real"]) == [True, True]
    women = review.table("fairness")["actual_to_expected"][0]
    assert women == pytest.approx(0.7, abs=0.04)
    assert f"the group F claims {1 - women:.0%} less than it pays for" in " ".join(str(review).split())


def test_a_fault_in_a_feature_is_still_repaired_beside_such_a_gap():
    random = np.random.default_rng(2)
    book = study.policies(60_000, random).eval("price = 3 * price")
    book = study.with_claims(
        book, random, np.where(book["sex"] == "F", 0.7, 1.2) * np.where(book["age"] > 65, 1.3, 1)
    )
    review = review_in_memory(book, **study.SETTINGS, protected=["sex"])
    assert review.models["repair_recommended"][0]


def test_probabilities_give_the_weighted_and_the_linear_estimate():
    book, _ = study.book_with_probabilities("person", np.random.default_rng(0), 30_000)
    book.loc[:999, ["member", "other"]] = 0  # as the intake writes missing ones
    review = review_in_memory(book, **study.SETTINGS, protected={"origin": ["member", "other"]})
    table = review.table("fairness").set_index("group")
    level, weight = book["claims"].sum() / (book["expo"] @ book["price"]), np.sqrt(book["expo"])
    weighted = book["member"] @ book["claims"] / (book["member"] @ (book["expo"] * book["price"]))
    at_one = [
        np.polyfit(book["member"], rate, 1, w=weight).sum()
        for rate in (book["claims"] / book["expo"], book["price"])
    ]
    found = table.loc["member", ["actual_to_expected", "actual_to_expected_linear"]]
    assert list(found) == pytest.approx([weighted / level, at_one[0] / at_one[1] / level])
    assert table.loc["missing", "exposure_share"] == pytest.approx(book["expo"][:1_000].sum() / book["expo"].sum())
    with pytest.raises(sparkcal.InputError, match="given as probabilities"):
        review.by_pair("origin", "age")


def test_no_single_policys_group_is_shown():
    random = np.random.default_rng(0)
    book = study.with_claims(study.policies(3_000, random), random)
    book.loc[5, "sex"], book.loc[7, "power"], book.loc[9, "price"] = "unique", 77, 1e6
    review = review_in_memory(book, **study.SETTINGS, protected=["sex"])
    assert "unique" not in json.dumps(review.result)
    assert "sex" not in review.table("wild_prices")["policy"][0]
    cells = review.by_pair("sex", "power")
    assert list(cells.query("power == '77'")["sex"]) == ["(withheld)"]
    assert cells.query("sex != '(withheld)'")["rows"].min() >= 10
    assert cells["rows"].sum() == len(book) - 1


@pytest.mark.slow
@pytest.mark.parametrize("models", [1, 3])
def test_a_result_with_twelve_features_of_thirty_levels_stays_under_3_mb(models):
    random = np.random.default_rng(0)
    book = study.policies(60_000, random)
    features = {f"x{n}": random.choice([f"level {k}" for k in range(30)], len(book)) for n in range(12)}
    prices = {f"m{n}": book["price"] * (1 + n / 9) for n in range(models)}
    book = study.with_claims(book, random).assign(**features, **prices)
    settings = study.SETTINGS | {"features": list(features), "predictions": list(prices), "repair_form": "tables"}
    review = review_in_memory(book, **settings, protected=["sex", "origin"], current_premium="price")
    assert len(result_text(review.result)) < 3_000_000
    assert review.by_pair("x0", "x11")["rows"].sum() == len(book)


@pytest.mark.slow
def test_a_fair_model_seldom_shows_a_gap():
    """The full study is benchmarks/fairness.py. These seeds are not its own."""
    calls = pd.DataFrame(map(partial(study.calls, study.fair_with_four_years), range(1_000, 1_030)))
    assert calls["either"].sum() <= 4
