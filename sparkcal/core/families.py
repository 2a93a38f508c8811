"""The families of response (Poisson, Bernoulli, gamma, Tweedie): variance, deviance and LightGBM objective."""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Floats, divide

# A yes/no prediction of exactly 0 or 1 is taken as this far from it, so that its deviance is finite.
CERTAINTY_MARGIN = 1e-6
_MOST_EFFICIENCY = 50.0
# The gamma deviance needs a positive amount. These stand in for a recovery and for an amount of zero.
_GAMMA_RECOVERY_SHARE = 1e-3
_GAMMA_NIL_AMOUNT = 1e-6


def variance_per_claim(variance: float, claims: float, if_zero: float = 0.0) -> float:
    """Returns the variance for each expected claim, from the totals of a set of rows.

    It is 1 for Poisson counts. Claim sizes, weights and overdispersion change it, and a total divided by it varies
    about as a Poisson count does. A caller that divides by it gives `if_zero`, for rows that do not vary at all.
    """
    return variance / (claims or 1) or if_zero


def variance_per_claim_by_group(
    squares: Floats, actual: Floats, expected: Floats, at_least: Floats | float
) -> Floats:
    """Returns the variance for each expected claim in each group, from its sum of squared residuals.

    The squares grow with the claims that were seen, so a group with more than expected is divided by its actual
    claims. A group with few claims understates its variance, so `at_least` gives the model's value as a floor.
    """
    return np.maximum(divide(squares, np.maximum(actual, expected)), at_least)


def _x_log_ratio(x: Floats, y: Floats) -> Floats:
    """Returns x log(x / y), which is 0 at x = 0."""
    ratio = np.divide(x, y, out=np.ones(np.broadcast(x, y).shape), where=x > 0)
    return x * np.log(ratio)


@dataclass(frozen=True)
class Family:
    """The distribution of a response.

    With exposure v and rate m, the response has the mean v m and a variance proportional to v V(m). The variance
    function V(m) is m to the `power`, or m (1 - m) for a probability.
    """

    name: str
    power: float

    @classmethod
    def named(cls, name: str, tweedie_power: float = 1.5) -> "Family":
        return cls(name, {"poisson": 1.0, "bernoulli": 1.0, "gamma": 2.0, "tweedie": tweedie_power}[name])

    @property
    def is_amount(self) -> bool:
        """Whether the response is an amount. Only amounts have a free dispersion and may have heavy tails."""
        return self.power > 1

    @property
    def is_probability(self) -> bool:
        return self.name == "bernoulli"

    def variance(self, rate: Floats) -> Floats:
        """Returns the variance function V(m) at each rate."""
        if self.is_probability:
            return rate * (1 - rate)
        return rate**self.power if self.is_amount else rate

    def efficiency(self, rate: Floats) -> Floats:
        """Returns the weight of a residual, m / V(m). It is 1 for counts, and less for a noisier row.

        For a probability it is capped, so that no nearly certain row drowns the rest.
        """
        efficiency = rate / self.variance(rate)
        return np.minimum(efficiency, _MOST_EFFICIENCY) if self.is_probability else efficiency

    def scaled(self, rate: Floats, factor: Floats | float) -> Floats:
        """Multiplies rates by a factor. A probability stays below one."""
        if self.is_probability:
            return np.minimum(rate * factor, np.maximum(rate, 1 - CERTAINTY_MARGIN))
        return rate * factor

    def gain_per_claim(self, before: Floats, after: Floats) -> Floats:
        """Returns what one further claim, or unit of an amount, adds to the `deviance_gain`."""
        if not self.is_amount:
            return 2 * np.log(after / before)
        return 2 * (after ** (1 - self.power) - before ** (1 - self.power)) / (1 - self.power)

    def without_recoveries(self, response: Floats) -> Floats:
        """Replaces negative amounts with zero.

        The gamma family has no zero, so there both negative amounts and zeros become tiny positive ones.
        """
        if not self.is_amount:
            return response
        if self.power != 2:
            return np.maximum(response, 0.0)
        return np.where(response == 0, _GAMMA_NIL_AMOUNT, np.maximum(response, -_GAMMA_RECOVERY_SHARE * response))

    def deviance_gain(self, observed: Floats, before: Floats, after: Floats) -> Floats:
        """Returns the fall in deviance when the rates change from `before` to `after`.

        The fall is linear in the response, so a recovery counts in full.
        """
        gain = self.deviance(observed, before) - self.deviance(observed, after)
        if not self.is_amount:
            return gain
        return gain + self.gain_per_claim(before, after) * (observed - self.without_recoveries(observed))

    def deviance(self, observed: Floats, rate: Floats) -> Floats:
        """Returns the deviance per unit of exposure.

        If `observed` is a true rate, half of the deviance is the Kullback-Leibler distance.
        """
        observed = self.without_recoveries(observed)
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
        """Turns LightGBM's raw score into a rate."""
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
