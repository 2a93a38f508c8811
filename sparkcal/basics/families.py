"""What differs between kinds of response: variance, deviance and LightGBM objective."""

from dataclasses import dataclass

import numpy as np

from sparkcal.basics.arrays import Floats


def _x_log_ratio(x: Floats, y: Floats) -> Floats:
    """x log(x / y), which is 0 at x = 0."""
    ratio = np.divide(x, y, out=np.ones(np.broadcast(x, y).shape), where=x > 0)
    return x * np.log(ratio)


@dataclass(frozen=True)
class Family:
    """A response with mean v m and variance proportional to v V(m)."""

    name: str
    power: float

    @classmethod
    def named(cls, name: str, tweedie_power: float = 1.5) -> "Family":
        return cls(name, {"poisson": 1.0, "bernoulli": 1.0, "gamma": 2.0, "tweedie": tweedie_power}[name])

    @property
    def is_amount(self) -> bool:
        """Amounts have a free dispersion and may have heavy tails; counts have neither."""
        return self.power > 1

    @property
    def is_probability(self) -> bool:
        return self.name == "bernoulli"

    def variance(self, rate: Floats) -> Floats:
        if self.is_probability:
            return rate * (1 - rate)
        return rate**self.power if self.is_amount else rate

    def deviance(self, observed: Floats, rate: Floats) -> Floats:
        """Deviance per unit of exposure. Half of it, at a true rate, is the Kullback-Leibler distance."""
        if self.is_probability:
            return 2 * (_x_log_ratio(observed, rate) + _x_log_ratio(1 - observed, 1 - rate))
        if self.power == 1:
            return 2 * (_x_log_ratio(observed, rate) - observed + rate)
        if self.power == 2:
            return 2 * (observed / rate - 1 - np.log(observed / rate))
        p = self.power
        cross = observed * np.where(observed > 0, rate, 1.0) ** (1 - p)
        return 2 * (observed ** (2 - p) / ((1 - p) * (2 - p)) - cross / (1 - p) + rate ** (2 - p) / (2 - p))

    def inverse_link(self, score: Floats) -> Floats:
        return 1 / (1 + np.exp(-score)) if self.is_probability else np.exp(score)

    def objective(self) -> dict[str, str | float]:
        """LightGBM's parameters for this response."""
        if self.is_probability:
            return {"objective": "binary", "metric": "binary_logloss"}
        extras: dict[str, dict[str, float]] = {
            # The default of 0.7 would halve every step, and with it the paper's learning rate.
            "poisson": {"poisson_max_delta_step": 1e-6},
            "tweedie": {"tweedie_variance_power": self.power},
        }
        return {"objective": self.name, "metric": self.name, **extras.get(self.name, {})}
