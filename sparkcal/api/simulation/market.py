"""The rating profiles of the simulated market, with their true rates and a GLM tariff."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from sparkcal.core.arrays import Floats, Integers, divide, sum_by, uniform

PROFILES = 500_000
MEAN_RATE = 0.1027
LEVELS = {
    "gas": ["Diesel", "Regular"],
    "brand": ["B1", "B2", "B3", "B4", "B5", "B6", "B10", "B11", "B12", "B13", "B14"],
    "area": list("ABCDEF"),
    "ct": "ZH BE VD AG SG GE LU TI VS FR BL SO TG GR BS NE SZ ZG SH JU AR NW GL OW UR AI".split(),  # noqa: SIM905
}
_BRAND_SHARES = np.array([24, 23, 8, 4, 5, 4, 3, 2, 24, 2, 1]) / 100
_BRAND_EFFECTS = np.array([0, 0, 0.04, -0.03, 0.08, 0.02, -0.02, 0.14, 0.02, 0.05, -0.16])
_POWER_SHARES = np.array([17, 18, 22, 21, 7, 4.5, 4.5, 2.5, 1.5, 0.8, 0.6, 0.6]) / 100
_B12 = LEVELS["brand"].index("B12")
_GLM_SWEEPS = 6


@dataclass(frozen=True)
class Population:
    """The market's rating profiles. Each array has one entry for each profile."""

    features: dict[str, Integers]  # categoricals as positions in LEVELS
    true_rate: Floats
    glm: Floats  # a tariff that misses the interactions


def _pick(shares: Floats, draws: Floats) -> Integers:
    """Turns uniform draws into positions that occur with these shares."""
    return np.searchsorted(np.cumsum(shares)[:-1], draws)


def draw_features(profiles: Integers) -> dict[str, Integers]:
    """The features of the numbered profiles. The same number always gives the same features."""
    canton_draw, density_draw, brand_draw, age_draw, car_age_draw, power_draw, gas_draw = (
        uniform(profiles, -2 - stream) for stream in range(7)
    )
    canton_shares = 1 / (np.arange(len(LEVELS["ct"])) + 2.0)
    canton = _pick(canton_shares / canton_shares.sum(), canton_draw)
    density = np.clip(np.exp(6 + 0.7 * np.cos(canton) + 1.75 * ndtri(density_draw)), 1, 27_000)
    brand = _pick(_BRAND_SHARES, brand_draw)
    features = {
        "age": np.interp(age_draw, [0, 0.01, 0.07, 0.4, 0.73, 0.93, 1], [18, 21, 26, 41, 54, 70, 90.99]),
        "ac": np.minimum(np.where(brand == _B12, 3.2, 9.5) * (-np.log(car_age_draw)) ** 0.72, 35),
        "power": 1 + _pick(_POWER_SHARES, power_draw),
        "gas": gas_draw < 0.51,
        "brand": brand,
        "area": np.searchsorted([50, 100, 500, 2_000, 10_000], density),
        "dens": density,
        "ct": canton,
    }
    return {name: values.astype(np.int32) for name, values in features.items()}


def _true_log_rate(features: dict[str, Integers]) -> Floats:
    """The log of each profile's true claim frequency, up to a constant."""
    age, car_age, power = (features[name].astype(float) for name in ("age", "ac", "power"))
    regular, b12 = features["gas"] == 1, features["brand"] == _B12
    urban = (np.log(features["dens"]) - 6) / 1.8
    youth = np.exp(-(age - 18) / 6)
    main_effects = (
        0.75 * youth
        + 0.12 * np.exp(-(((age - 48) / 7) ** 2))
        + 0.008 * np.maximum(age - 68, 0)
        - 0.018 * car_age
        + 0.35 * (car_age == 0)
        + 0.02 * power
        + 0.10 * urban
        + _BRAND_EFFECTS[features["brand"]]
        + 0.12 * np.sin(2.4 * features["ct"])
    )
    interactions = (
        1.25 * (b12 & regular & (car_age == 0))
        - 0.35 * (b12 & (car_age > 0))
        + 0.22 * youth * (np.minimum(power, 8) - 3.5)
        + 0.20 * np.tanh(urban) * np.tanh((50 - age) / 10)
        + 0.17 * np.where(regular, 1, -1) * np.tanh((car_age - 7) / 3)
        + 0.45 * ((age > 60) & (power >= 5))
    )
    return np.minimum(main_effects + interactions, 2.7)


def _fit_glm(features: dict[str, Integers], rate: Floats, share: Floats) -> Floats:
    """The rates of the Poisson GLM with banded main effects that an endless history would give.

    It is fitted by the method of marginal totals. `share` is each profile's share of the market.
    """
    factors = [
        np.searchsorted([21, 26, 31, 41, 51, 61, 71], features["age"], side="right"),
        np.minimum(features["ac"], 1) + (features["ac"] > 4) + (features["ac"] > 10),
        (2 * np.log(features["dens"])).astype(np.intp),
        *(features[name] for name in ("power", "gas", "brand", "area", "ct")),
    ]
    targets = [sum_by(factor, share * rate) for factor in factors]
    expected = share * MEAN_RATE
    for _ in range(_GLM_SWEEPS):
        for factor, target in zip(factors, targets, strict=True):
            expected *= divide(target, sum_by(factor, expected))[factor]
    return np.round(expected / share, 10)  # so that one tariff cell has one price


@cache
def population() -> Population:
    """All profiles, with true rates that average `MEAN_RATE` over the market."""
    features = draw_features(np.arange(PROFILES))
    share = np.diff(np.sqrt(np.arange(PROFILES + 1) / PROFILES))  # the chance that `pick_profiles` gives each
    rate = np.exp(_true_log_rate(features))
    rate *= MEAN_RATE / np.sum(share * rate)
    return Population(features, rate, _fit_glm(features, rate, share))


def pick_profiles(draws: Floats) -> Integers:
    """Turns uniform draws into the numbers of profiles. Some profiles are common and most are rare."""
    return (PROFILES * draws**2).astype(np.intp)
