"""Sums to statistics, against known answers and other libraries. No JVM."""

import itertools
import math
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from model_diagnostics.calibration import compute_bias
from model_diagnostics.scoring import PoissonDeviance, decompose
from scipy import stats
from sklearn import metrics
from sklearn.isotonic import IsotonicRegression

from sparkcal.core.conditions.binning import weighted_cuts
from sparkcal.core.families import Family
from sparkcal.findings.calibration.adaptive_test import adaptive_test, direction_statistics
from sparkcal.findings.calibration.mispriced_share import share_bounds
from sparkcal.findings.calibration.price_bins import calibration_bands
from sparkcal.findings.calibration.reference_tests import denuit_curve, denuit_test, wald_test
from sparkcal.findings.calibration.sign_tests import sign_test
from sparkcal.findings.fit import ranking
from sparkcal.findings.measuring.isotonic import Steps, isotonic_rates
from sparkcal.findings.measuring.lookup import on_grid, sign_function
from sparkcal.findings.measuring.noise import ClaimNoise
from sparkcal.findings.measuring.outcome import Outcome, log_tail
from sparkcal.findings.measuring.ratios import Ratios, holm
from sparkcal.findings.measuring.states import Moments, Score
from sparkcal.report.sentences.text import p_text
from tests.support import SIMULATED, review_in_memory, simulated

POISSON = Family.named("poisson")
SIX = pd.DataFrame({"m": [0.1, 0.1, 0.2, 0.3, 0.3, 0.5], "v": [1, 0.5, 1, 1, 0.5, 1], "n": [0.0, 0, 1, 0, 1, 2]})
SIX["r"] = SIX["n"] - SIX["v"] * SIX["m"]


def test_sign_statistic_matches_scipy_however_the_rows_are_cut():
    z = np.random.default_rng(0).normal(0.05, 1, 5_000)
    expected = stats.ttest_1samp(z, 0).statistic
    for pieces in (1, 7, 6_000):
        merged = reduce(Moments.__add__, map(Moments.of, np.array_split(z, pieces)))
        assert sign_test(merged).statistic == pytest.approx(expected, rel=1e-12)


def test_variance_survives_a_huge_mean():
    noise = np.random.default_rng(0).integers(-5, 6, 1_000).astype(float)
    merged = reduce(Moments.__add__, map(Moments.of, np.array_split(1e10 + noise, 9)))
    assert merged.products[0, 0] / 999 == pytest.approx(noise.var(ddof=1), rel=1e-6)


def test_equal_values_give_no_statistic():
    fields = sign_test(Moments.of(np.full(1_000, 0.1)) + Moments.of(np.full(7, 0.1))).row(
        "calibration", "sign", 0.05
    )
    assert (fields.statistic, fields.p_value, fields.rejected) == (None, None, False)
    assert "same" in fields.note


def test_p_values_survive_far_into_the_tail():
    near, far = (Outcome(9, z, log_tail(z, two_sided=True)).row("calibration", "sign", 0.05) for z in (25.2, 60))
    assert near.p_value == pytest.approx(2 * stats.norm.sf(25.2), rel=1e-9, abs=0)
    assert p_text(near.log10_p) == "4.0e-140"
    assert far.p_value > 0
    assert far.log10_p == pytest.approx(-783.61, abs=0.01)


def test_rounding_and_float32_count_as_ties():
    challenger = np.array([np.float32(0.1), 0.3 / 3, 0.1001, 0.0999], float)
    assert list(sign_function(challenger, np.full(4, 0.1))) == [0.01, 0.01, 1, -1]


def test_the_grid_moves_a_prediction_by_half_a_cell_at_most():
    prices = np.exp(np.random.default_rng(0).normal(size=1_000))
    assert 0 < np.abs(on_grid(prices, 10) / prices - 1).max() <= 2**-11


def test_mean_deviance_with_zero_claims():
    assert POISSON.deviance(np.array([0.0, 1, 2]), np.full(3, 0.5)).mean() == pytest.approx(1.310491, abs=1e-6)


