"""`repair_form="auto"`: a power of the prediction, and tables without spikes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkcal
from benchmarks.causes import overfitted_trees
from benchmarks.following_advice import drawn_book
from sparkcal.api.in_memory import repair_factors
from sparkcal.findings.repair.tidying import without_spikes
from tests.support import QUICK, SIMULATED, assert_same_results, review_in_memory, simulated

AUTO = {**SIMULATED, "predictions": ["trees"], "benchmark": "true_rate", "repair_form": "auto"}


@pytest.fixture(scope="module")
def book():
    book = simulated(40_000).eval("true_rate = 3 * true_rate")
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] * book["true_rate"])
    return book.assign(trees=overfitted_trees(book, (book["split"] == "learning").to_numpy(), 31, 300))


@pytest.fixture(scope="module")
def review(book):
    return review_in_memory(book, **AUTO)


def error_on_unseen_rows(book, factors):
    misses = (book["trees"] * factors - book["true_rate"]) ** 2 / book["true_rate"] * book["expo"]
    return misses[book["split"] != "learning"].sum()


def test_a_power_mends_overfitted_trees(book, review):
    model = review.models.iloc[0]
    assert (model["action"], "overfitted" in model["causes"]) == ("file_repair", True)
    assert model["repair_power"] == pytest.approx(model["detail_kept"], abs=0.1)
    assert error_on_unseen_rows(book, repair_factors(review, book)) < 0.7 * error_on_unseen_rows(book, 1)
    assert all(words in str(review).replace("\n", " ") for words in ("overfitted", "power", "premium"))


def test_the_extremes_and_the_premium_moved_are_those_of_the_prices(book, review):
    model, factors = review.models.iloc[0], repair_factors(review, book)
    assert model["repair_largest_rise"] == pytest.approx(factors.max() - 1)
    assert model["repair_largest_fall"] == pytest.approx(factors.min() - 1)
    expected = book["expo"] * book["trees"] * (book["split"] != "learning")
    moved = np.average(abs(factors / model["actual_to_expected"] - 1), weights=expected)
    assert model["repair_moved_share"] == pytest.approx(moved)


def test_the_power_ignores_the_claims_that_the_model_has_seen(book, review):
    is_seen = book["split"] == "learning"
    flattering = np.random.default_rng(1).poisson(book["expo"] * book["trees"])
    other = review_in_memory(book.assign(claims=np.where(is_seen, flattering, book["claims"])), **AUTO)
    assert other.models["repair_power"][0] == pytest.approx(review.models["repair_power"][0], abs=0.02)


@pytest.mark.slow
def test_a_model_that_is_judged_on_the_rows_it_was_fitted_on_is_doubted_and_not_spread_further(book):
    model = review_in_memory(book, **AUTO | {"benchmark": None, "split": None, "rounds": 15}).models.iloc[0]
    assert model["detail_kept_lower"] > 1
    assert (model["doubts"], model["repair_recommended"]) == (["seen"], False)


def test_the_other_forms_take_no_power_and_tell_of_this_one(book):
    review = review_in_memory(book, **AUTO | {"repair_form": "tables"})
    assert review.table("repair_powers").empty
    assert "repair_form set to auto" in review.to_html()


def test_a_power_keeps_to_the_limit_and_to_the_features_that_may_be_priced(book):
    review = review_in_memory(book, **AUTO, max_price_change=0.2, repair_features=["age", "ac"])
    factors = repair_factors(review, book)
    assert review.models["repair_power"][0] < 1
    assert (factors.min(), factors.max()) == pytest.approx((0.8, 1.2))
    assert set(review.repair()._correction.kinds) <= {"age", "ac"}
    assert error_on_unseen_rows(book, factors) < 0.9 * error_on_unseen_rows(book, 1)


@pytest.mark.slow
def test_an_order_bars_a_power_and_the_advice_says_so(book):
    review = review_in_memory(book, **AUTO, falling=["ac"])
    assert review.table("repair_powers").empty
    assert "No power of the prediction was fitted" in review.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tweedie", "bernoulli"])
def test_a_power_serves_amounts_and_yes_or_no(book, family):
    if family == "tweedie":
        sizes = np.random.default_rng(0).gamma(4 * book["claims"], 250)
        rows = book.assign(claims=sizes, trees=1_000 * book["trees"], true_rate=1_000 * book["true_rate"])
    else:
        chances = {name: 1 - np.exp(-book[name]) for name in ("trees", "true_rate")}
        events = np.random.default_rng(0).binomial(1, chances["true_rate"])
        rows = book.assign(claims=events, expo=1.0, **chances)
    review = review_in_memory(rows, **AUTO, family=family)
    assert review.models["repair_recommended"][0]
    assert error_on_unseen_rows(rows, repair_factors(review, rows)) < 0.8 * error_on_unseen_rows(rows, 1)
    assert ("in expected claim cost" in review.to_html()) == (family == "tweedie")


@pytest.mark.long
def test_on_spark_the_order_of_the_rows_and_the_unit_of_the_price_do_not_matter(spark, book, review, tmp_path):
    settings = {**AUTO, "split": "split"}
    first = sparkcal.review(spark.createDataFrame(book).repartition(3), **settings)
    shuffled = sparkcal.review(spark.createDataFrame(book.sample(frac=1, random_state=0)).coalesce(1), **settings)
    assert_same_results(first, shuffled, ("models", "repair_powers"))
    totals = book.eval("trees = trees * expo").eval("true_rate = true_rate * expo")
    of_totals = sparkcal.review(totals, **settings, prediction_unit="total").repair()
    of_totals.save(tmp_path / "repair.json")
    priced = sparkcal.Repair.load(tmp_path / "repair.json").transform(totals).toPandas().sort_values("id")
    assert list(priced["repaired"] / priced["trees"]) == pytest.approx(list(repair_factors(first, book)), rel=0.02)


@pytest.mark.slow
def test_a_faint_segment_that_passes_for_a_wrong_spread_gets_no_recommended_power():
    """18% of the policies are priced a third too high. Of these draws of their claims, a few are given a power."""
    with_a_power = []
    for claims_seed in (None, *range(10)):
        book = drawn_book(206, claims_seed=claims_seed)
        seed = 206 if claims_seed is None else claims_seed
        review = review_in_memory(book.rows, **SIMULATED | book.settings, predictions=["price"], seed=seed)
        if review.result["models"][0]["repair_power"]:
            with_a_power.append(review)
    assert not any(review.models["repair_recommended"][0] for review in with_a_power)
    refits = [review for review in with_a_power if review.models["action"][0] == "refit"]
    assert any(review.models["repair_power"][0] < 1 for review in refits)
    assert all("the evidence that it helps is too weak" in review.to_html() for review in refits)


def test_a_spike_stays_only_on_strong_evidence():
    logs = np.log([1.0, 0.99, 1.14, 0.90, 0.90])
    assert np.all(np.diff(without_spikes(logs, np.array([900, 900, 100, 900, 900]))[1:]) <= 0)
    assert list(without_spikes(logs, np.full(5, 5_000.0))) == list(logs)


@QUICK
@given(st.integers(0, 10**6))
def test_flattening_keeps_the_mean_and_leaves_an_ordered_table_alone(seed):
    random = np.random.default_rng(seed)
    logs, weight = random.normal(0, 0.1, 20), random.uniform(1, 300, 20)
    assert without_spikes(logs, weight) @ weight == pytest.approx(logs @ weight)
    assert list(without_spikes(np.sort(logs), weight)) == sorted(logs)


def test_whole_numbers_are_labelled_as_such(book):
    rows = book.assign(trees=book["true_rate"] / np.where(book["ac"] == 3, 2.0, 1))
    review = review_in_memory(rows, **AUTO, bands={"ac": [3, 4, 8]})
    assert list(review.repair().tables["ac"]["ac"]) == ["(missing)", "under 3", "3", "4 to 7", "8 and over"]
