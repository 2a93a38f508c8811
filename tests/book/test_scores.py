"""Predictions in a table of their own, and tables that are given by a path or a name."""

import pandas as pd
import pytest

import sparkcal
from sparkcal.cli.main import main
from tests.support import (
    SIMULATED,
    TINY,
    TINY_FLAGS,
    TINY_STATISTICS,
    assert_same_results,
    simulated,
    statistics_of,
    tiny_book,
)

SETTINGS = {**TINY, "policy_id": "id", "scope": "paper"}


def parted():
    book = tiny_book().assign(id=range(101, 112), year=[2025] * 10 + [2026])
    return book.drop(columns=["price", "split"]), book[["id", "price", "split"]][::-1]


def test_scores_give_the_statistics_of_the_joined_table_and_spare_ones_are_counted(spark):
    policies, scores = parted()
    scores = pd.concat([scores, scores[:2].assign(id=[7, 8]), scores[:2].assign(id=None)])
    scores = scores.assign(ref=scores["id"].map(lambda key: key and f" {key}.0"), claims=99).drop(columns="id")
    review = sparkcal.review(policies, scores=scores, scores_on={"id": "ref"}, **SETTINGS)
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS)
    assert any(warning.startswith("4 scores found no policy") for warning in review.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda s: pd.concat([s, s[:2]]), {}, "The scores list 2 keys more than once, such as '110'"),
        (lambda s: s[3:], {}, "3 policies have no score, such as '109'"),
        (lambda s: s[:0], {}, "11 policies have no score"),
        (lambda s: s.assign(id="0" + s["id"].astype(str)), {}, "differ from a policy's only in leading zeros"),
        (lambda s: s.assign(bench=0.1), {}, "Both the policies and the scores have a column 'bench'"),
        (lambda s: s.rename(columns={"price": "prize"}), {}, "called 'price'. Did you mean 'prize'"),
        (lambda s: s.rename(columns={"id": "ref"}), {}, "The scores have no column 'id'.*--scores-on id="),
        (lambda s: s, {"policy_id": None}, "with scores_on or policy_id"),
        (lambda s: s.drop(columns="price"), {"predictions": ["expo"]}, "The scores hold none of the predictions"),
        (
            lambda s: s[:2].assign(year=[2025, 2026]),
            {"scores_on": "year", "prediction_unit": "total"},
            "each row would get the whole of a score",
        ),
        (lambda s: None, {"scores_on": "id"}, "scores_on needs a table of scores"),
    ],
)
def test_what_would_double_or_lose_a_policy_is_refused(spark, change, settings, message):
    policies, scores = parted()
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.review(policies, scores=change(scores), **SETTINGS | settings)


@pytest.mark.slow
def test_a_policy_needs_no_score_if_it_is_left_out_on_purpose(spark, caplog):
    caplog.set_level("INFO", "sparkcal")
    policies, scores = parted()
    filtered = sparkcal.review(policies, scores=scores[1:], filter="year = 2025", **SETTINGS)
    dropped = sparkcal.review(policies, scores=scores[1:], drop_invalid=True, **SETTINGS)
    by_a_score = sparkcal.review(policies, scores=scores.assign(run=scores["id"]), filter="run < 111", **SETTINGS)
    expected = statistics_of(sparkcal.review(tiny_book()[:10], **TINY, scope="paper"))
    assert [statistics_of(review) for review in (filtered, dropped, by_a_score)] == [pytest.approx(expected)] * 3
    assert "1 policy has no score. They were left out." in dropped.warnings
    assert "1 policy has no score, such as '111'" in caplog.text


