"""The two halves of the evidence and the sample behind them, each against an oracle."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.renewals import Renewals
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.coded import Condition
from sparkcal.findings.monitoring.predictable import PredictableFunctions
from sparkcal.findings.monitoring.watch_list import RuleWeights, WatchListEntry
from sparkcal.findings.segments.search import ScoredRule
from tests.findings.monitoring.test_monitoring import watched

DIESEL = np.array([False, True, False, False])


@pytest.fixture(scope="module")
def rows():
    """Diesels pay 40% of their due. `due` has its level set right, and `dispersion` is that so far."""
    rows = Renewals(6_000, 4, frailty=True).table(1).to_pandas().eval("diesel = gas == 'Diesel'")
    rows["price"] = rows["truth"] * np.where(rows["diesel"], 0.4, 1)
    rows["due"] = rows["price"] * total(rows, "claims") / total(rows, "price")
    sums = rows.eval("squares = (claims - due) ** 2").groupby("quarter")[["squares", "due"]].sum().cumsum()
    return rows.assign(dispersion=rows["quarter"].map(sums["squares"] / sums["due"]))


def total(rows, expression):
    return rows.eval(expression).groupby(rows["quarter"]).transform("sum")


def so_far(rows, values):
    return np.append(0, values.groupby(rows["quarter"]).sum().cumsum())


def squares_so_far(rows, values):
    return np.append(0, (values.groupby(rows["id"]).cumsum() ** 2).groupby(rows["quarter"]).sum())


def evidence(rows, monkeypatch, stake, listed):
    monkeypatch.setattr(
        PredictableFunctions,
        "of",
        lambda _: PredictableFunctions(np.full(16, stake), {0: np.tile(DIESEL, (16, 1))}),
    )
    monkeypatch.setattr("sparkcal.findings.monitoring.watch.watch_list", lambda _: listed)
    return list(watched(rows, features=["gas"], benchmark="price").table("periods")["evidence"])


def test_the_evidence_of_a_given_bet_matches_pandas(rows, monkeypatch):
    centred = 0.3 * (rows["diesel"] - total(rows, "diesel * due") / total(rows, "due"))
    bet = (centred / rows.groupby("id")["dispersion"].shift()).fillna(0)
    won = bet * (rows["claims"] - rows["due"])
    sums, squares = so_far(rows, won), squares_so_far(rows, won)
    floor = so_far(rows, bet**2 * rows["due"] * rows["dispersion"])

    def since(k, t, s):
        variance = max(squares[t] - squares[k], floor[t] - floor[k])
        return np.exp(s * (sums[t] - sums[k]) - s**2 * variance / 2) / (3 * (k + 1) * (k + 2))

    expected = [sum(since(k, t, s) for s in (0.25, 0.5, 1) for k in range(t)) / 2 for t in range(1, 5)]
    assert expected[-1] > 20
    assert evidence(rows, monkeypatch, 0.3, ()) == pytest.approx(np.maximum(expected, 1), rel=1e-9)


def test_the_evidence_of_a_listed_rule_matches_the_binomial(rows, monkeypatch):
    centred = rows["diesel"] - total(rows, "diesel * due") / total(rows, "due")
    squares = squares_so_far(rows, centred * (rows["claims"] - rows["due"]))
    floor = so_far(rows, centred**2 * rows["due"])
    claims, inside, due = (so_far(rows, rows.eval(e)) for e in ("claims", "claims * diesel", "due * diesel"))
    dispersion = rows.groupby("quarter")["dispersion"].first().to_numpy()
    effects = np.array([side * 0.01 * 2 ** (step / 2) for side in (-1, 1) for step in range(16)])
    weights = abs(effects) * np.exp(-abs(effects) / 0.4)

    def since(k, t):
        n, x = claims[t] - claims[k], inside[t] - inside[k]
        p = (due[t] - due[k]) / n
        tilted = p * np.exp(effects) / (1 - p + p * np.exp(effects))
        observed = (squares[t] - squares[k]) / (x * (1 - p) ** 2 + (n - x) * p**2)
        unit = max(observed, dispersion[t - 1] * (floor[t] - floor[k]) / (n * p * (1 - p)))
        ratios = np.exp((binom.logpmf(x, n, tilted) - binom.logpmf(x, n, p)) / unit)
        return np.average(ratios, weights=weights) / ((k + 1) * (k + 2))

    # No stake leaves each start its weight.
    expected = [(1 - 1 / (t + 1) + (t > 2) * sum(since(k, t) for k in range(t)) / 50) / 2 for t in range(1, 5)]
    listed = WatchListEntry(ScoredRule((Condition(0, DIESEL),), (0.0,)), -np.log(50), first_period=2)
    assert expected[2] > 20
    assert evidence(rows, monkeypatch, 0.0, (listed,)) == pytest.approx(np.maximum(expected, 1), rel=1e-9)


def test_the_weights_of_all_rules_add_up_to_less_than_one():
    binnings = Binning("number", cuts=(1.0, 2.0, 3.0)), Binning("category", levels=("a", "b", "late"))
    weights, codes = RuleWeights(binnings, [np.arange(1, 5), np.array([1, 2])]), np.arange(5)
    bands = [codes == 0, *(side for cut in (1, 2, 3) for side in ((codes > 0) & (codes <= cut), codes > cut))]
    conditions = [Condition(0, accepts) for accepts in bands]
    conditions += [Condition(1, np.array(accepts)) for accepts in product([False, True], repeat=5) if any(accepts)]
    rules = (ScoredRule(chosen) for length in (1, 2, 3) for chosen in combinations(conditions, length))
    assert 0.3 < sum(np.exp(weights.log_weight(rule)) for rule in rules) < 1


def test_a_long_stretch_is_thinned_without_losing_a_claim(rows, monkeypatch):
    scouts = []
    monkeypatch.setattr("sparkcal.findings.monitoring.rule_search._WINDOW_ROWS", 8_000)
    monkeypatch.setattr("sparkcal.findings.monitoring.watch.watch_list", lambda scout: scouts.append(scout) or ())
    watched(rows, features=["gas"], benchmark="price")
    found, _ = scouts[0].window(0, 4)
    assert len(found.actual) == pytest.approx(8_000, rel=0.05)
    assert np.count_nonzero(found.actual) == np.count_nonzero(rows["claims"])
    inside, diesels = found.codes[0] == 1 + scouts[0].binnings[0].levels.index("Diesel"), rows[rows["diesel"]]
    ratio = found.actual[inside].sum() / found.expected[inside].sum()
    assert ratio == pytest.approx(diesels["claims"].sum() / diesels["due"].sum(), rel=0.05)
