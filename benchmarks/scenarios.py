"""The simulated histories of the power study: portfolios with planted faults, and with none."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkcal.api.simulation.market import PROFILES, population
from sparkcal.api.simulation.policies import simulate_policies
from sparkcal.core.arrays import Flags, Floats, sum_by, uniform

POLICIES = 500_000
SMALLER = 30_000
Sizes = Callable[[np.random.Generator, int], Floats]  # claim sizes with a mean of 1


@dataclass(frozen=True)
class History:
    table: pa.Table
    models: dict[str, Floats]
    settings: dict[str, Any] = field(default_factory=dict)


def _replaced(table: pa.Table, **columns: Any) -> pa.Table:
    return pa.table({name: table[name] for name in table.column_names} | columns)


def in_niche(table: pa.Table) -> Flags:
    """Young drivers of strong cars: 3% of policies."""
    return (table["age"].to_numpy() <= 28) & (table["power"].to_numpy() >= 5)


def faults(seed: int, policies: int = POLICIES) -> History:
    table = simulate_policies(np.arange(policies), seed)
    truth, glm, exposure = (table[name].to_numpy() for name in ("true_rate", "glm", "expo"))

    def balanced(rate: Floats) -> Floats:
        return rate * (exposure @ truth) / (exposure @ rate)

    in_cantons = np.isin(table["ct"].to_numpy(), ["VD", "LU", "TI"])
    profile_noise = 2 * uniform(truth.view(np.int64), 7) - 1
    return History(
        table,
        {
            "the truth": truth,
            "a GLM": glm,
            "half a GLM": (glm + truth) / 2,
            "a quarter GLM": (glm + 3 * truth) / 4,
            "every price 5% too low": 0.95 * truth,
            "a niche 30% too low": np.where(in_niche(table), 0.7, 1) * truth,
            # The adaptive test was not tuned on these three.
            "three cantons 12% too high": np.where(in_cantons, 1.12, 1) * truth,
            "prices spread too widely": balanced(truth**1.08),
            "noise of up to 12% per profile": balanced(truth * (1 + 0.12 * profile_noise)),
        },
        {"scope": "tests"},
    )


def unreported(seed: int, policies: int = POLICIES) -> History:
    """An immature year: 15% of the claims are not yet known."""
    history, names = faults(seed, policies), ("the truth", "a niche 30% too low")
    claims = np.random.default_rng(seed).binomial(history.table["claims"].to_numpy(), 0.85)
    return History(_replaced(history.table, claims=claims), {name: history.models[name] for name in names})


def true_model(seed: int, policies: int = SMALLER) -> History:
    table = simulate_policies(np.arange(policies), seed)
    return History(table, {"model": table["true_rate"].to_numpy()})


def small_book(seed: int) -> History:
    return true_model(seed, 5_000)


def frailty(seed: int, policies: int = SMALLER // 5) -> History:
    """Five years a policy, with a gamma frailty of variance 1 that the model cannot know."""
    table = simulate_policies(np.repeat(np.arange(policies), 5), seed)
    random, truth = np.random.default_rng(seed), table["true_rate"].to_numpy()
    claims = random.poisson(truth * np.repeat(random.gamma(1, 1, policies), 5))
    return History(_replaced(table, claims=claims, expo=np.ones(len(table))), {"model": truth})


def _mean_claim(table: pa.Table) -> Floats:
    return 1_500 * np.exp(0.06 * table["power"].to_numpy() - 0.02 * table["ac"].to_numpy())


def severity(seed: int, policies: int = 10_000) -> History:
    """Gamma claim sizes with a coefficient of variation of 1.4; the exposure is the claim count."""
    table, random = simulate_policies(np.arange(policies), seed), np.random.default_rng(seed)
    count, mean = 1 + random.poisson(0.1, policies), _mean_claim(table)
    table = _replaced(table, claims=random.gamma(0.5 * count, mean / 0.5), expo=count)
    return History(table, {"model": mean}, {"family": "gamma"})


def gamma_sizes(random: np.random.Generator, claims: int) -> Floats:
    return random.gamma(1, 1, claims)


def pareto_sizes(random: np.random.Generator, claims: int) -> Floats:
    return (1 + random.pareto(1.5, claims)) / 3


def lognormal_sizes(random: np.random.Generator, claims: int) -> Floats:
    return random.lognormal(-2, 2, claims)


def observed_sizes(amounts: Floats, random: np.random.Generator, claims: int) -> Floats:
    return random.choice(amounts, claims) / amounts.mean()


def pure_premium(seed: int, policies: int = SMALLER, sizes: Sizes = gamma_sizes, split: bool = True) -> History:
    """Without a split, every row is judged, as for a later year."""
    table, random = simulate_policies(np.arange(policies), seed), np.random.default_rng(seed)
    mean, owner = _mean_claim(table), np.repeat(np.arange(policies), table["claims"].to_numpy())
    amounts = mean * sum_by(owner, sizes(random, len(owner)), policies)
    model = mean * table["true_rate"].to_numpy()
    settings = {"family": "tweedie"} | ({} if split else {"split": None})
    return History(_replaced(table, claims=amounts, true_rate=model), {"model": model}, settings)


def wrong_premiums(seed: int, policies: int, sizes: Sizes, factors: dict[str, tuple[float, float]]) -> History:
    """Each model is the truth times one factor in the niche and another outside it. Every row is judged."""
    history = pure_premium(seed, policies, sizes, split=False)
    niche, truth = in_niche(history.table), history.models["model"]
    return replace(history, models={name: np.where(niche, *pair) * truth for name, pair in factors.items()})


def recoveries(seed: int, policies: int = SMALLER) -> History:
    """One claim row in six is a recovery of a third of the amount."""
    history = pure_premium(seed, policies)
    factor = np.where(np.random.default_rng([seed, 1]).random(policies) < 1 / 6, -1 / 3, 1.0)
    model = history.models["model"] * (5 / 6 - 1 / 18)
    table = _replaced(history.table, claims=history.table["claims"].to_numpy() * factor, true_rate=model)
    return replace(history, table=table, models={"model": model})


def sampled(seed: int, policies: int = 100_000) -> History:
    """Every row with a claim, and a tenth of the others with a weight of 10."""
    table = simulate_policies(np.arange(policies), seed)
    has_claim = table["claims"].to_numpy() > 0
    table = _replaced(table, w=np.where(has_claim, 1.0, 10.0))
    table = table.filter(has_claim | (np.random.default_rng(seed).random(policies) < 0.1))
    return History(table, {"model": table["true_rate"].to_numpy()}, {"weight": "w"})


def yes_or_no(seed: int, policies: int = 10_000) -> History:
    table = simulate_policies(np.arange(policies), seed)
    chance = 1 - np.exp(-2 * table["true_rate"].to_numpy())
    outcome = (np.random.default_rng(seed).random(policies) < chance).astype(float)
    return History(_replaced(table, claims=outcome), {"model": chance}, {"family": "bernoulli", "exposure": None})


def coarse_tariff(seed: int, policies: int = SMALLER) -> History:
    """Each age band pays its exact mean rate: auto-calibrated, but not calibrated."""
    table, market, bands = simulate_policies(np.arange(policies), seed), population(), [25, 35, 50, 65]
    share = np.diff(np.sqrt(np.arange(PROFILES + 1) / PROFILES))
    band = np.searchsorted(bands, market.features["age"])
    prices = sum_by(band, share * market.true_rate) / sum_by(band, share)
    return History(table, {"model": prices[np.searchsorted(bands, table["age"].to_numpy())]})


NULL_SCENARIOS: dict[str, Callable[[int], History]] = {
    "a true model, 30,000 policies": true_model,
    "5,000 policies": small_book,
    "five years a policy, with frailty": frailty,
    "gamma severity": severity,
    "pure premium": pure_premium,
    "pure premium with recoveries": recoveries,
    "a weighted sample of 100,000": sampled,
    "yes/no response": yes_or_no,
    "coarse tariff, auto-calibrated only": coarse_tariff,
}