@pytest.mark.parametrize(("name", "power"), [("poisson", 1), ("gamma", 2), ("tweedie", 1.5)])
def test_deviance_matches_sklearn(name, power):
    observed, rate = np.random.default_rng(0).gamma(2, size=(2, 200))
    observed[:50] *= name == "gamma"
    expected = metrics.mean_tweedie_deviance(observed, rate, power=power)
    assert Family.named(name).deviance(observed, rate).mean() == pytest.approx(expected)


def test_bernoulli_deviance_matches_sklearn():
    outcome, chance = np.array([0.0, 1, 1, 0]), np.array([0.2, 0.7, 0.4, 0.9])
    expected = 2 * metrics.log_loss(outcome, chance)
    assert Family.named("bernoulli").deviance(outcome, chance).mean() == pytest.approx(expected)


def test_deviance_split_in_every_row_order():
    book = pd.DataFrame({"n": [0, 1, 0, 2], "m": [0.1, 0.2, 0.3, 0.4], "b": 0.3, "split": "test"})
    for order in itertools.permutations(range(4)):
        found = review_in_memory(book.iloc[list(order)], response="n", predictions=["m"], benchmark="b").models
        assert [found["miscalibration"][0], found["discrimination"][0]] == pytest.approx(
            [0.864851, 0.575364], abs=1e-6
        )


@pytest.mark.filterwarnings("ignore")
def test_deviance_split_and_bias_match_model_diagnostics():
    book = simulated(4_000).assign(split="test", glm=lambda frame: frame["glm"].round(2)).sort_values("glm")
    found = review_in_memory(book, **SIMULATED | {"policy_id": None}, predictions=["glm"], benchmark="true_rate")
    model, rate = found.models.iloc[0], book["claims"] / book["expo"]
    theirs = decompose(rate, book["glm"], book["expo"], scoring_function=PoissonDeviance()).row(0, named=True)
    for name in ("miscalibration", "discrimination", "uncertainty"):
        assert model[name] == pytest.approx(theirs[name] * book["expo"].mean(), rel=1e-9)
    bias = compute_bias(rate, book["glm"], weights=book["expo"])["bias_mean"][0]
    assert (model["actual"] - model["expected"]) / model["exposure"] == pytest.approx(-bias)


@pytest.mark.parametrize("shape", ["noisy", "rising to a cliff"])
def test_isotonic_rates_match_sklearn(shape):
    random = np.random.default_rng(1)
    keys, exposure = np.sort(random.random(300)), random.random(300) + 0.1
    response = random.poisson(keys * exposure).astype(float)
    if shape != "noisy":
        response = np.append(keys[:-1], -20) * exposure
    expected = IsotonicRegression().fit_transform(keys, response / exposure, sample_weight=exposure)
    np.testing.assert_allclose(isotonic_rates(response, exposure), expected, atol=1e-12)


def test_isotonic_steps_merge_the_zero_block_and_jump_midway():
    sums = SIX.groupby("m").sum()
    steps = Steps.fit(sums.index.to_numpy(), sums["n"].to_numpy(), sums["v"].to_numpy(), POISSON)
    assert list(steps(np.array([0.001, 0.399, 0.401, 9]))) == [0.5, 0.5, 2, 2]


def test_denuit_curve_and_wald_statistic():
    sums = SIX.groupby("m")["r"].agg(["size", "sum"]).to_numpy().T
    assert denuit_curve(*sums) == pytest.approx([-0.061237, 0.265361, 0.489898, 1.102270], abs=1e-6)
    wald = wald_test(Moments.of(SIX["r"].to_numpy(), (SIX["r"] * SIX["m"]).to_numpy()))
    assert wald.statistic == pytest.approx(2.456581, abs=1e-6)
    assert math.exp(wald.log_p) == pytest.approx(stats.chi2.sf(wald.statistic, 2))


