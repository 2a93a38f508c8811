"""Predictions as scoring jobs return them."""

import numpy as np
import pytest

import sparkcal
from tests.support import TINY, TINY_STATISTICS, statistics_of, tiny_book


@pytest.mark.parametrize("in_spark", [False, True])
def test_an_array_of_one_and_a_structs_field(spark, in_spark):
    book = tiny_book()
    rows = book.assign(price=[[price] for price in book["price"]], m=[{"value": price} for price in book["price"]])
    if in_spark:
        rows = spark.createDataFrame(book).selectExpr("*", "struct(price as value) as m", "array(price) as one")
        rows = rows.drop("price").withColumnRenamed("one", "price")
    review = sparkcal.review(rows, **TINY | {"predictions": ["price", "m.value"]})
    assert statistics_of(review) == statistics_of(review, model="m.value") == pytest.approx(TINY_STATISTICS)
    assert review.repair("m.value").transform(rows).columns == [*rows.columns, "repaired"]
    with pytest.raises(sparkcal.InputError, match=r"Name one of its fields: m\.value"):
        sparkcal.review(rows, **TINY | {"predictions": ["m"]})


@pytest.mark.parametrize(
    ("scale", "is_yes_no", "words"),
    [
        (np.log, False, "logarithm"),
        (lambda p: np.log(p / (1 - p)), True, "logit"),
        (lambda p: 100 * p, True, "per cent"),
    ],
)
def test_the_wrong_scale_is_named_and_never_dropped(spark, scale, is_yes_no, words):
    book = tiny_book().eval("claims = claims > 0")
    settings = TINY | ({"family": "bernoulli", "exposure": None} if is_yes_no else {})
    with pytest.raises(sparkcal.InputError, match=words) as refusal:
        sparkcal.review(book.assign(price=scale(book["price"])), **settings, drop_invalid=not is_yes_no)
    assert "drop_invalid" not in str(refusal.value)
