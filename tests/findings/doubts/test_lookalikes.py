"""A right model must not be blamed for a pattern that is no fault of its prices, nor for a slip."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparkcal
from benchmarks import lookalikes
from benchmarks.following_advice import drawn_book
from sparkcal.findings.causes.shocks import Cells, Shocks
from tests.support import SIMULATED, review_in_memory, simulated

QUICKLY = {"rounds": 20, "features": ["age", "power", "dens", "ac", "ct"]}


def review_lookalike(make_book, **changes):
    """A quick review of a simulated book, and its row of the table `models`."""
    book, settings = make_book(np.random.default_rng(1))
    settings = {**SIMULATED, **QUICKLY, "predictions": ["price"], "scope": "tests", **settings, **changes}
    review = review_in_memory(book, **settings, split=None)
    return review, review.models.iloc[0]


@pytest.mark.parametrize(
    ("book", "code", "named"),
    [
        ("weather", "shocks", "shocks_by to 'ct'"),
        ("a bonus-malus moved by half of the claims", "leak", "'bonus'"),
        ("covers that end at a claim", "leak", "'days'"),
        ("short policies", "exposure", "in step with the exposure"),
        pytest.param("weather, four years", "shocks", "'ct'", marks=pytest.mark.slow),
        pytest.param("a late segment", "immature", "unreported", marks=pytest.mark.slow),
    ],
)
def test_a_lookalike_is_doubted_first_and_trips_no_alarm(book, code, named):
    review, model = review_lookalike(lookalikes.BOOKS[book])
    assert (model["doubts"], model["advice"], model["alarm_period"]) == ([code], "check", None)
    assert model["verdict"].startswith("Check first")
    assert named in model["verdict"]
    assert "change no price yet" in repr(review)


@pytest.mark.slow
def test_weather_on_top_of_a_real_fault_is_doubted_and_the_fault_is_still_told():
    """Powerful diesels are mispriced, and each canton has its weather. The doubt is a sign, and can be missed."""
    models = []
    for seed in range(10):
        book = drawn_book(684, claims_seed=seed)
        review = review_in_memory(book.rows, **SIMULATED | book.settings, predictions=["price"], seed=seed)
        models += review.result["models"]
    doubted = [model for model in models if model["doubts"]]
    assert 2 * len(doubted) >= len(models)
    assert all((model["doubts"], model["structure_is_off"]) == (["shocks"], False) for model in doubted)
    assert any("Apart from 'ct', the structure is still rejected" in model["verdict"] for model in doubted)


@pytest.mark.slow
def test_a_season_raises_no_alarm_that_stands():
    review, model = review_lookalike(partial(lookalikes.season, quarters=7))
    assert model["provisional_alarm"]
    assert review.tripped("alarm") == []


@pytest.mark.slow
def test_a_season_that_has_netted_out_lends_no_evidence_to_a_chance_find():
    [outcome] = lookalikes.outcome(lookalikes.season, 4)
    assert (outcome["provisional alarm"], outcome["standing alarm"]) == (True, False)


@pytest.mark.slow
def test_fleets_are_doubted_though_the_benchmark_learns_them():
    [outcome] = lookalikes.outcome(lookalikes.fleets, 7)
    assert (outcome["rejected"], outcome["doubts"]) == (True, ["fleets"])


def test_the_column_that_explains_a_rejection_is_named_and_a_plain_fault_is_not_doubted():
    book = simulated(60_000).eval("price = true_rate * (1 - 0.4 * (gas == 'Diesel'))")
    review = review_in_memory(book, **SIMULATED, predictions=["price"], rounds=20, scope="tests", split=None)
    explanations = review.table("explanations").set_index("column")
    assert list(explanations.index[~explanations["rejected"]]) == ["gas"]
    assert {"expo", "age"} <= set(explanations.index)
    assert (review.models["doubts"][0], review.models["advice"][0]) == ([], "repair")
    assert "once each group of gas has its own right level" in review.models["verdict"][0]


@pytest.mark.slow
@pytest.mark.parametrize("low", [0, 0.4])
def test_with_shocks_by_only_a_lasting_fault_counts_and_is_repaired_by_credibility(low):
    review, model = review_lookalike(
        partial(lookalikes.weather, rows=200_000, years=4, low=low), shocks_by=["ct"], scope="full"
    )
    assert (model["rejected"], model["doubts"], "ct" in review.repair().tables) == (bool(low), [], bool(low))
    assert model["shock_deviation"] == pytest.approx(0.15, abs=0.06)
    assert review.table("sign_off")["error_lower"].max() <= low / (1 - low)


def test_the_test_of_lasting_faults_is_an_analysis_of_variance_and_holds_its_level():
    group, period = np.divmod(np.arange(80), 4)
    cells = Cells(tuple((str(n),) for n in range(20)), np.arange(80), group, period, np.zeros(80, int))
    random, expected = np.random.default_rng(0), np.full(80, 1e4)
    actual = random.poisson(expected * random.gamma(44, 1 / 44, (300, 80))).astype(float)
    p_values = np.exp([Shocks.of(cells, claims, expected, 1.0).log_p for claims in actual])
    assert 0.02 < np.mean(p_values < 0.05) < 0.08
    table = actual[0].reshape(20, 4) / actual[0].reshape(20, 4).mean(axis=0)
    between, within = 4 * table.mean(axis=1).var(ddof=1), table.var(axis=1).sum() * 4 / 57
    assert p_values[0] == pytest.approx(stats.f.sf(between / within, 19, 57), abs=0.03)


def book_with_slip(kind):
    """A right model's book with one kind of slip in its input, and the settings to review it with."""
    book, random = simulated(30_000), np.random.default_rng(0)
    chance, amounts = 1 - np.exp(-3 * book["true_rate"]), random.gamma(book["claims"] / 2, 4_000)
    yes_no_book = book.assign(claims=(random.random(len(book)) < chance).astype(int))
    yes_no = {"family": "bernoulli", "exposure": None}
    return {
        "log_scale": (book.assign(claims=amounts, price=np.log(2_000 * book["true_rate"])), {"family": "tweedie"}),
        "other_class": (yes_no_book.assign(price=1 - chance), yes_no),
        "labels": (yes_no_book.assign(price=np.clip(chance > 0.4, 1e-6, 1 - 1e-6)), yes_no),
        "weight": (book.eval("price = true_rate"), {"exposure": None, "weight": "expo"}),
    }[kind]


@pytest.mark.parametrize("kind", ["log_scale", "other_class", "labels", "weight"])
def test_a_slip_is_named(kind):
    book, settings = book_with_slip(kind)
    review = review_in_memory(
        book, **SIMULATED | settings, predictions=["price"], rounds=10, scope="tests", split=None
    )
    assert (review.models["doubts"][0], review.models["advice"][0]) == ([kind], "check")


def test_a_cap_on_the_claims_alone_is_named(spark):
    random = np.random.default_rng(0)
    book = pd.DataFrame({"id": range(8_000), "paid": random.lognormal(7, 1, 8_000), "price": np.exp(7.5)})
    settings = {"response": "paid", "predictions": ["price"], "benchmark": "price", "policy_id": "id"}
    model = sparkcal.review(book, **settings, family="gamma", large_claim_cap=4_000).models.iloc[0]
    assert (model["doubts"], model["advice"]) == (["cap"], "check")
    assert "The cap took 1" in model["verdict"]
