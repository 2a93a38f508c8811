"""The filing through Spark: real books, any partitioning, files, refusals and a tariff."""

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks.tariffs import simulated_tariff
from sparkcal.api.in_memory import draw_sets
from sparkcal.cli.main import main
from sparkcal.core.settings import SETS
from tests.findings.fairness import oracles
from tests.support import as_if_large, assert_same_results, real_data

pytestmark = pytest.mark.slow
COLUMNS = {"response": "claims", "exposure": "expo", "policy_id": "id", "engine": "lightgbm"}


def rate_by(book, columns):
    groups = book.groupby(columns, observed=True)
    return (groups["claims"].transform("sum") + 3) / (groups["expo"].transform("sum") + 20)


def australian():
    book = pd.read_parquet(real_data("ausprivauto0405")).rename(columns={"Exposure": "expo", "ClaimNb": "claims"})
    return book.assign(id=book.index), "Gender", "DrivAge", "VehValue"


def french_panel():
    book = pd.read_parquet(real_data("fremotor2freq9907b")).rename(columns={"Expo": "expo", "NbClaim": "claims"})
    book["id"] = book["IDpol"].astype("category").cat.codes.astype(int)
    return book.query("id % 5 == 0 and expo > 0").astype({"Year": int}), "VehPower", "VehType", "Year"


@pytest.mark.long
@pytest.mark.parametrize("load", [australian, french_panel])
def test_real_books_equal_pandas_with_weights_on_any_partitioning(spark, monkeypatch, load):
    book, attribute, category, number = load()
    book = book[["id", "expo", "claims", attribute, category, number]].astype({attribute: str, category: str})
    book = book.assign(weight=1.0 + book["id"] % 2, split=np.array(SETS)[draw_sets(book["id"].to_numpy(), 0)])
    book["old"], book["new"] = 0.15 + book["id"] % 4 / 100, rate_by(book, [category]) * (1 + book[number] % 1 / 5)
    settings = COLUMNS | {"predictions": ["old", "new"], "features": [category, number], "split": "split"}
    settings |= {"weight": "weight", "protected": [attribute]}
    review = sparkcal.review(book, **settings)
    judged = book[book["split"] != "learning"]
    impact = review.table("impact").query("model == 'new' and prices == 'given'")
    oracles.assert_impact(impact, book, book["old"], book["new"], ["boosting", "test"])
    oracles.assert_fairness(
        review.table("fairness").query("model == 'old'"), judged, judged[attribute], judged["old"]
    )
    for pair in ((attribute, category), (number, category)):
        oracles.assert_pair(review.by_pair(*pair, model="new"), judged, judged["new"])

    as_if_large(monkeypatch.setattr)
    shuffled = spark.createDataFrame(book.sample(frac=1, random_state=0)).repartition(5)
    again = sparkcal.review(shuffled, **settings, benchmark=review.benchmark)
    assert_same_results(review, again, ("impact", "impact_movers", "fairness", "fairness_drivers", "segments"))
    pd.testing.assert_frame_equal(review.by_pair(attribute, number), again.by_pair(attribute, number), rtol=1e-8)


def small_book(rows=600):
    book = pd.DataFrame({"id": range(rows), "expo": 0.5, "price": 0.2, "p_a": 0.25, "p_b": 0.75})
    return book.assign(claims=book["id"] % 7 // 6, age=book["id"] % 60, sex=np.resize(["F", "M", " "], rows))


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (
            {"p_b": 75.0},
            {},
            r"'p_a' and 'p_b' must lie between 0 and 1; 3 rows failed, such as one of policy \d\. ",
        ),
        ({"p_b": 0.5}, {}, r"'p_a' must add up to 1 with 'p_b'; 3 rows failed, such as one of policy \d\. "),
        ({"p_b": None}, {}, r"must add up to 1 with 'p_b'; 3 rows failed, such as one of policy \d\. "),
        ({}, {"protected": ["age"]}, r"'age' has 60 groups, and may have 50"),
        (
            {"p_a": 0.0},
            {"protected": None, "current_premium": "p_a"},
            "'p_a' must be a finite number above zero; 3",
        ),
    ],
)
def test_refusals_give_a_count_and_show_no_protected_value(spark, change, settings, words):
    book = small_book()
    for column, value in change.items():
        book.loc[:2, column] = value
    settings = {"protected": {"origin": ["p_a", "p_b"]}, **settings}
    with pytest.raises(sparkcal.InputError, match=words):
        sparkcal.review(book, **COLUMNS, predictions=["price"], benchmark="price", **settings)


