"""Fits that run at the same time on the driver."""

import threading

import pytest

from sparkcal.benchmark import driver_engine
from sparkcal.benchmark.lightgbm_library import lightgbm_library
from sparkcal.core.background import run_in_background
from tests.support import SIMULATED, review_in_memory, simulated


@pytest.mark.parametrize(
    ("settings", "stops_early"), [({"max_rounds": 15}, False), ({"learning_rate": 0.8}, True)]
)
def test_a_refit_beside_the_choice_of_rounds_gives_the_trees_of_one_after_it(monkeypatch, settings, stops_early):
    book, trees, refits_beside = simulated(40_000), [], []
    boost_until = driver_engine._boost_until

    def counted(*arguments):
        refits_beside.append(threads)
        return boost_until(*arguments)

    monkeypatch.setattr(driver_engine, "_boost_until", counted)
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        review = review_in_memory(book, **SIMULATED, predictions=["glm"], scope="paper", **settings)
        trees.append(review.benchmark._model.trees)
    in_turn, side_by_side = trees
    assert refits_beside == ["2"]
    assert side_by_side == in_turn
    assert 0 < review.benchmark.rounds < 15 if stops_early else review.benchmark.rounds == 15


def test_only_calls_with_the_same_number_of_threads_use_lightgbm_together():
    def use(threads, has_started):
        with lightgbm_library(threads):
            has_started.set()

    same, other = threading.Event(), threading.Event()
    with lightgbm_library(1):
        run_in_background(lambda: use(1, same))
        assert same.wait(60)
        run_in_background(lambda: use(2, other))
        assert not other.wait(0.2)
    assert other.wait(60)
