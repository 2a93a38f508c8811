"""Rows as a policy system writes them: each must give the figures of the clean table, or a plain refusal."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_tweedie_deviance

import sparkcal
from sparkcal.book.checks import NEGATIVE_COUNT, NEGATIVE_EXPOSURE, NO_COVER
from sparkcal.book.netting import NETTED, USABLE, net_rows
from sparkcal.cli.main import main
from tests.support import SIMULATED, TINY, TINY_FLAGS, assert_same_results, review_in_memory, simulated, tiny_book

SMALL = {**SIMULATED, "predictions": ["glm"], "benchmark": "true_rate", "features": ["age", "gas"]}
ALL_TEST = {"response": "n", "predictions": ["m"], "benchmark": "m", "fractions": (0, 0, 1)}


@pytest.fixture(scope="module")
def clean(spark):
    book = simulated(6_000)
    return book, sparkcal.review(book, **SMALL)


def test_cancellations_reversed_claims_and_rewrites_give_the_figures_of_the_net_book(clean):
    book, expected = clean
    booked = book.assign(
        expo=book["expo"] + 0.6 * (book["id"] % 3 == 0), claims=book["claims"] + (book["id"] % 7 == 0)
    )
    rewritten = book[book["id"] % 21 == 1].assign(glm=0.5, age=99)  # its claims were booked on the first version
    booked.loc[rewritten.index, "claims"] = 0
    parts = [
        booked,
        book[book["id"] % 6 == 0].assign(expo=-0.6, claims=0),
        book[book["id"] % 6 == 3].assign(expo=-0.6, claims=0, age=1),
        book[book["id"] % 7 == 0].assign(expo=0.0, claims=-1, glm=0.0),
        rewritten,
        rewritten.assign(expo=-rewritten["expo"], claims=0),
    ]
    raw = pd.concat(parts).sample(frac=1, random_state=0)
    review = sparkcal.review(raw, **SMALL)
    assert_same_results(review, expected)
    data = review.result["data"]
    assert (data["rows_read"], data["netted_rows"], data["left_out"]) == (len(raw), len(raw) - len(book), [])
    assert review.warnings == expected.warnings


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(0, 1, 1.0), (0, 0, -0.5), (1, 0, 0.5)], [(1, 0.5, USABLE), (0, 0, NETTED), (0, 0.5, USABLE)]),
        ([(0, 1, 1.0), (0, -1, -0.6)], [(0, 0.4, USABLE), (0, 0, NETTED)]),
        ([(0, 0, 0.3), (0, 0, -0.1), (0, 0, -0.2)], [(0, 0, NETTED)] * 3),
        ([(0, 0, 0.6), (1, 0, 0.2), (2, 0, -0.4)], [(0, 0.3, USABLE), (0, 0.1, USABLE), (0, 0, NETTED)]),
        ([(0, 1, 1.0), (1, -1, 1.0)], [(0, 1, USABLE)] * 2),
        ([(0, 1, 1.0), (0, 0, -1.0)], [(1, 0, NO_COVER), (0, 0, NETTED)]),
        ([(0, 0, 0.5), (0, 0, -0.6)], [(0, 0.5, NEGATIVE_EXPOSURE), (0, -0.6, NEGATIVE_EXPOSURE)]),
        ([(0, 0, 0.5), (1, -1, 0.5)], [(0, 0.5, NEGATIVE_COUNT), (-1, 0.5, NEGATIVE_COUNT)]),
    ],
)
def test_netting_one_policy(rows, expected):
    price, claims, exposure = np.array(rows).T
    groups = [price.astype(int), np.zeros(len(rows), int)]
    found = net_rows(claims, exposure, (claims < 0) | (exposure < 0), groups, "poisson")
    np.testing.assert_allclose(np.c_[found], expected)


def test_a_mid_term_change_in_premiums_and_a_cancellation_at_another_price(spark):
    rows = {
        "id": [1, 1, 1, 2, 2],
        "v": [1, -0.5, 0.5, 1, -0.5],
        "m": [100, -50, 80, 300, -200],
        "n": [90, 0, 0, 0, 0],
    }
    review = sparkcal.review(
        pd.DataFrame(rows), **ALL_TEST, exposure="v", policy_id="id", prediction_unit="total", family="tweedie"
    )
    assert review.table("bins")[["predicted_rate", "exposure"]].to_numpy().tolist() == [
        [100, 0.5],
        [160, 0.5],
        [300, 0.5],
    ]
    assert any(warning.startswith("1 row of negative exposure found too little") for warning in review.warnings)


@pytest.mark.parametrize(
    ("policy_id", "message"),
    [("id", "'v' must not net below zero.*2 rows failed, such as '-0.6' for policy 8"), (None, "needs policy_id")],
)
def test_exposure_that_cannot_be_netted_is_refused(spark, policy_id, message):
    rows = pd.DataFrame({"id": [7, 7, 8, 8], "v": [1, -0.5, 0.5, -0.6], "m": 0.1, "n": [1, 0, 0, 0]})
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.review(rows, **ALL_TEST, exposure="v", policy_id=policy_id)


def test_a_recovery_counts_in_the_ratio_and_as_zero_in_the_deviance(spark):
    rows = pd.DataFrame({"n": [0.0, 1_000, -200], "m": [100.0, 400, 300], "g": list("aab")})
    review = sparkcal.review(rows, **ALL_TEST, family="tweedie", by=["g"])
    assert review.models["actual_to_expected"][0] == 1
    assert review.models["deviance"][0] == pytest.approx(
        mean_tweedie_deviance([0, 1_000, 0], rows["m"], power=1.5)
    )
    assert any("Recoveries of 200 in 1 row" in text for text in review.result["assumptions"])
    group = review.table("by_feature").iloc[1]
    assert group["actual_to_expected_lower"] < group["actual_to_expected"] < 0 < group["actual_to_expected_upper"]
    assert "Recoveries" in review.to_html()


@pytest.mark.parametrize("family", ["tweedie", "gamma"])
def test_recoveries_leave_a_true_model_and_its_fits_at_the_net_level(family):
    book, random = simulated(40_000).assign(expo=1.0), np.random.default_rng(0)
    book["m"] = 10 * book["age"]
    book["claims"] = (
        book["m"] * random.gamma(2, 0.5, len(book)) * random.choice([1.5, -1], len(book), p=[0.8, 0.2])
    )
    review = review_in_memory(book, **SIMULATED, predictions=["m"], family=family, recalibrate=True)
    assert list(review.models["actual_to_expected"]) == pytest.approx([1, 1], abs=0.03)
    assert not review.models["rejected"][0]
    assert review.models["recalibration"][0] != "helps"
    lift = review.table("lift").query("model == 'm'")
    assert lift["benchmark_expected"].sum() == pytest.approx(lift["expected"].sum(), rel=0.03)


def test_a_response_left_missing_by_a_join(clean):
    book, expected = clean
    joined = book.assign(claims=book["claims"].where(book["claims"] > 0))
    with pytest.raises(sparkcal.InputError, match=r"'claims' must not be missing.*missing_response"):
        sparkcal.review(joined, **SMALL)
    assert_same_results(sparkcal.review(joined, **SMALL, missing_response="zero"), expected)
    verdict = sparkcal.review(joined, **SMALL, drop_invalid=True, scope="paper").models["verdict"][0]
    assert "set missing_response to zero" in verdict
    assert f"Left out: {joined['claims'].isna().mean():.1%} of the rows and" in verdict


@pytest.mark.slow
def test_a_severity_gets_no_such_hint_and_text_is_never_zero(spark):
    rows = pd.DataFrame({"n": ["5", None, "lost"], "m": 4.0})
    with pytest.raises(sparkcal.InputError, match="must not be missing") as caught:
        sparkcal.review(rows, **ALL_TEST, family="gamma")
    assert "missing_response" not in str(caught.value)
    with pytest.raises(sparkcal.InputError, match="1 row failed, such as 'lost'"):
        sparkcal.review(rows, **ALL_TEST, missing_response="zero")


def test_an_inner_join_is_doubted():
    verdict = review_in_memory(simulated(6_000).query("claims > 0"), **SMALL).models["verdict"][0]
    assert "lost in a join" in verdict


def test_a_rate_with_its_setting_and_a_weight_of_one_change_nothing(clean):
    book, expected = clean
    rates = book.eval("claims = claims / expo").assign(w=1)
    assert_same_results(sparkcal.review(rates, **SMALL, response_unit="rate", weight="w"), expected)


def with_totals(kind):
    book, random = simulated(20_000), np.random.default_rng(1)
    if kind in ("cells", "gamma"):
        book["expo"] = 1.0 + (
            random.integers(0, 200, len(book)) if kind == "cells" else random.poisson(0.3, len(book))
        )
        book["claims"] = random.poisson(book["expo"] * book["glm"])
    if kind == "gamma":
        book["claims"] = random.gamma(0.7 * book["expo"], book["glm"] / 0.7)
    if kind == "tweedie":
        book["claims"] *= random.lognormal(-0.5, 1, len(book))
    return book


@pytest.mark.parametrize("kind", ["poisson", "cells", "tweedie", "gamma"])
def test_a_rate_without_its_setting_is_named_in_the_verdict(kind):
    book = with_totals(kind)
    settings = SMALL | {"family": kind.replace("cells", "poisson"), "benchmark": "glm", "scope": "paper"}
    assert "void" not in review_in_memory(book, **settings).models["verdict"][0]
    rates = (book["claims"] / book["expo"]).map("{:.4g}".format).astype(float)
    review = review_in_memory(book.assign(claims=rates), **settings)
    assert all("set response_unit to rate" in text for text in (review.models["verdict"][0], review.warnings[0]))


@pytest.mark.slow
def test_a_weighted_sample_stands_for_the_whole_book(spark):
    book = simulated(200_000).assign(w=lambda rows: np.where(rows["claims"] > 0, 1.0, 10))
    sample = book[(book["claims"] > 0) | (np.random.default_rng(0).random(len(book)) < 0.1)]
    settings = {**SIMULATED, "predictions": ["true_rate"], "split": "split", "engine": "lightgbm"}
    whole, review = review_in_memory(book, **settings), sparkcal.review(sample, **settings, weight="w")
    full, found, judged = whole.models.iloc[0], review.models.iloc[0], sample.query("split != 'learning'")
    weight = judged["w"] * judged["expo"]
    assert found["expected"] == pytest.approx(weight @ judged["true_rate"])
    deviance = mean_poisson_deviance(judged["claims"] / judged["expo"], judged["true_rate"], sample_weight=weight)
    assert found["deviance"] == pytest.approx(deviance * weight.sum() / judged["w"].sum())
    assert list(found[["actual_to_expected", "gini"]]) == pytest.approx(
        list(full[["actual_to_expected", "gini"]]), abs=0.03
    )
    widths = [model["actual_to_expected_upper"] - model["actual_to_expected_lower"] for model in (found, full)]
    assert widths[0] / widths[1] == pytest.approx(1.35, abs=0.15)
    assert not review.tests["rejected"].any()
    lift = review.table("lift")
    assert lift["benchmark_expected"].sum() == pytest.approx(lift["expected"].sum(), rel=0.05)


def test_a_yes_no_model_is_judged_on_its_certain_rows(spark):
    random = np.random.default_rng(0)
    chance = random.uniform(0.05, 0.6, 5_000)
    rows = pd.DataFrame({"n": random.random(5_000) < chance, "m": np.where(np.arange(5_000) < 100, 0, chance)})
    rows["sure"] = np.where(np.arange(5_000) < 100, rows["n"], chance)
    rows["sure and low"] = np.where(np.arange(5_000) < 100, rows["n"], 0.8 * chance)
    settings = ALL_TEST | {"predictions": ["m", "sure", "sure and low"], "family": "bernoulli"}
    review = sparkcal.review(rows, **settings, drop_invalid=True)
    assert list(review.models["rejected"]) == [True, False, True]
    assert (review.models["rows"][0], review.tests["direction"][0]) == (5_000, "certain")
    assert review.models["deviance"][0] == pytest.approx(2 * log_loss(rows["n"], rows["m"].clip(1e-6)))
    assert any("exactly 0 or 1 in 100 judged rows" in text for text in review.result["assumptions"])


def test_the_verdict_names_only_shares_above_one_percent(clean):
    book = clean[0].copy()
    book.loc[book.query("claims > 0").index[:10], "glm"] = np.nan
    verdict = sparkcal.review(book, **SMALL, drop_invalid=True, scope="paper").models["verdict"][0]
    share = book["claims"][book["glm"].isna()].sum() / book["claims"].sum()
    assert f"Left out: {share:.1%} of the claims." in verdict


@pytest.mark.parametrize("scope", ["full", "paper"])
def test_a_model_reviewed_on_its_own_training_rows_is_doubted(scope):
    book = simulated(40_000)
    features = book[["age", "ac", "power", "dens"]]
    model = LGBMRegressor(objective="poisson", n_estimators=150, verbose=-1)
    book["gbm"] = model.fit(features, book["claims"] / book["expo"], sample_weight=book["expo"]).predict(features)
    book["timid"] = 0.1 * (book["true_rate"] / 0.1) ** 0.5
    review = review_in_memory(book, **SIMULATED, predictions=["gbm", "timid"], split=None, scope=scope)
    seen, honest = review.result["models"]
    assert all("seen or split" in text for text in (seen["verdict"], review.warnings[0]))
    assert "void" not in honest["verdict"]
    if scope == "full":
        assert (seen["recalibration"], honest["recalibration"]) == (None, "helps")


@pytest.mark.slow
def test_an_id_of_several_columns_and_one_with_a_comma_in_its_name(spark, tmp_path):
    book = tiny_book().assign(**{"a": np.arange(11) // 2, "b": np.arange(11) % 2, "no, own": np.arange(11) // 11})
    book.assign(split="test").to_csv(tmp_path / "book.csv", index=False)
    for policy_id, policies in (("a,b", 11), ("no, own", 1)):
        flags = [*TINY_FLAGS, f"--policy-id={policy_id}", "--scope=paper", f"--output={tmp_path}"]
        assert main(["review", f"{tmp_path}/book.csv", *flags]) == 0
        assert sparkcal.Review.load(tmp_path).result["data"]["policies"] == policies
    with pytest.raises(sparkcal.InputError, match="'b' must not be missing"):
        sparkcal.review(book.assign(b=book["b"].where(book["a"] > 0)), **TINY, policy_id=["a", "b"])
