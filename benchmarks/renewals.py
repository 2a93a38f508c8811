"""A simulated book of policies that renew, with a level that moves by 8% a quarter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.arrays import Flags, sum_by

CAP = 10.0  # in mean claims


def in_niche(table: pa.Table) -> Flags:
    """Old diesels in towns: 2% of policies."""
    is_diesel = table["gas"].to_numpy() == "Diesel"
    return is_diesel & (table["ac"].to_numpy() >= 15) & (table["dens"].to_numpy() > 900)


@dataclass(frozen=True)
class Renewals:
    policies: int = 200_000
    periods: int = 12
    frailty: bool = False  # gamma with a variance of 1, for a policy's life
    drift: bool = False  # older drivers leave, and younger ones join
    amounts: bool = False  # lognormal, and capped

    def table(self, seed: int) -> pa.Table:
        """With three models: the `truth`, and the niche 30% too cheap from the `start` or from the `fifth`."""
        random, book = np.random.default_rng([seed, 17]), simulate_policies(np.arange(self.policies), seed)
        policy, period = np.divmod(np.arange(self.policies * self.periods), self.periods)
        if self.drift:
            turn, is_young = random.uniform(-3, 1.2 * self.periods, self.policies), book["age"].to_numpy() < 40
            in_force = (period >= turn[policy]) == is_young[policy]
            policy, period = policy[in_force], period[in_force]
        rate, niche = book["true_rate"].to_numpy()[policy], in_niche(book)[policy]
        level = np.cumprod(1 + 0.08 * random.choice([-1, 1], self.periods))[period]
        hidden = random.gamma(1, 1, self.policies)[policy] if self.frailty else 1
        claims = random.poisson(0.25 * rate * level * hidden).astype(float)
        if self.amounts:
            owner = np.repeat(np.arange(len(policy)), claims.astype(int))
            claims = sum_by(owner, np.minimum(random.lognormal(-1.125, 1.5, len(owner)), CAP), len(policy))
        labels = pa.array([f"{2024 + n // 4}-Q{n % 4 + 1}" for n in range(self.periods)])
        columns = {name: book[name].take(policy) for name in ("id", *FEATURES)}
        columns |= {"quarter": labels.take(period), "expo": np.full(len(policy), 0.25), "claims": claims}
        cheap = {"start": niche, "fifth": niche & (period >= 4)}
        return pa.table(columns | {"truth": rate} | {n: rate * np.where(c, 0.7, 1) for n, c in cheap.items()})

    @property
    def settings(self) -> dict[str, Any]:
        named = {"response": "claims", "exposure": "expo", "policy_id": "id", "features": FEATURES}
        return named | ({"family": "tweedie"} if self.amounts else {})
