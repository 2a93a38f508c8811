"""What a review finds, and how often it cries wolf. In memory; benchmarks/power.py is the full study."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from benchmarks import scenarios
from benchmarks.power import review_history
from sparkcal.api.simulation.policies import simulate_policies
from tests.support import SIMULATED, review_in_memory, simulated

RUNS = 60
ALWAYS = ["sign auto_calibration", "adaptive auto_calibration", "wald auto_calibration"]
CALIBRATED = [
    "sign calibration",
    "adaptive calibration",
    "structure",
    "rules",
    "segments",
    "lower",
    "interval_misses",
]
BY_ROW = ["denuit auto_calibration", "bands calibration"]


@pytest.mark.parametrize(
    ("make", "columns"),
    [
        (scenarios.small_book, ALWAYS + CALIBRATED + BY_ROW),
        pytest.param(partial(scenarios.frailty, policies=1_000), ALWAYS + CALIBRATED, marks=pytest.mark.long),
        pytest.param(partial(scenarios.severity, policies=2_000), ALWAYS + CALIBRATED, marks=pytest.mark.long),
        pytest.param(partial(scenarios.coarse_tariff, policies=5_000), ALWAYS + BY_ROW, marks=pytest.mark.long),
    ],
    ids=["true model", "frailty", "severity", "coarse"],
)
def test_false_alarms_stay_near_five_percent(make, columns):
    runs = pd.DataFrame([review_history(make, seed)[0] for seed in range(RUNS)])
    alarms = (runs[columns] > 0).sum()
    assert alarms.max() <= binom.isf(0.002, RUNS, 0.05), alarms


@pytest.fixture(scope="module")
def faulty():
    book = simulated(300_000, seed=1)
    niche = (book["age"] <= 28) & (book["power"] >= 5)
    book = book.assign(low=0.92 * book["true_rate"], niche=np.where(niche, 0.6, 1) * book["true_rate"])
    models = ["glm", "low", "niche", "true_rate"]
    return book, review_in_memory(book, **SIMULATED, predictions=models, tolerance=0.08, true_rate="true_rate")


def test_verdicts_and_their_drivers(faulty):
    _, review = faulty
    assert list(review.models["rejected"]) == [True, True, True, False]
    assert list(review.models["exceeds_tolerance"]) == [True, False, False, False]
    headline = review.tests.groupby("model", sort=False).head(1)
    assert list(headline["direction"][:3]) == ["benchmark", "level", "residual"]
    verdicts = review.models["verdict"]
    assert "more than 8% is mispriced" in verdicts[0]
    assert "not shown to exceed" in verdicts[1]
    assert f"{review.models['detectable_level_error'][3]:.1%} in every price" in verdicts[3]


def test_the_lower_limit_is_below_the_true_share_and_not_far(faulty):
    book, review = faulty
    for model in review.result["models"]:
        expected = book["expo"] * book[model["model"]]
        true_share = (book["expo"] * book["true_rate"] - expected).abs().sum() / expected.sum()
        assert model["cross_subsidy_lower"] <= model["mispriced_share_lower"] <= true_share
        if model["model"] == "glm":
            assert model["mispriced_share_lower"] > true_share / 2


def test_the_first_segment_is_the_niche_and_its_rule_gives_its_figures(faulty):
    book, review = faulty
    first = review.segments.query("model == 'niche'").iloc[0]
    assert "age <=" in first["rule"]
    assert "power >=" in first["rule"]
    inside = book.query(first["rule"]).query("split == 'test'")
    assert (first["rows"], first["actual"]) == (len(inside), inside["claims"].sum())
    assert first["expected"] == pytest.approx(inside["expo"] @ inside["niche"] * review.models["rebase_factor"][2])
    whole = book.query(first["rule"])
    assert (first["book_rows"], first["book_exposure"]) == (len(whole), pytest.approx(whole["expo"].sum()))
    assert first["actual_to_expected_lower"] < 1 / 0.6 < first["actual_to_expected_upper"]
    of_glm = review.segments.query("model == 'glm'")
    assert 3 <= len(of_glm) <= 10
    assert of_glm["excess"].abs().is_monotonic_decreasing


def test_the_level_direction_and_kl_match_a_direct_calculation(faulty):
    book, review = faulty
    unseen, test = book.query("split != 'learning'"), book.query("split == 'test'")
    expected = unseen["expo"] * unseen["low"]
    residual = unseen["claims"] - expected
    level = review.table("directions").query("model == 'low' and direction == 'level'")["statistic"].iloc[0]
    assert level == pytest.approx(residual.sum() / np.sqrt(max((residual**2).sum(), expected.sum())))
    truth, glm = test["true_rate"], test["glm"]
    distance = (test["expo"] * (truth * np.log(truth / glm) - truth + glm)).mean()
    assert review.models["kl_distance"][0] == pytest.approx(distance)


def test_nothing_that_is_tested_depends_on_the_test_responses():
    book = simulated(60_000)
    changed = book.assign(claims=np.where(book["split"] == "test", book["claims"][::-1], book["claims"]))
    first, second = (review_in_memory(rows, **SIMULATED, predictions=["glm"]) for rows in (book, changed))
    assert first.benchmark._model.trees == second.benchmark._model.trees
    assert first.result["lookup"] == second.result["lookup"]
    assert first.models["segments_tried"][0] == second.models["segments_tried"][0] > 0


def test_one_huge_claim_earns_the_heavy_tail_warning():
    book = simulated(3_000).assign(claims=1_000.0 + np.arange(3_000) % 7, expo=1.0, mean=1_000.0, split="test")
    book.loc[5, "claims"] = 4e6
    review = review_in_memory(book, **SIMULATED, predictions=["mean"], benchmark="mean", family="gamma")
    assert review.models["largest_policy_share"][0] > 0.99
    assert any("Heavy tail" in warning and "large_claim_cap" in warning for warning in review.warnings)


def test_the_simulated_portfolio_is_near_the_papers_totals():
    book = simulate_policies(np.arange(500_000), 0).to_pandas()
    truth, exposure = book["true_rate"], book["expo"]
    assert exposure.sum() == pytest.approx(253_022, rel=0.01)
    assert list(book["claims"].value_counts()[:2]) == pytest.approx([475_153, 23_773], rel=0.02)
    for model, published in ((np.average(truth, weights=exposure), 0.0067), (book["glm"], 0.0024)):
        assert (exposure * (truth * np.log(truth / model) - truth + model)).mean() == pytest.approx(
            published, rel=0.06
        )
    assert 0.3 < book.duplicated(SIMULATED["features"]).mean() < 0.6
