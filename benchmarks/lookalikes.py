"""Simulated books on which a right model looks wrong, and the share of reviews that blame it. Resumable.

python -m benchmarks.lookalikes scratch/lookalikes [--only TEXT ...] [--runs N]
"""

import argparse
import logging
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.lookalike_draws import (
    closing_bonus_malus,
    covers_ended_by_claims,
    opening_bonus_malus,
    with_fleets,
)
from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories
from sparkcal.api.in_memory import review_in_memory
from sparkcal.api.simulation.policies import FEATURES, simulate_policies

Book = tuple[pd.DataFrame, dict[str, Any]]  # with a `price`, and the settings that differ
Random = np.random.Generator
_PLAIN = {
    "response": "claims",
    "exposure": "expo",
    "policy_id": "id",
    "features": FEATURES,
    "predictions": ["price"],
}


def _policies(random: Random, rows: int, periods: int = 1, per_year: int = 1) -> pd.DataFrame:
    book = simulate_policies(np.arange(rows // periods), int(random.integers(10**6))).to_pandas()
    book = book.loc[book.index.repeat(periods)].reset_index(drop=True)
    book["n"], book["price"] = book.index % periods, book["true_rate"]
    labels = [f"{2020 + n // 4}-Q{n % 4 + 1}" if per_year > 1 else str(2020 + n) for n in range(periods)]
    return book.assign(period=np.array(labels)[book["n"]], expo=1 / per_year if periods > 1 else book["expo"])


def _with_claims(book: pd.DataFrame, random: Random, factor: Any = 1.0) -> pd.DataFrame:
    return book.assign(claims=random.poisson(book["expo"] * book["true_rate"] * factor))


def weather(
    random: Random, rows: int = 100_000, years: int = 1, low: float = 0.0, hail: bool = False, **settings: Any
) -> Book:
    """Each canton's year is off by 15% at random or, with `hail`, one in twenty is doubled."""
    book = _policies(random, rows, years)
    region, shape = pd.factorize(book["ct"], sort=True)[0], (book["ct"].nunique(), years)
    shocks = (1 + (random.random(shape) < 0.05)) / 1.05 if hail else random.gamma(1 / 0.15**2, 0.15**2, shape)
    book["price"] *= np.where(random.permutation(shape[0])[region] < shape[0] / 5, 1 - low, 1)
    return _with_claims(book, random, shocks[region, book["n"]]), settings | (
        {"time": "period"} if years > 1 else {}
    )


def late_segment(random: Random, rows: int = 200_000) -> Book:
    """Of the last two quarters 85% and 60% are reported, and in the densest places 65% and 35%."""
    book = _policies(random, rows, 8, 4).eval("true_rate = 4 * true_rate").eval("price = true_rate")
    shares = np.array([[1] * 6 + [0.85, 0.6], [1] * 6 + [0.65, 0.35]])
    is_dense = (book["dens"] > book["dens"].quantile(0.85)).astype(int)
    return _with_claims(book, random, shares[is_dense, book["n"]]), {"time": "period"}


def season(random: Random, rows: int = 200_000, quarters: int = 8) -> Book:
    """The strongest tenth of the cars run at 0.5, 1, 1.5 and 1 times their rate."""
    book = _policies(random, rows, quarters, 4).eval("true_rate = 4 * true_rate").eval("price = true_rate")
    has_season = book["power"] >= book["power"].quantile(0.9)
    return _with_claims(book, random, np.where(has_season, np.array([0.5, 1, 1.5, 1])[book["n"] % 4], 1)), {
        "time": "period"
    }


def bonus_malus(random: Random, rows: int = 100_000, moving: float = 0.5) -> Book:
    """The feature is taken at the year's end."""
    book = _policies(random, rows)
    opening = opening_bonus_malus(rows, random)
    book["price"] = book["true_rate"] = book["true_rate"] * opening / opening.mean()
    book = _with_claims(book, random)
    book["bonus"] = closing_bonus_malus(opening, book["claims"], moving, random)
    return book, {"features": [*FEATURES, "bonus"]}


def cancelled(random: Random, rows: int = 100_000) -> Book:
    """Yearly covers. A fifth of first claims end them, and their length is a feature."""
    book = _with_claims(_policies(random, rows).assign(expo=1.0), random)
    exposure, claims = covers_ended_by_claims(book["claims"], random)
    book = book.assign(expo=exposure, claims=claims, days=np.round(365 * exposure))
    return book, {"features": [*FEATURES, "days"]}


def short_policies(random: Random, rows: int = 100_000) -> Book:
    """The rate goes as the exposure to the power -1/2, and new cars have shorter covers."""
    book = _policies(random, rows)
    book["expo"] = np.maximum(np.round(book["expo"] * np.where(book["ac"] <= 2, 0.4, 1), 2), 0.01)
    return _with_claims(book, random, book["expo"] ** -0.5), {"rebase": True}


def fleets(random: Random, rows: int = 100_000) -> Book:
    book, frailty = with_fleets(_policies(random, rows), random)
    return _with_claims(book, random, frailty), {}


def plain(random: Random, rows: int = 100_000) -> Book:
    """Three wrong models and the truth, which should not be doubted."""
    book = _policies(random, rows)
    book["flat"] = np.average(book["price"], weights=book["expo"])
    book["niche"] = book["price"] * np.where(book.eval("age <= 28 and power >= 5"), 0.7, 1)
    return book, {"predictions": ["glm", "flat", "niche", "true_rate"]}


_FOUR_YEARS = partial(weather, rows=200_000, years=4)
BOOKS: dict[str, Callable[[Random], Book]] = {
    "weather": weather,
    "weather, four years": _FOUR_YEARS,
    "a late segment": late_segment,
    "a season": season,
    "a bonus-malus moved by half of the claims": bonus_malus,
    "a bonus-malus moved by a fifth": partial(bonus_malus, moving=0.2),
    "covers that end at a claim": cancelled,
    "short policies": short_policies,
    "fleets": fleets,
    "weather, with shocks_by": partial(weather, shocks_by=["ct"]),
    "weather, four years, with shocks_by": partial(_FOUR_YEARS, shocks_by=["ct"]),
    "the same, a fifth of the regions 30% too low": partial(_FOUR_YEARS, shocks_by=["ct"], low=0.3),
    "no lookalike": plain,
}


def outcome(make: Callable[[Random], Book], seed: int, **further: Any) -> list[dict[str, Any]]:
    book, settings = make(np.random.default_rng([seed, 23]))
    result = review_in_memory(book, seed=seed, **{**_PLAIN, "scope": "tests", **settings, **further}).result
    return [
        {
            "model": model["model"],
            "rejected": model["rejected"],
            "doubted": bool(model["doubts"]),
            "provisional alarm": bool(model["provisional_alarm"]),
            "standing alarm": bool(model["alarm_period"]),
            "blamed": bool((model["rejected"] and not model["doubts"]) or model["alarm_period"]),
            "warned": bool(result["warnings"]),
            "doubts": model["doubts"],
        }
        for model in result["models"]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="the books whose name holds one of these texts")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    options, rows = parser.parse_args(), {}
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    for name in (name for name in BOOKS if any(text in name for text in options.only)):
        folder = options.folder / re.sub(r"\W+", "-", name)
        found = run_histories(partial(outcome, BOOKS[name]), range(options.runs), folder, options.workers)
        for model, runs in pd.DataFrame([record for run in found for record in run]).groupby("model", sort=False):
            shares = runs.drop(columns=["model", "doubts"]).mean().map("{:.0%}".format)
            codes = ", ".join(runs["doubts"].explode().value_counts().index)
            rows[name if model == "price" else f"{name}: {model}"] = {**shares, "doubts": codes}
    print(markdown(pd.DataFrame(rows).T, "book"))


if __name__ == "__main__":
    main()
