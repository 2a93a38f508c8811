"""The way that claims are kept must not pass for a wrong price, nor hide one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import claims_books
from benchmarks.claims_books import BOOKS, priced
from benchmarks.claims_in_memory import review_of
from sparkcal.findings.doubts.gaps import MonthlyClaims
from tests.support import SIMULATED, review_in_memory, simulated

QUICKLY = {"scope": "tests", "rounds": 5}


def named_book(name, seed=1, **settings):
    """One of the simulated claims books, set up for a quick review of its right model."""
    book = BOOKS[name](np.random.default_rng(seed))
    return replace(book, settings=book.settings | QUICKLY | {"predictions": ["right"]} | settings)


def first_model_and_doubts(book):
    review = review_of(book)
    return review.models.iloc[0], review.doubts


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BOOKS if name not in ("ordinary", "months_of_loss")])
def test_a_right_model_is_doubted_and_the_remedy_settles_it(name):
    book = named_book(name)
    model, doubts = first_model_and_doubts(book)
    assert (model["advice"], list(doubts["doubt"])) == ("check", [book.doubt])
    for setting, value in book.remedy.items():
        assert setting in model["verdict"] or "-log(1 - x)" in model["verdict"]
        if setting.startswith("earn"):
            assert value in model["verdict"]
    remedy = {"predictions": ["right", "low"]} | book.remedy
    if book.doubt == "probability":  # the data cannot always tell rates that are too low from probabilities
        remedy["accept"] = {"probability": "They were converted."}
    right, low = review_of(replace(book, remedy=remedy), remedied=True).result["models"]
    assert right["actual_to_expected_lower"] <= 1 <= right["actual_to_expected_upper"]
    assert (right["advice"], low["advice"]) == ("keep", "rebase")


def test_a_real_fault_in_an_ordinary_book_is_not_doubted():
    book = named_book("ordinary")
    wrong = book.policies["right"] * np.where(book.policies["region"] == "B", 1.4, 1)
    model, doubts = first_model_and_doubts(replace(book, policies=priced(book.policies, wrong)))
    assert (model["advice"], doubts.empty) == ("repair", True)


def test_nil_claims_in_one_small_group_void_the_structure():
    book = named_book("nil_claims_in_frequency", rebase=True)
    policies = book.policies.assign(line=np.where(book.policies["id"] % 40, "property", "glass"))
    claims = book.claims.assign(
        paid=np.where((book.claims["id"] % 40 == 0) & (book.claims["claim"] % 5 < 3), 0, 9)
    )
    model, doubts = first_model_and_doubts(replace(book, policies=policies, claims=claims))
    assert (model["advice"], list(doubts["doubt"]), list(doubts["affects"])) == ("check", ["nil_claims"], ["all"])


def test_a_doubt_names_no_setting_that_was_given():
    _, doubts = first_model_and_doubts(named_book("new_line_that_reports_late", development_by="region"))
    assert list(doubts["doubt"]) == ["development:line"]
    assert not any(name in doubts["remedy"][0] for name in ("development_by", "report_date"))


def test_a_gap_in_the_middle_and_gaps_at_both_ends():
    book = named_book("extract_that_starts_late")
    claims = claims_books.claims_of(book.policies, np.random.default_rng(2))
    _, doubts = first_model_and_doubts(
        replace(book, claims=claims[~claims["loss"].between("2023-03-01", "2023-05-31")])
    )
    assert doubts["evidence"][0].startswith("From 2023-03 to 2023-05 the table has 0 claims")
    _, doubts = first_model_and_doubts(
        replace(book, claims=claims[claims["loss"].between("2021-09-16", "2024-09-30")])
    )
    assert all(words in doubts["remedy"][0] for words in ("earn_from to 2021-10-01", "earn_to to 2024-09-30"))


def test_late_reports_without_their_dates_put_the_level_in_doubt():
    book = named_book("extract_that_starts_late")
    claims = claims_books.claims_of(book.policies, np.random.default_rng(2), 45)
    model, doubts = first_model_and_doubts(replace(book, claims=claims))
    assert (model["advice"], doubts["doubt"][0]) == ("check", "immature")
    assert "report_date" in doubts["remedy"][0]


@pytest.mark.parametrize(
    "rates",
    [
        np.full(48, 1.5),
        np.full(120, 300.0),
        np.tile([2, 2, 3, 40, 90, 200, 300, 250, 90, 30, 3, 2], 4),
        np.where(np.arange(48) == 47, 3_000, 40),
        np.where(np.arange(48) == 20, 3_000, 40),
    ],
    ids=["few claims", "many claims", "a season", "a storm at the end", "a storm"],
)
def test_chance_seasons_and_storms_are_no_gaps(rates):
    draws = np.random.default_rng(0).poisson(rates, (100, len(rates))).astype(float)
    expected = np.ones(len(rates))
    false_gaps = [claims for claims in draws if MonthlyClaims(claims, expected, claims.sum()).gaps()]
    assert len(false_gaps) <= 1


@pytest.fixture(scope="module")
def plain_book():
    return simulated(20_000)


def review_and_model(book, **settings):
    """A quick review of the column `price`, and its row of the table `models`."""
    review = review_in_memory(book, **SIMULATED | QUICKLY | {"predictions": ["price"]} | settings)
    return review, review.models.iloc[0]


@pytest.mark.parametrize(
    ("level", "words"),
    [
        (12, "per month"),
        (365, "per day"),
        (100, "cents"),
        (1 / 100, "per cent"),
        (1 / 1_000, "per mille"),
        (4, "scale"),
        (1 / 4, "scale"),
    ],
)
def test_no_large_factor_is_advised_before_units_are_asked_about(plain_book, level, words):
    review, model = review_and_model(plain_book.assign(price=plain_book["true_rate"] / level))
    assert (model["advice"], model["doubts"]) == ("check", ["unit"])
    assert words in model["verdict"]
    assert review.decide(accept={"unit": "Checked."}).models["advice"][0] == "rebase"


def test_one_product_in_another_unit_is_doubted(plain_book):
    book = plain_book.assign(product=np.where(plain_book["id"] % 4, "yearly", "monthly"))
    book["price"] = book["true_rate"] / np.where(book["product"] == "monthly", 12, 1)
    review, model = review_and_model(book, scope="full", features=["age", "product"])
    assert (model["advice"], model["doubts"]) == ("check", ["group_unit"])
    assert "same units" in str(review.decide(accept={"group_unit": "Checked."}))


def test_monthly_rows_of_one_policy_are_no_rating_cells():
    random, ids = np.random.default_rng(0), np.repeat(np.arange(600), 30)
    paid = random.gamma(2, 500, len(ids)) * (random.random(len(ids)) < 0.056)
    book = pd.DataFrame({"id": ids, "paid": paid, "price": 56.0, "age": ids % 50})
    _, model = review_and_model(
        book, response="paid", exposure=None, family="tweedie", features=["age"], split=None
    )
    assert model["doubts"] == []


def test_levels_that_differ_in_case_are_named(plain_book):
    book = plain_book.assign(
        price=plain_book["true_rate"], fuel=np.array(["Petrol", "petrol", "Diesel"])[plain_book["id"] % 3]
    )
    review, _ = review_and_model(book, features=["fuel"])
    assert any("'Petrol' and 'petrol'" in warning for warning in review.warnings)
