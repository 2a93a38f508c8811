"""The studies measure error rates in memory. That must be the review that the product gives of the same rows."""

import numpy as np
import pytest

import sparkcal
from sparkcal.api.in_memory import POLICY_HASH
from sparkcal.book.split import policy_hash
from sparkcal.core.settings import Settings
from sparkcal.result.format import TABLES
from tests.support import SIMULATED, assert_same_results, review_in_memory, simulated

SETTINGS = {**SIMULATED, "predictions": ["glm", "flat"], "split": "split", "engine": "lightgbm", "max_rounds": 20}
CASES = [
    {"weight": "weight", "protected": ["gas"], "features": ["age", "power", "ct"], "current_premium": "true_rate"},
    pytest.param({"family": "tweedie", "response": "paid", "rebase_by": ["gas"]}, marks=pytest.mark.slow),
    pytest.param({"time": "year", "shocks_by": ["ct"], "repair_form": "tables"}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("case", CASES)
def test_the_review_in_memory_is_that_of_the_product(spark, case):
    settings = SETTINGS | case
    book = simulated(24_000, years=2)
    book[["glm", "true_rate"]] *= 6  # enough claims for segments and a repair to compare
    book["claims"] = np.random.default_rng(1).poisson(book["expo"] * book["true_rate"])
    book["flat"] = book["glm"].mean()
    book["weight"] = 1.0 + book["id"] % 3
    book["year"] = np.tile(["2024", "2025"], len(book) // 2)
    book["paid"] = book["claims"] * np.random.default_rng(0).gamma(2, 0.5, len(book))
    frame = spark.createDataFrame(book)

    # The hash decides which rows validate a fit, so both reviews need the same one.
    hashed = frame.withColumn(POLICY_HASH, policy_hash(frame, Settings.build(settings))).toPandas()
    in_memory = review_in_memory(hashed.sort_values([POLICY_HASH, "claims", "expo"]), **settings)
    product = sparkcal.review(frame, **settings)

    assert product.models["rejected"][1]
    assert_same_results(in_memory, product, TABLES)
