"""Level against structure, models head to head, and the yes/no figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss

import sparkcal
from tests.support import SIMULATED, assert_same_results, review_in_memory, simulated

STRUCTURE = ["structure_log10_p", "structure_share", "structure_share_lower"]


@pytest.fixture(scope="module")
def immature():
    book = simulated(120_000, seed=2)
    book["claims"] = np.random.default_rng(0).binomial(book["claims"], 0.85)
    book["niche"] = np.where((book["age"] <= 35) & (book["power"] >= 4), 0.6, 1) * book["true_rate"]
    book = book.eval("loaded = 3 * niche").eval("right = 0.85 * true_rate")
    return book, review_in_memory(book, **SIMULATED, predictions=["right", "true_rate", "niche", "loaded"])


def test_the_advice_tells_the_level_from_the_structure(immature):
    _, review = immature
    models = review.models.set_index("model")
    assert list(models["doubts"]) == [[], [], [], ["unit"]]  # the last is over three times too dear
    assert list(review.decide(accept={"unit": "It is loaded."}).models["advice"]) == [
        "keep",
        "rebase",
        "repair",
        "repair",
    ]
    assert list(models["structure_rejected"]) == [False, False, True, True]
    assert models.loc["true_rate", "rebase_factor"] == pytest.approx(0.85, abs=0.04)
    assert "for its level alone" in models.loc["true_rate", "verdict"]
    assert (
        0
        < models.loc["loaded", "structure_share_lower"]
        < 0.1
        < 0.6
        < models.loc["loaded", "mispriced_share_lower"]
    )
    assert set(review.segments["model"]) == {"niche", "loaded"}


def test_the_structure_and_its_segments_are_the_same_at_any_level(immature):
    _, review = immature
    models = review.models.set_index("model")
    assert list(models.loc["loaded", STRUCTURE]) == pytest.approx(list(models.loc["niche", STRUCTURE]), rel=1e-6)
    niche, loaded = (review.segments.query(f"model == '{name}'").iloc[0] for name in ("niche", "loaded"))
    assert (niche["rule"], niche["excess"]) == (loaded["rule"], pytest.approx(loaded["excess"]))
    assert loaded["actual_to_expected_lower"] > 1


def test_the_structures_slope_matches_a_direct_calculation():
    book = simulated(30_000, years=3).eval("m = 40 * true_rate ** 1.5").assign(split="test")
    review = review_in_memory(book, **SIMULATED | {"features": []}, predictions=["m"], benchmark="m", rebase=True)
    expected = book["expo"] * book["m"] * book["claims"].sum() / (book["expo"] @ book["m"])
    slope = (np.log(book["m"]) - np.average(np.log(book["m"]), weights=expected)).clip(-3, 3)
    slope -= np.average(slope, weights=expected)
    z = ((book["claims"] - expected) * slope).groupby(book["id"]).sum()
    [found] = review.table("directions").query("hypothesis == 'calibration'")["statistic"]
    assert found == pytest.approx(z.sum() / np.sqrt(z @ z), rel=0.1)
    dispersion = review.models["dispersion"][0]
    assert found == pytest.approx(z.sum() / np.sqrt(max(z @ z, dispersion * (expected @ slope**2))))


def test_under_rebase_a_constant_and_the_partitions_change_nothing(spark):
    book = simulated(30_000).assign(glm=lambda rows: rows["glm"] * np.where(rows["ac"] > 6, 2, 1))
    settings = {**SIMULATED, "policy_id": None, "features": ["age", "ac"], "predictions": ["glm"], "rebase": True}
    first = sparkcal.review(book, **settings, engine="lightgbm")
    loaded = spark.createDataFrame(
        book.eval("glm = 730.5 * glm")[["claims", "expo", "glm", "age", "ac"]]
    ).repartition(5)
    second = sparkcal.review(loaded, **settings, benchmark=first.benchmark)
    assert_same_results(first, second, ["tests", "directions", "segments", "by_feature"])
    assert list(first.models.loc[0, STRUCTURE]) == pytest.approx(list(second.models.loc[0, STRUCTURE]))
    assert first.models["actual_to_expected"][0] == pytest.approx(730.5 * second.models["actual_to_expected"][0])
    assert (first.models["advice"][0], len(first.segments) > 0) == ("repair", True)
    trained = book["expo"] @ book["glm"]
    repaired = second.repair().transform(book).selectExpr("sum(expo * repaired)").first()[0]
    assert repaired == pytest.approx(trained, rel=0.01)


def test_a_hailstorm_is_no_mispricing_once_its_month_is_free(spark):
    book = simulated(30_000).assign(month=lambda rows: rows["id"] % 12)
    book["claims"] += np.random.default_rng(0).poisson(3 * book["expo"] * book["true_rate"] * (book["month"] == 6))
    book.loc[book["month"] == 11, "claims"] = 0  # nothing reported yet
    settings = {**SIMULATED, "features": ["age", "month"], "predictions": ["true_rate"]}
    assert review_in_memory(book, **settings, rebase=True).models["advice"][0] == "repair"
    review = sparkcal.review(book, **settings, rebase_by=["month"], engine="lightgbm")
    assert (review.models["advice"][0], len(review.segments), len(review.repair().rules)) == ("keep", 0, 1)
    by_month = review.table("by_feature").query("feature == 'month'")
    assert list(by_month["actual_to_expected"][:11]) == pytest.approx([1] * 11)
    with pytest.raises(sparkcal.InputError, match="at most 10,000 groups"):
        sparkcal.review(book, **settings, rebase_by=["id"])


def test_head_to_head_matches_a_paired_test_by_policy():
    book = simulated(60_000, years=4).eval("near = true_rate * 1.0001")
    review = review_in_memory(
        book, **SIMULATED, predictions=["true_rate", "glm", "near"], benchmark="glm", scope="tests"
    )
    unseen = book.query("split != 'learning'")
    gain = 2 * (
        unseen["claims"] * np.log(unseen["glm"] / unseen["true_rate"]) - unseen.eval("expo * (glm - true_rate)")
    )
    by_policy = gain.groupby(unseen["id"]).sum()
    limits = (
        np.array(stats.norm.interval(0.95, by_policy.mean(), stats.sem(by_policy))) * len(by_policy) / len(unseen)
    )
    glm, near = review.table("comparisons").to_dict("records")
    assert [glm[f"deviance_gain{end}"] for end in ("", "_lower", "_upper")] == pytest.approx(
        [gain.mean(), *limits]
    )
    assert (glm["against"], glm["better"], pd.isna(near["better"])) == ("true_rate", "true_rate", True)
    lift = review.table("comparison_lift").groupby("model")
    assert list(lift.size()) == [10, 1]
    assert lift["against_expected"].sum()["glm"] == pytest.approx(unseen["expo"] @ unseen["true_rate"])
    assert all(words in review.to_html() for words in ("true_rate is better than glm", "cannot tell whether near"))


def test_the_yes_no_figures_match_scikit_learn():
    book = simulated(8_000).assign(split="test", claims=lambda rows: 1.0 * (rows["claims"] > 0), flat=0.1)
    book["p"] = book["true_rate"] / (1 + book["true_rate"])
    settings = {"response": "claims", "predictions": ["p", "flat"], "benchmark": "p", "family": "bernoulli"}
    model, flat = review_in_memory(book, **settings).result["models"]
    line = LogisticRegression(C=1e12, tol=1e-10).fit(np.log(book[["true_rate"]]), book["claims"])
    assert [model["calibration_intercept"], model["calibration_slope"]] == pytest.approx(
        [*line.intercept_, *line.coef_[0]], rel=1e-4
    )
    assert model["brier_score"] == pytest.approx(brier_score_loss(book["claims"], book["p"]))
    assert flat["calibration_slope"] is None


def test_a_weak_benchmark_earns_its_warnings(immature):
    review = review_in_memory(immature[0], **SIMULATED, predictions=["right"], max_rounds=5, scope="paper")
    assert "still improving at its cap of 5 rounds" in review.warnings[-1]
    sharp = simulated(60_000).eval("right = 5 * true_rate")
    sharp["claims"] = np.random.default_rng(0).poisson(sharp["expo"] * sharp["right"])
    review = review_in_memory(sharp, **SIMULATED, predictions=["right"], rounds=1, scope="paper")
    assert "fits the test rows far worse than 'right'" in review.warnings[0]
