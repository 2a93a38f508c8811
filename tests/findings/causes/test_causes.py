"""The cause of a rejection, and the best mix of two models."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor

from benchmarks.causes import book_of_several_years, judged_against_the_truth
from sparkcal.core.arrays import uniform
from tests.support import SIMULATED, review_in_memory, simulated

PRICE = {**SIMULATED, "predictions": ["price"], "benchmark": "true_rate"}


@pytest.fixture(scope="module")
def book():
    """`ripple` is a function of the features that has no one-way effect, as the noise of overfitted trees is."""
    book = simulated(40_000).eval("true_rate = 4 * true_rate").eval("glm = 4 * glm")
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] * book["true_rate"])
    signs = np.sign(book["age"] - 45.5) * np.where(book["gas"] == "Diesel", 1, -1)
    return book.assign(ripple=np.exp(0.3 * signs))


def model_of(book, price, **settings):
    price = price * np.average(book["true_rate"], weights=book["expo"]) / np.average(price, weights=book["expo"])
    return review_in_memory(book.assign(price=price), **PRICE | settings).models.iloc[0]


def test_a_right_model_has_no_cause_and_keeps_both_parts(book):
    model = model_of(book, book["true_rate"])
    assert model["causes"] == []
    assert model["spread_kept_lower"] < 1 < model["spread_kept_upper"]
    assert model["detail_kept_lower"] < 1 < model["detail_kept_upper"]


def test_the_level_is_the_cause_unless_it_is_left_free(book):
    rows = book.assign(price=0.8 * book["true_rate"])
    assert review_in_memory(rows, **PRICE).models["causes"][0] == ["level"]
    assert review_in_memory(rows, **PRICE, rebase=True).models["causes"][0] == []


@pytest.mark.parametrize(("power", "cause"), [(1.6, "spread_too_wide"), (0.6, "spread_too_narrow")])
def test_a_power_of_the_truth_is_spread_wrongly(book, power, cause):
    model = model_of(book, book["true_rate"] ** power)
    assert model["causes"][0] == cause
    assert model["spread_kept_lower"] < 1 / power < model["spread_kept_upper"]
    assert f"spread too {'widely' if power > 1 else 'narrowly'}" in model["verdict"]


def test_detail_that_the_claims_do_not_follow_is_overfitting(book):
    model = model_of(book, book["true_rate"] * book["ripple"])
    assert model["causes"][0] == "overfitted"
    assert model["detail_kept_upper"] < 0.6
    assert "The model is overfitted. Only about" in model["verdict"]


def test_detail_from_outside_the_features_is_not_called_overfitting(book):
    model = model_of(book, book["true_rate"] * np.exp(2.5 * uniform(book["id"].to_numpy(), 1)))
    assert "unexplained_detail" in model["causes"]
    assert "overfitted" not in model["causes"]


def test_a_glm_lacks_structure(book):
    assert model_of(book, book["glm"])["causes"][0] == "missing_structure"


def coefficient(rows, offset, term):
    expected = rows["expo"] * rows[offset]
    regression = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    return regression.fit(np.log(term).to_frame(), rows["claims"] / expected, expected).coef_[0]


def test_spread_kept_and_best_weight_equal_scikit_learns_regressions(book):
    book = book.assign(price=book["true_rate"] ** 1.3 * book["ripple"])
    review = review_in_memory(book, **PRICE | {"features": [], "predictions": ["glm", "price"]})
    unseen = book.query("split != 'learning'")
    slope = coefficient(unseen, "price", unseen["price"])
    assert review.models["spread_kept"][1] == pytest.approx(1 + slope, abs=1e-3)
    weight = coefficient(unseen, "glm", unseen["price"] / unseen["glm"])
    assert review.table("comparisons")["best_weight"][0] == pytest.approx(weight, abs=1e-3)


@pytest.mark.long
def test_the_limits_hold_with_several_rows_a_policy():
    """Both true values are 1. At a nominal 5%, over 12 misses in 100 have a chance of 0.2%."""
    settings = {**SIMULATED, "predictions": ["glm", "true_rate"], "benchmark": "glm", "scope": "tests"}
    detail_misses = weight_misses = 0
    for seed in range(500, 600):
        result = review_in_memory(book_of_several_years(seed, 4_000), **settings, seed=seed).result
        right, mix = result["models"][1], result["comparisons"][0]
        detail_misses += not right["detail_kept_lower"] <= 1 <= right["detail_kept_upper"]
        weight_misses += not mix["best_weight_lower"] <= 1 <= mix["best_weight_upper"]
    assert max(detail_misses, weight_misses) <= 12


@pytest.mark.long
def test_a_right_model_is_left_alone_and_a_glm_is_not_called_overfitted():
    outcomes = [
        outcome
        for seed in range(500, 525)
        for outcome in judged_against_the_truth(book_of_several_years(seed, 4_000), ["glm", "true_rate"], seed)
    ]
    assert sum(outcome["repair_recommended"] for outcome in outcomes if outcome["model"] == "true_rate") <= 2
    assert sum("overfitted" in outcome["causes"] for outcome in outcomes) <= 2
