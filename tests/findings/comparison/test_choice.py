"""Tests of the choice among several models."""

import numpy as np
import pytest

from sparkcal.core.arrays import uniform
from tests.support import SIMULATED, review_in_memory, simulated


@pytest.fixture(scope="module")
def book():
    book = simulated(30_000).eval("true_rate = 4 * true_rate")
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] * book["true_rate"])
    return book.assign(flat=np.average(book["true_rate"], weights=book["expo"]))


def review_and_text(book, *predictions, **settings):
    """A review of these predictions, and its printed summary as one line."""
    review = review_in_memory(book, **SIMULATED | settings, predictions=predictions, benchmark="true_rate")
    return review, " ".join(str(review).split())


@pytest.mark.slow
def test_a_right_model_is_preferred_to_a_repaired_one(book):
    review, text = review_and_text(book, "flat", "true_rate", repair_form="auto")
    assert list(review.models["recommended"]) == [False, True]
    assert text.index("Use true_rate.") < text.index("Rejected")
    assert "Use true_rate." in review.to_html()


def test_a_model_is_judged_as_its_repair_leaves_it(book):
    """As they stand, the mildly noisy model is the better. One table makes the other right."""
    noise = np.exp(uniform(book["id"].to_numpy(), 1) - 0.5)
    rows = book.assign(noisy=book["true_rate"] * noise, gap=book.eval("true_rate * (1 + 2 * (gas == 'Diesel'))"))
    review, text = review_and_text(rows, "noisy", "gap", repair_form="tables")
    assert review.table("comparisons")["better"][0] == "noisy"
    assert list(review.models["recommended"]) == [False, True]
    assert "Use gap with its repair." in text


def test_the_data_cannot_tell_two_alike_models_apart(book):
    rows = book.assign(near=book["true_rate"] * (0.995 + 0.01 * uniform(book["id"].to_numpy(), 1)))
    review, text = review_and_text(rows, "true_rate", "near")
    assert not review.models["recommended"].any()
    assert "The data cannot tell which to use of true_rate and near." in text


def test_one_model_is_no_choice(book):
    review, text = review_and_text(book, "true_rate")
    assert review.models["recommended"][0] is None
    assert "Use " not in text
