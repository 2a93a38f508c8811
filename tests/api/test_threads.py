"""Several reviews at once on one session."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import sparkcal
from tests.support import SIMULATED, assert_same_results, simulated


@pytest.mark.platform
@pytest.mark.parametrize("engine", ["lightgbm", "synapseml"])
def test_reviews_in_worker_threads_equal_those_in_turn(spark, request, engine):
    if engine == "synapseml":
        request.getfixturevalue("synapseml")

    def review(seed):
        book = simulated(30_000 if seed else 5_000, seed)
        sparkcal.review(book, **SIMULATED, predictions=["glm"], engine=engine).save(f"viewfs://store/data/{seed}")
        return sparkcal.Review.load(f"viewfs://store/data/{seed}")

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(review, [0, 1, 2]))
    for seed in (0, 2):
        alone = review(seed)
        assert_same_results(together[seed], alone)
        assert together[seed].result["benchmark"]["engine"] == engine
