"""Postcodes, and features of pure noise."""

import re

import numpy as np
import pytest
from scipy.stats import poisson

import sparkcal
from sparkcal.benchmark.credibility import credible_factors
from sparkcal.benchmark.residuals import Residuals
from sparkcal.findings.segments.mispriced_levels import find_mispriced_levels
from tests.support import SIMULATED, review_in_memory, simulated

FEATURES = SIMULATED["features"]


def test_credibility_comes_near_the_posterior_means_of_the_true_prior():
    random = np.random.default_rng(0)
    expected = random.uniform(5, 80, 4_000)
    actual = random.poisson(expected * np.where(random.random(4_000) < 0.2, 1.8, 0.8))
    weights = [share * poisson.pmf(actual, factor * expected) for share, factor in ((0.2, 1.8), (0.8, 0.8))]
    oracle = (1.8 * weights[0] + 0.8 * weights[1]) / sum(weights)
    assert np.abs(credible_factors(actual, expected) - oracle).mean() < 0.02


def test_levels_that_differ_by_chance_get_no_factors():
    random = np.random.default_rng(1)
    expected = random.gamma(0.7, 15, 1_000)
    assert [credible_factors(random.poisson(expected), expected) for _ in range(40)] == [None] * 40


def with_postcodes(rows, fault, seed=0):
    """The first 20 of 1,000 postcodes claim `fault` times their price."""
    book, random = simulated(rows, seed), np.random.default_rng(seed)
    code = random.integers(0, 1_000, rows)
    claims = random.poisson(book["expo"] * book["true_rate"] * np.where(code < 20, fault, 1))
    return book.assign(postcode=[f"P{number:03}" for number in code], claims=claims)


def review_of(book):
    return review_in_memory(book, **SIMULATED | {"features": [*FEATURES, "postcode"]}, predictions=["true_rate"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "least_named_on_average"), [(2.5, 6), pytest.param(3, 10, marks=pytest.mark.long)]
)
def test_the_faulty_postcodes_are_named_and_repaired_over_several_seeds(fault, least_named_on_average):
    """A postcode expects so few claims here that only some of the 20 faulty ones can be told from chance."""
    in_segments, in_repairs = [], []
    for seed in range(6):
        review = review_of(with_postcodes(200_000, fault, seed))
        assert review.models["advice"][0] == "repair"
        in_segments += re.findall(r"P\d+", review.segments["rule"][0])
        in_repairs += re.findall(r"P\d+", review.repair().rules["rule"][1])
    for named in (in_segments, in_repairs):
        faulty = sum(code < "P020" for code in named)
        assert faulty / 6 >= least_named_on_average
        assert faulty >= 0.9 * len(named)


def test_a_saved_benchmark_keeps_the_factors_of_postcodes(spark, tmp_path):
    book = with_postcodes(200_000, fault=2.5)
    review = review_of(book)
    assert review.models["advice"][0] == "repair"
    review.benchmark.save(tmp_path / "benchmark.json")
    rows = spark.createDataFrame(book.head(5_000))
    scored = sparkcal.Benchmark.load(tmp_path / "benchmark.json").transform(rows).toPandas()
    ratios = scored.eval("benchmark / true_rate").groupby(scored["postcode"] < "P020").median()
    assert ratios[True] / ratios[False] == pytest.approx(2.5, rel=0.2)


def test_noise_is_kept_from_the_trees_and_costs_little():
    book, random = with_postcodes(150_000, fault=1), np.random.default_rng(1)
    noise = {f"x{number}": random.integers(0, 40, len(book)) for number in range(20)}
    noise["model"] = random.integers(0, 200, len(book)).astype(str).astype(object)
    settings = SIMULATED | {"predictions": ["glm"], "true_rate": "true_rate", "scope": "paper"}
    plain, noisy = (
        review_in_memory(book.assign(**noise), **settings | {"features": features})
        for features in (FEATURES, [*FEATURES, *noise, "postcode"])
    )
    assert any("only noise" in assumption for assumption in noisy.result["assumptions"])
    assert (
        noisy.result["benchmark"]["importance"]["model"]
        == noisy.result["benchmark"]["importance"]["postcode"]
        == 0
    )
    assert noisy.result["benchmark"]["kl_distance"] < 1.4 * plain.result["benchmark"]["kl_distance"]


@pytest.mark.parametrize("fault", [1, 2.2])
def test_a_thinned_sample_names_no_sound_postcode(fault):
    book, features = with_postcodes(300_000, fault), ["age", "postcode"]
    settings = SIMULATED | {"features": features, "predictions": ["true_rate"], "max_sample_rows": 30_000}
    review = review_in_memory(book, **settings)
    segments, rules = (re.findall(r"P\d+", " ".join(t["rule"])) for t in (review.segments, review.repair().rules))
    assert sum(code >= "P020" for code in {*segments, *rules}) <= 1
    assert len(segments) >= 10 if fault > 1 else not segments + rules


def test_levels_that_differ_by_chance_are_seldom_listed():
    def listed(seed):
        random = np.random.default_rng(seed)
        codes, rate = random.integers(0, 500, 50_000), random.gamma(4, 0.05, 50_000)
        residuals = Residuals(rate, random.poisson(rate).astype(float), rate, [codes])
        return bool(find_mispriced_levels(residuals, {0: np.bincount(codes, rate)}))

    assert sum(map(listed, range(200))) <= 18
