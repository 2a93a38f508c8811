"""Tests of the advice: each doubt voids only what it can explain, and following the advice does no harm."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import following_advice, lookalikes
from benchmarks.following_advice import advised_prices
from tests.support import SIMULATED, review_in_memory, simulated

SETTINGS = SIMULATED | {
    "features": ["age", "gas", "ct"],
    "predictions": ["price"],
    "benchmark": "truth",
    "split": None,
}


def book_of_years(levels, rows=15_000, too_cheap=0.0, seed=0):
    """A book with a row for each policy and year, whose claims run at one of the `levels` in each year.

    Ages over 65 pay too little by the share `too_cheap`. The total of the prices is the true total at level 1.
    """
    book = simulated(rows * len(levels), seed, years=len(levels)).eval("truth = 3 * true_rate").assign(expo=1.0)
    year = book.index % len(levels)
    price = book["truth"] * np.where(book["age"] > 65, 1 - too_cheap, 1)
    claims = np.random.default_rng(seed).poisson(book["truth"] * np.array(levels)[year])
    return book.assign(
        year=(2021 + year).astype(str), claims=claims, price=price * book["truth"].sum() / price.sum()
    )


def run_review(book, **settings):
    """A review, its first row of the table `models`, and its printed summary as one line."""
    review = review_in_memory(book, **SETTINGS | settings)
    return review, review.result["models"][0], " ".join(str(review).split())


def short_covers(level):
    """A book whose short covers claim more for each day, and whose overall actual/expected is `level`."""
    book = simulated(40_000).eval("truth = 2 * true_rate")
    riskier = book["expo"] ** -0.4 / np.average(book["expo"] ** -0.4, weights=book["expo"] * book["truth"])
    claims = np.random.default_rng(0).poisson(book["expo"] * book["truth"] * riskier)
    return book.assign(claims=claims, price=book["truth"] / level)


@pytest.mark.parametrize(("level", "advice"), [(2.0, "rebase"), (1.08, "check")])
def test_the_length_of_cover_explains_the_level_only_if_its_bands_lie_around_one(level, advice):
    _, model, text = run_review(short_covers(level), scope="tests")
    assert (model["doubts"], model["advice"]) == (["exposure"], advice)
    assert model["actual_to_expected_lower"] > 1
    assert ("multiply every price" in text) == (advice == "rebase")


def test_under_rebase_a_kept_model_is_told_that_its_level_was_not_judged():
    _, model, text = run_review(book_of_years([1.25]), rebase=True, scope="tests")
    assert f"Keep the relativities. The level of {model['actual_to_expected']:.4g} was not judged." in text


@pytest.mark.parametrize("most_change", [None, 0.5])
def test_immature_years_keep_their_doubt_and_the_repair_keeps_the_total(most_change):
    book = book_of_years([1, 1, 0.85, 0.35], too_cheap=0.45)
    review, model, text = run_review(book, time="year", repair_form="tables", max_price_change=most_change)
    assert (model["doubts"], model["repair_recommended"]) == (["immature"], True)
    assert model["alarm_period"]
    assert advised_prices(review, book).sum() == pytest.approx(book["truth"].sum(), rel=0.003)
    assert "keeps the model's total" in text
    assert review.decide(accept={"immature": "All claims are in."}).models["doubts"][0] == ["period"]
    accepted = review.decide(accept={"immature": "All claims are in.", "period": "It will not last."})
    assert advised_prices(accepted, book).sum() == pytest.approx(book["claims"].sum(), rel=1e-4)
    for decided in (review, accepted):
        moved = advised_prices(decided, book) / book["price"] - 1
        bands = decided.table("price_changes")
        assert bands["exposure_share"][bands["change_to"] <= -0.1].sum() == pytest.approx((moved < -0.1).mean())


def test_a_repair_meets_the_year_that_is_judged():
    book = book_of_years([1, 1, 1, 1.25], too_cheap=0.45)
    is_seen = book["year"] < "2024"
    book = book.assign(
        id=book.index, split=np.where(is_seen, "learning", np.where(book["id"] % 2, "boosting", "test"))
    )
    review, model, _ = run_review(book, split="split", repair_form="tables")
    assert model["repair_recommended"]
    assert advised_prices(review, book)[~is_seen].sum() == pytest.approx(book["claims"][~is_seen].sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("levels", "advice", "doubts"), [([1, 1, 1, 1.2], "check", ["period"]), ([1.4, 1.4, 1.4, 1.55], "rebase", [])]
)
def test_a_latest_period_that_differs_is_on_the_first_screen(levels, advice, doubts):
    book = book_of_years(levels, rows=30_000)
    _, model, _ = run_review(book, time="year", scope="tests")
    sums = book.groupby(book["year"] == "2024")[["claims", "price"]].sum()
    earlier, latest = sums["claims"] / sums["price"]
    assert f"actual/expected is {latest:.3f} in 2024, and {earlier:.3f} before" in model["verdict"]
    assert (model["advice"], model["doubts"]) == (advice, doubts)
    assert ("average over all periods" in model["verdict"]) == (advice == "rebase")


def review_six_quarters(factors, seed):
    """Reviews a book in which the claims of ages over 55 take these four factors in the quarters of each year.

    The level is left free, since it moves with that segment and would raise the doubt `period` too.
    """
    labels = np.array(["2021-Q1", "2021-Q2", "2021-Q3", "2021-Q4", "2022-Q1", "2022-Q2"])
    book = simulated(6_000 * len(labels), years=len(labels)).eval("truth = 12 * true_rate").assign(expo=0.25)
    period = book.index % len(labels)
    factor = np.where(book["age"] > 55, np.array(factors)[period % 4], 1)
    claims = np.random.default_rng(seed).poisson(book["expo"] * book["truth"] * factor)
    book = book.assign(quarter=labels[period], claims=claims, price=book["truth"])
    return run_review(book, time="quarter", rebase=True, scope="tests")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_segment_with_a_season_raises_the_doubt(seed):
    """The prices are right over a whole year, but the book lacks the quiet half of its second year."""
    review, model, text = review_six_quarters([1.7, 1.7, 0.3, 0.3], seed)
    assert dict(review.doubts[["doubt", "affects"]].to_numpy()) == {"season": "structure"}
    assert (model["rejected"], model["advice"], model["alarm_period"]) == (True, "check", None)
    assert "a segment may have a season of its own" in text
    assert "review whole years" in text


@pytest.mark.parametrize(("factor", "advice"), [(1.0, "keep"), (1.25, "repair")], ids=["right", "off all year"])
def test_a_segment_without_a_season_raises_no_doubt(factor, advice):
    """At 1.25 the segment has about as many claims in all as it has with the season."""
    _, model, _ = review_six_quarters([factor] * 4, seed=0)
    assert (model["doubts"], model["advice"]) == ([], advice)


@pytest.mark.parametrize(("level", "rebases"), [(1.0, False), (1.3, True)])
def test_until_a_refit_the_level_is_rebased_unless_one_group_causes_its_error(level, rebases):
    book = book_of_years([1], rows=40_000)
    book["price"] = book["truth"] * np.where(book["age"] > 65, 0.5, 1) / level
    _, model, text = run_review(book, scope="tests")
    assert (model["advice"], model["level_is_off"], model["rebase_recommended"]) == ("repair", True, rebases)
    assert ("Meanwhile, rebase" in text, "The level is off mainly where" in text) == (rebases, not rebases)


def test_a_leak_shows_in_amounts_too():
    random = np.random.default_rng(1)
    book, _ = lookalikes.bonus_malus(random, 60_000)
    book = book.assign(claims=random.gamma(book["claims"], 1_000), price=1_000 * book["price"])
    review, _, _ = run_review(book, features=["age", "bonus"], benchmark="price", family="tweedie", scope="tests")
    assert list(review.doubts["doubt"]) == ["leak:bonus"]


def test_a_fault_in_a_feature_that_may_not_be_priced_is_named():
    book = book_of_years([1], rows=40_000)
    book["sex"] = np.random.default_rng(5).choice(["f", "m"], len(book))
    book["price"] *= np.where(book["sex"] == "f", 1.2, 0.8)
    _, model, text = run_review(book, features=["age", "sex"], repair_features=["age"])
    assert "The only fault in the structure is in sex, which may not be priced" in text
    assert ("Refit" in text, "Late reports" in text, model["repair_recommended"]) == (False, False, False)


@pytest.mark.parametrize(
    "settings",
    [
        {"features": ["age", "dens"], "benchmark": None, "rounds": 20},
        {"features": ["age", "power"], "rebase_by": ["postcode"]},
    ],
)
def test_equal_rows_with_a_real_fault_are_no_fleets(settings):
    book = simulated(60_000).assign(postcode=lambda rows: rows["id"] % 4_000, truth=0.3, price=0.3)
    book["truth"] *= np.where(book["age"] < 35, 2.2, 0.8)
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] * book["truth"])
    _, model, _ = run_review(book, **settings, scope="tests")
    assert (model["doubts"], model["advice"]) == ([], "repair")


def test_all_doubts_come_at_once():
    random = np.random.default_rng(3)
    book, _ = lookalikes.bonus_malus(random, 120_000)
    book["year"] = (2021 + book["id"] % 4).astype(str)
    book["claims"] = random.binomial(book["claims"], np.where(book["year"] == "2024", 0.5, 1))
    review, _, _ = run_review(book, features=["age", "bonus"], benchmark="price", time="year", scope="tests")
    assert dict(review.doubts[["doubt", "affects"]].to_numpy()) == {"immature": "level", "leak:bonus": "structure"}


@pytest.mark.parametrize("name", ["weather", "a bonus-malus moved by half of the claims", "short policies"])
@pytest.mark.parametrize("last_year", [1.0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_adding_time_never_removes_a_doubt(name, last_year):
    random = np.random.default_rng(2)
    book, settings = lookalikes.BOOKS[name](random)
    book["year"] = (2021 + book["id"] % 3).astype(str)
    book["claims"] = random.binomial(book["claims"], np.where(book["year"] == "2023", last_year, 1))
    features = ["age", "ct"]
    if "features" in settings:
        features.append(settings["features"][-1])  # the one that this book adds
    settings |= {"features": features, "benchmark": "price", "scope": "tests"}
    without_time, _, _ = run_review(book, **settings, time=None)
    with_time, _, _ = run_review(book, **settings, time="year")
    assert not without_time.doubts.empty
    assert set(without_time.doubts["doubt"]) <= set(with_time.doubts["doubt"])


def test_a_segment_of_short_covers_is_marked():
    book = simulated(80_000).eval("truth = 3 * true_rate")
    book["expo"] = np.maximum(book["expo"] * np.where(book["ac"] <= 2, 0.15, 1), 0.01)
    book["price"] = book["truth"] * np.where(book["age"] > 60, 0.5, 1)
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] ** 0.5 * book["truth"])
    review, model, text = run_review(book, features=["age", "ac"])
    marks = {row.rule: row.may_be_explained_by for row in review.segments.itertuples()}
    assert model["doubts"] == []
    assert next(names for rule, names in marks.items() if rule.startswith("ac <=")) == ["exposure"]
    assert next(names for rule, names in marks.items() if rule.startswith("age") and "ac" not in rule) == []
    assert "may be explained by the length of cover" in text


@pytest.mark.slow
def test_following_the_advice_helps_and_does_no_harm():
    books = pd.DataFrame(following_advice.outcome(seed, 30_000, rounds=30) for seed in range(2_000, 2_016))
    harm, false_signatures, blind_keeps, _, right_repaired, removed, _ = (
        share for share, _ in following_advice.figures(books).values()
    )
    assert (harm, np.nan_to_num(false_signatures), np.nan_to_num(blind_keeps)) == (0, 0, 0)
    assert right_repaired == 0
    assert removed > 0.1
