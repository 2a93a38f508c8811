"""Uncapped amounts. benchmarks/power.py is the full study."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import scenarios
from benchmarks.power import review_history
from sparkcal.findings.calibration.adaptive_test import direction_statistics
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.states import Largest, Score, reach_of
from sparkcal.findings.measuring.tails import Tail, is_capped
from tests.support import SIMULATED, review_in_memory, simulated


def test_the_index_is_that_of_the_law_and_gamma_sizes_need_no_allowance():
    random = np.random.default_rng(0)
    tails = [Tail.of(Largest.of(scenarios.pareto_sizes(random, 5_000)), 5_000) for _ in range(100)]
    assert np.mean([tail.index for tail in tails]) == pytest.approx(1 / 1.5, abs=0.03)
    assert Tail.of(Largest.of(scenarios.gamma_sizes(random, 5_000)), 5_000).multiple == 0


def test_a_cap_shows_in_the_amounts():
    sizes = scenarios.pareto_sizes(np.random.default_rng(0), 5_000)
    capped = np.append(np.minimum(sizes, 15), 22)  # and one row with two claims
    assert [is_capped(Largest.of(values)) for values in (sizes, capped, sizes[:3])] == [False, True, False]


def test_a_further_claim_counts_only_against_a_model_that_looks_too_dear():
    reach, spread = reach_of(np.ones(3), np.ones(3)), ClaimNoise(1, 0.05, 3, None, further_weighted_claim=40)
    dear, cheap = ({"level": Score(total, 900.0, 1.0, 1.0, reach)} for total in (-140.0, 140.0))
    assert direction_statistics(dear, "calibration", spread)["level"] == pytest.approx(-100 / 50)
    assert direction_statistics(cheap, "calibration", spread)["level"] == pytest.approx(140 / 30)
    normal = np.random.default_rng(0).normal(size=1_000_000)
    opposing = Score(1.0, 1.0, 1.0, 1.0, reach_of(normal, np.ones(len(normal)))).pull_towards_zero
    assert opposing == pytest.approx(stats.norm.ppf(0.95), rel=0.02)


@pytest.mark.slow
def test_a_true_model_is_seldom_rejected_on_a_tail_that_misleads_the_sign_test():
    def sizes(random, claims):
        return random.pareto(1.4, claims) * 0.4

    make = partial(scenarios.pure_premium, policies=8_000, sizes=sizes, split=False)
    runs = pd.DataFrame([review_history(make, seed)[0] for seed in range(60)])
    alarms = (runs[["adaptive calibration", "lower", "segments"]] > 0).sum()
    assert alarms.max() <= stats.binom.isf(0.01, 60, 0.05) < runs["sign calibration"].sum()


def test_a_verdict_of_too_dear_on_uncapped_amounts_says_what_it_assumes():
    book = simulated(30_000)
    book = book.assign(dear=3 * book["true_rate"], cheap=book["true_rate"] / 3)
    book["claims"] *= np.random.default_rng(0).lognormal(-1, 2**0.5, len(book))
    settings = {**SIMULATED, "predictions": ["dear", "cheap"], "benchmark": "true_rate", "family": "tweedie"}
    models = review_in_memory(book, **settings).models
    assert list(models["rejected"]) == [True, True]
    assert ["large_claim_cap" in verdict for verdict in models["verdict"]] == [True, False]
    capped = review_in_memory(book.assign(claims=book["claims"].clip(upper=8)), **settings).models
    assert "large_claim_cap" not in capped["verdict"][0]
    assert capped["further_claim"].isna().all()
