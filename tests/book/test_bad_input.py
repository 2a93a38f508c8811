import numpy as np
import pytest

import sparkcal
from tests.support import SIMULATED, TINY, TINY_STATISTICS, review_in_memory, simulated, statistics_of, tiny_book


def refusal(book, **settings):
    with pytest.raises(sparkcal.InputError) as caught:
        sparkcal.review(book, **{**TINY, **settings})
    return str(caught.value)


def test_a_module_that_the_executors_lack_is_named_with_the_remedy(spark):
    def fail(batches):
        raise ModuleNotFoundError("No module named 'pyarrow'")

    with pytest.raises(sparkcal.SparkcalError, match=r"cannot import pyarrow.*PYSPARK_PYTHON"):
        sparkcal.split(spark.range(1, numPartitions=1).mapInArrow(fail, "id long"), policy_id="id")


BAD_ROWS = [
    ("test", 0.0, 1.0, float("nan"), 0.1),
    ("test", 2.0, 1.0, None, 0.1),
    ("test", -1.0, 1.0, 0.1, 0.1),
    ("test", 0.0, float("inf"), 0.1, 0.1),
    ("test", 3.0, 0.0, 0.1, 0.1),
    ("holdout", 0.0, 1.0, 0.1, 0.1),
    ("test", 0.0, 0.0, None, 0.1),
]


@pytest.fixture(params=["true", "false"], ids=["ansi", "legacy"])
def with_bad_rows(spark, request):
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    rows = [*tiny_book().astype({"claims": float}).itertuples(index=False, name=None), *BAD_ROWS]
    values = ", ".join(
        str(row).replace("None", "null").replace("nan", "double('nan')").replace("inf", "double('inf')")
        for row in rows
    )
    yield spark.sql(f"select * from values {values} as t(split, claims, expo, price, bench)")
    spark.conf.set("spark.sql.ansi.enabled", "true")


def test_a_refusal_names_column_rule_count_and_example(with_bad_rows):
    message = refusal(with_bad_rows)
    for expected in (
        "'price' must be a finite number above zero; 2 rows failed, such as 'NaN'",
        "'claims' must be a finite number, zero or more; 1 row failed, such as '-1.0'",
        "'expo' must be a finite number, zero or more; 1 row failed, such as 'Infinity'",
        "'expo' must be above zero where there is a claim; 1 row failed",
        "such as 'holdout'",
        "drop_invalid",
    ):
        assert expected in message


def test_dropped_rows_and_their_claims_are_counted(with_bad_rows):
    review = sparkcal.review(with_bad_rows, **TINY, drop_invalid=True, scope="paper")
    assert statistics_of(review) == pytest.approx(TINY_STATISTICS, abs=1e-9)
    data = review.result["data"]
    left_out = {item["reason"]: (item["rows"], item["response"]) for item in data["left_out"]}
    assert (data["rows_read"], data["rows"]) == (18, 11)
    assert left_out["no exposure and no claim"] == (1, 0)
    assert left_out["'price' must be a finite number above zero"] == (2, 2)
    assert left_out["'expo' must be above zero where there is a claim"] == (1, 3)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda book: book.head(0).astype({"split": "string"}), {}, "no rows"),
        (lambda book: book.assign(claims=0), {}, "no claims at all"),
        (lambda book: book.assign(split="learning"), {}, "test set is empty"),
        (lambda book: book.assign(claims="many"), {}, "11 rows failed, such as 'many'"),
        (lambda book: book.assign(id=np.nan), {"policy_id": "id"}, "'id' must not be missing"),
        (lambda book: book.assign(tags=[[1]] * 11), {"features": ["tags"]}, "'tags' holds array"),
        (lambda book: book, {"family": "gamma"}, "above zero for family gamma; 7 rows"),
        (lambda book: book, {"family": "bernoulli", "exposure": None}, "must be 0 or 1"),
        (lambda book: book, {"features": ["CLAIMS"]}, "response 'claims' cannot"),
        (lambda book: book.assign(split="test"), {"benchmark": None, "features": ["bench"]}, "cannot be trained"),
    ],
)
def test_unusable_portfolios(spark, change, settings, message):
    assert message in refusal(change(tiny_book()), **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"response": "clams"}, "no column 'clams'. Did you mean 'claims'?"),
        ({"tolerence": 0.1}, "Did you mean 'tolerance'?"),
        ({"engine": "synapse"}, "Did you mean 'synapseml'?"),
        ({"features": ["claims"]}, "cannot be among the features"),
        ({"alpha": 5}, "'alpha' must lie between"),
        ({"seed": "7"}, "'seed' must be a whole number"),
        ({"predictions": []}, "at least one prediction"),
        ({"predictions": [f"m{n}" for n in range(33)]}, "at most 32"),
        ({"benchmark": None}, "Name the features"),
        ({"seen": "split"}, "not both"),
        ({"large_claim_cap": 5}, "applies to amounts"),
    ],
)
def test_bad_settings(spark, settings, message):
    assert message in refusal(tiny_book(), **settings)


@pytest.mark.parametrize(
    ("mistake", "option", "value"),
    [
        (lambda book: book.assign(expo=book["expo"] * 365.25), "exposure_unit", "days"),
        (lambda book: book.assign(glm=book["glm"] * book["expo"]), "prediction_unit", "total"),
    ],
)
def test_wrong_units_earn_a_warning_and_have_an_option(spark, mistake, option, value):
    book = simulated(20_000)
    settings = {**TINY, "predictions": ["glm"], "benchmark": "glm", "scope": "paper"}
    assert any(f"set {option} to {value}" in w for w in review_in_memory(mistake(book), **settings).warnings)
    mended, right = (
        sparkcal.review(mistake(book), **settings, **{option: value}),
        review_in_memory(book, **settings),
    )
    assert mended.models["expected"][0] == pytest.approx(right.models["expected"][0])
    assert not mended.warnings


def test_a_feature_that_reveals_the_response_is_named():
    book = simulated(10_000).assign(paid=lambda frame: frame["claims"] * 900.0)
    review = review_in_memory(book, **SIMULATED | {"features": ["age", "paid"]}, predictions=["glm"])
    assert any("too good to be true" in warning and "'paid'" in warning for warning in review.warnings)


def test_numbers_stored_as_text_are_not_categorical_in_silence():
    book = simulated(2_000).astype({"age": str})
    book.loc[3, "age"] = "4o"
    review = review_in_memory(book, **SIMULATED, predictions=["glm"], scope="paper")
    assert any("'age' is stored as text" in warning for warning in review.warnings)