@pytest.mark.slow
def test_paths_names_and_flags_give_the_review_of_the_joined_table(spark, tmp_path):
    book = simulated(8_000, years=2).assign(year=[2025, 2026] * 4_000)
    claims = book.loc[book.index.repeat(book["claims"]), ["id", "year"]]
    settings = SIMULATED | {"response": "claim_count", "predictions": ["glm"], "benchmark": "true_rate"}
    settings |= {"claims_on": ["id", "year"], "split": "split"}
    joined = sparkcal.review(book, claims=claims, **settings)
    book.drop(columns=["glm", "split"]).to_parquet(tmp_path / "policies.parquet")
    claims.to_csv(tmp_path / "claims.csv", index=False)
    scores = book[["id", "year", "glm", "split"]].sample(frac=1, random_state=0)
    scores.to_csv(tmp_path / "scores.csv", sep=";", decimal=",", index=False)
    spark.read.parquet(str(tmp_path / "policies.parquet")).createOrReplaceTempView("policies_by_name")
    tables = {
        "claims": tmp_path / "claims.csv",
        "scores": str(tmp_path / "scores.csv"),
        "scores_on": ["id", "year"],
    }
    for policies in (tmp_path / "policies.parquet", "policies_by_name"):
        review = sparkcal.review(policies, **tables, **settings)
        assert_same_results(review, joined)
        assert review.result["input"]["source"] == str(policies)
    texts = {
        name: ",".join(value) if isinstance(value, list) else value for name, value in (tables | settings).items()
    }
    flags = [f"--{name.replace('_', '-')}={text}" for name, text in texts.items()]
    assert main(["review", str(tmp_path / "policies.parquet"), *flags, f"--output={tmp_path}/out"]) == 0
    assert_same_results(sparkcal.Review.load(tmp_path / "out"), joined)


@pytest.mark.slow
def test_a_tariff_takes_scores_in_a_struct(spark):
    policies = pd.DataFrame({"id": list("ABC"), "expo": [1, 0.5, 1], "x": 1})
    claims = pd.DataFrame({"id": list("BCC"), "cause": "theft", "paid": [1_500, 900, 500]})
    rows = [("C", (0.4, 500.0)), ("A", (0.1, 1_000.0)), ("B", (0.2, 2_000.0))]
    scores = spark.createDataFrame(rows, "id string, theft struct<f: double, s: double>")
    settings = {"claim_peril": "cause", "claim_amount": "paid", "exposure": "expo", "policy_id": "id"}
    settings |= {"features": ["x"], "engine": "lightgbm", "fractions": (0, 0.5, 0.5)}
    perils = {"theft": {"frequency": "theft.f", "severity": "theft.s"}}
    tariff = sparkcal.review_tariff(policies, claims=claims, scores=scores, perils=perils, **settings)
    assert tariff.total.models["expected"][0] == pytest.approx(100 + 200 + 200)


@pytest.mark.slow
def test_the_readers_options_are_settings_in_python(spark, tmp_path):
    tiny_book().assign(expo=lambda book: book["expo"].map("{:.3f}".format)).to_csv(tmp_path / "a.csv", sep="|")
    review = sparkcal.review(tmp_path / "a.csv", delimiter="|", decimal="point", **TINY, scope="paper")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS)
    with pytest.raises(sparkcal.InputError, match="'sheet' is for reading the policies from a file"):
        sparkcal.review(tiny_book(), sheet="2026", **TINY)
    with pytest.raises(sparkcal.InputError, match="There is no file, folder or table 'absent"):
        sparkcal.review("absent.csv", **TINY)
    assert (
        main(["review", f"{tmp_path}/a.csv", *TINY_FLAGS, "--scores=absent", "--policy-id=x", "--output=o"]) == 2
    )


@pytest.mark.long
def test_every_function_that_adds_a_column_takes_a_path_or_a_pandas_table(spark, reference, tmp_path):
    book = simulated(300).drop(columns="split").assign(start="2025-01-01", end="2025-06-30", district="d1")
    book.to_csv(tmp_path / "book.csv", index=False)
    book[["id"]][:7].to_csv(tmp_path / "claims.csv", index=False)
    steps = {
        "split": lambda table: sparkcal.split(table, policy_id="id"),
        "earned_exposure": lambda table: sparkcal.earn_exposure(table, cover_start="start", cover_end="end"),
        "claim_count": lambda table: sparkcal.attach_claims(table, tmp_path / "claims.csv", policy_id="id"),
        "benchmark": reference.benchmark.transform,
        "repaired": reference.repair().transform,
        "recalibrated": sparkcal.Recalibration((0.1,), (0.05, 0.2), "glm").transform,
    }
    for column, step in steps.items():
        results = [step(table) for table in (spark.createDataFrame(book), book, tmp_path / "book.csv")]
        expected, *others = ([row[column] for row in frame.orderBy("id").collect()] for frame in results)
        assert others == [pytest.approx(expected)] * 2, column
        assert all(frame.columns == [*book.columns, column] for frame in results), column


def test_the_callers_caches_stay(spark):
    policies, scores = (spark.createDataFrame(table).cache() for table in parted())
    try:
        sparkcal.review(policies, scores=scores, **SETTINGS)
        assert [frame.storageLevel.useMemory for frame in (policies, scores)] == [True, True]
    finally:
        policies.unpersist()
        scores.unpersist()
