"""Fits on the driver with several threads."""

import threading

from sparkcal.benchmark.lightgbm_library import lightgbm_library
from sparkcal.core.background import run_in_background
from tests.support import SIMULATED, review_in_memory, simulated


def test_the_trees_do_not_depend_on_the_number_of_threads(monkeypatch):
    book, trees = simulated(40_000), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        review = review_in_memory(book, **SIMULATED, predictions=["glm"], scope="paper", learning_rate=0.8)
        trees.append(review.benchmark._model.trees.partition("end of trees")[0])
    assert trees[0] == trees[1]
    assert 0 < review.benchmark.rounds < 15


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