@pytest.mark.parametrize(
    ("line", "words"),
    [("1,0.1,0,Jedi,0.37,0.63,9", "has 7 fields"), ("1,0.1,0,Jedi,0.37ish,0.63", "'p_a' must hold")],
)
def test_no_error_of_the_reader_shows_a_protected_cell(spark, tmp_path, line, words):
    (tmp_path / "book.csv").write_text("id,price,claims,faith,p_a,p_b\n" + "0,0.1,1,none,0.5,0.5\n" * 3 + line)
    settings = {"response": "claims", "predictions": ["price"], "benchmark": "price"}
    with pytest.raises(sparkcal.InputError, match=words) as caught:
        sparkcal.review(tmp_path / "book.csv", **settings, protected={"faith": "faith", "origin": ["p_a", "p_b"]})
    assert not any(cell in str(caught.value) for cell in ("Jedi", "0.37"))


@pytest.mark.filterwarnings("ignore")
def test_ids_stay_in_the_table_of_wild_prices(spark, tmp_path, monkeypatch):
    import mlflow

    book = small_book().assign(id=lambda rows: "person-" + rows["id"].astype(str))
    book.loc[5, "price"] = 1e6
    claims = pd.DataFrame({"id": [*book.query("claims > 0")["id"], "person-x", "PERSON-3", "PERSON-4"]})
    scores = pd.concat([book[["id", "price"]][1:], pd.DataFrame({"id": ["person-y"], "price": 0.1})])
    settings = COLUMNS | {"response": "claim_count", "predictions": ["price"], "benchmark": "price"}
    review = sparkcal.review(
        book.drop(columns="price"), claims=claims, scores=scores, drop_invalid=True, **settings
    )
    assert list(review.table("wild_prices")["policy"]) == ["person-5"]
    assert list(review.doubts["doubt"])[:1] == ["keys"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/runs.db")
    monkeypatch.chdir(tmp_path)
    logged = mlflow.MlflowClient().download_artifacts(review.log_to_mlflow("ids"), "result.json")
    elsewhere = [str(review), review.to_html(), str(sparkcal.Review.load(logged).result)]
    assert not any("person-" in text.lower() for text in elsewhere)


def test_the_command_line_reads_blanks_as_a_group_and_totals_as_totals(spark, tmp_path, capsys):
    book = small_book().eval("today = 100 + 100 * (id % 2)").assign(expo=np.resize([0.5, 1], 600))
    book.loc[:59, ["p_a", "p_b"]] = None
    book.to_csv(tmp_path / "book.csv", sep=";", decimal=",", index=False)
    flags = ["--response=claims", "--exposure=expo", "--prediction=price", "--benchmark=price", "--features=age"]
    flags += ["--protected=sex,origin=p_a,p_b", "--current-premium=today", "--prediction-unit=total"]
    assert main(["review", f"{tmp_path}/book.csv", *flags, f"--output={tmp_path}/first"]) == 0
    assert main(["decide", f"{tmp_path}/first", "--about=Model=Motor, v7", f"--output={tmp_path}/filed"]) == 0
    review = sparkcal.Review.load(tmp_path / "filed")
    fairness = review.table("fairness")
    assert list(fairness["group"]) == ["F", "M", "missing", "p_a", "p_b", "missing"]
    assert list(fairness["exposure_share"]) == pytest.approx([1 / 3] * 3 + [0.225, 0.675, 0.1])
    moved = review.table("impact").query("rows > 0")
    assert moved[["change_to", "current"]].to_numpy().tolist() == [[-0.25, 60_000], [0.5, 30_000]]
    assert "Motor, v7" in (tmp_path / "filed/report.html").read_text()
    assert "Impact: From today to price" in capsys.readouterr().out


def test_a_tariff_has_them_on_its_total_premium(spark):
    policies, claims = simulated_tariff(4_000, 0, scale=6)
    policies = policies.assign(sex=np.resize(["F", "M"], len(policies)), today=100.0 + policies["age"], weight=1)
    tariff = sparkcal.review_tariff(
        policies,
        claims=claims,
        claim_peril="cause",
        claim_amount="paid",
        perils={"glass": {"frequency": "f_glass", "severity": "s_glass"}},
        **{"policy_id": "id", "exposure": "expo", "features": ["age", "sex"], "engine": "lightgbm", "rounds": 5},
        **{"protected": ["sex"], "current_premium": "today", "about": {"Tariff": "Glass 2027"}},
    )
    paid = claims.query("cause == 'glass'").groupby("id")["paid"].sum()
    book = policies.assign(claims=policies["id"].map(paid).fillna(0), split="test").query("f_glass > 0")
    premium = book["f_glass"] * book["s_glass"]
    oracles.assert_impact(
        tariff.table("impact").query("prices == 'given'"), book, book["today"], premium, ["test"]
    )
    oracles.assert_fairness(tariff.table("fairness"), book, book["sex"], premium)
    oracles.assert_pair(tariff.by_pair("sex", "age"), book, premium)
    assert tariff.review("glass", "severity").table("fairness").empty
    first_page = tariff.to_html().split('class="page"')[0]
    assert all(words in first_page for words in ("Glass 2027", "Who pays more", "Fairness", "Approved by"))