def test_denuit_draws_from_sums_match_draws_from_rows():
    random = np.random.default_rng(3)
    residual, group = random.poisson(0.3, 2_000) - 0.28, np.arange(2_000) // 100
    curve = np.cumsum(residual)[99::100] / math.sqrt(2_000)
    normals = random.standard_normal((2_000, 2_000))
    draws = np.cumsum(normals * residual, axis=1)[:, 99::100] / math.sqrt(2_000) - curve * normals.mean(1)[:, None]
    expected = np.mean(np.abs(draws).max(1) >= np.abs(curve).max())
    found = denuit_test(*(np.bincount(group, w) for w in (np.ones(2_000), residual, residual**2)), 0, 20)
    assert 0.02 < expected < 0.9
    assert math.exp(found.log_p) == pytest.approx(expected, abs=0.06)


def test_wald_of_a_constant_model_has_one_degree():
    residual = SIX["r"].to_numpy()
    wald = wald_test(Moments.of(residual, 0.3 * residual))
    assert wald.statistic == pytest.approx(stats.ttest_1samp(residual, 0).statistic ** 2)
    assert math.exp(wald.log_p) == pytest.approx(stats.chi2.sf(wald.statistic, 1))


def test_calibration_bands():
    lower, upper = calibration_bands(np.array([0.0, 3, 10]), np.array([10.0, 20, 30]), 0.05)
    assert lower == pytest.approx([0, 0.015813, 0.120612], abs=1e-6)
    assert upper == pytest.approx([0.373959, 0.516876, 0.723962], abs=2e-6)


def test_gini_matches_sklearns_auc():
    random = np.random.default_rng(2)
    chance = np.sort(random.random(500))
    outcome = (random.random(500) < chance).astype(float)
    expected = (2 * metrics.roc_auc_score(outcome, chance) - 1) * (1 - outcome.mean())
    assert ranking.gini(np.ones(500), outcome) == pytest.approx(expected)


def test_bins_never_split_ties():
    assert len(weighted_cuts(np.full(50, 0.1), np.ones(50), 10)) == 0
    assert list(weighted_cuts(np.repeat([1.0, 2, 3, 4], [70, 10, 10, 10]), np.ones(100), 3)) == [1]


def test_poisson_ratios_match_scipy_even_with_no_claims():
    actual, expected = np.array([0.0, 12]), np.array([4.0, 6])
    ratios = Ratios.of(actual, expected, actual, expected)
    lower, upper = ratios.interval(0.05)
    assert lower == pytest.approx([0, stats.chi2.ppf(0.025, 24) / 12])
    assert upper == pytest.approx(stats.chi2.ppf(0.975, 2 * actual + 2) / 2 / expected)
    assert ratios.p_too_cheap() == pytest.approx(stats.poisson.sf(actual - 1, expected))
    assert ratios.p_too_dear() == pytest.approx(stats.poisson.cdf(actual, expected))


def test_holm():
    assert holm(np.array([0.04, 0.01, 0.03])) == pytest.approx([0.06, 0.03, 0.06])


def test_adaptive_is_bonferroni_over_one_and_two_sided_directions():
    outcome = adaptive_test({"benchmark": -9, "residual": 2.4, "level": -2.5}, 100)
    assert (outcome.direction, outcome.statistic) == ("residual", 2.4)
    assert math.exp(outcome.log_p) == pytest.approx(3 * stats.norm.sf(2.4))


def test_a_claim_free_thin_segment_is_judged_by_the_models_variance():
    no_claims = Score(total=-2.0, squares=0.02, model_variance=2.0, largest_square=0.01)
    assert direction_statistics({"level": no_claims}, "calibration", ClaimNoise(1, 0.05, 2, None)) == {
        "level": -2 / math.sqrt(2)
    }


def test_share_bounds_divide_alpha_between_the_tails():
    score = Score(-100.0, 400.0, 400.0, 1.0)
    bounds = share_bounds({"level": (score, 1_000), "benchmark": (score, 1_000)}, ClaimNoise(1, 0.06, 1_000, None))
    assert bounds["level"] == pytest.approx(((100 - 20 * stats.norm.isf(0.02)) / 1_000, 0.1))
    assert bounds["benchmark"] == (0, 0)
