"""How often the table `fairness` calls a gap real, finds one, and holds the truth, on simulated books.

python -m benchmarks.fairness [--runs 300]
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.resumable import run_histories
from sparkcal import Review
from sparkcal.api.in_memory import review_in_memory

COLUMNS = {"response": "claims", "exposure": "expo", "predictions": ["price"], "policy_id": "id"}
SETTINGS = {**COLUMNS, "benchmark": "price", "features": ["age", "power"]}
ORIGIN_SHARES = np.array([600, 150, 100, 50, 40, 30, 20, 7, 2, 1]) / 1_000


def policies(size: int, random: np.random.Generator) -> pd.DataFrame:
    """A right price, of about 0.1 a year. Men drive stronger cars, so they pay more."""
    is_man, age = random.random(size) < 0.6, random.integers(18, 80, size)
    power = np.minimum(random.poisson(3 + is_man), 9)
    origin = np.array([f"o{number}" for number in range(len(ORIGIN_SHARES))], object)
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "expo": np.minimum(random.uniform(0.2, 1.5, size), 1),
            "age": age,
            "power": power,
            "sex": np.where(is_man, "M", "F"),
            "origin": random.choice(origin, size, p=ORIGIN_SHARES),
            "price": 0.065 * np.exp(0.8 * np.exp(-(age - 18) / 10) + 0.08 * power),
        }
    )


def with_claims(book: pd.DataFrame, random: np.random.Generator, factor: Any = 1.0) -> pd.DataFrame:
    return book.assign(claims=random.poisson(book["expo"] * book["price"] * factor))


def fair_counts(random: np.random.Generator) -> Review:
    return review_in_memory(with_claims(policies(60_000, random), random), **SETTINGS, protected=["sex", "origin"])


def fair_with_four_years(random: np.random.Generator) -> Review:
    """Each policy has a hidden risk of its own, which its rows share."""
    book = policies(15_000, random).loc[np.repeat(np.arange(15_000), 4)]
    book = with_claims(book, random, np.repeat(random.gamma(0.5, 2, 15_000), 4))
    return review_in_memory(book, **SETTINGS, protected=["sex", "origin"])


def fair_amounts(random: np.random.Generator) -> Review:
    book = with_claims(policies(60_000, random), random)
    sizes = random.lognormal(-(1.5**2) / 2, 1.5, book["claims"].sum())
    book["claims"] = np.bincount(np.repeat(book["id"], book["claims"]), sizes, len(book)) * 1_000
    book["price"] *= 1_000
    return review_in_memory(book, **SETTINGS, family="tweedie", protected=["sex", "origin"])


def women_claim_less(random: np.random.Generator) -> Review:
    """They claim 10% less than men at the same price, and have about 3,000 claims."""
    book = policies(110_000, random)
    book = with_claims(book, random, np.where(book["sex"] == "F", 0.9, 1))
    return review_in_memory(book, **SETTINGS, protected=["sex"])


def young_women_claim_less(random: np.random.Generator) -> Review:
    """Under 30, women claim 21% less than the price and men 12% more."""
    book = policies(200_000, random)
    factor = np.where(book["age"] < 30, np.where(book["sex"] == "F", 0.79, 1.12), 1)
    return review_in_memory(with_claims(book, random, factor), **SETTINGS, protected=["sex"])


def calls(review_of: Callable[[np.random.Generator], Review], seed: int) -> dict[str, bool]:
    review = review_of(np.random.default_rng(seed))
    gap = bool(review.table("fairness")["gap_is_real"].any())
    segment = any(row.get("attribute") for row in review.result["segments"])
    refits = review.models["advice"][0] == "repair"
    return {"a gap": gap, "a segment": segment, "either": gap or segment, "advised to repair": bool(refits)}


def book_with_probabilities(
    world: str, random: np.random.Generator, size: int = 300_000
) -> tuple[pd.DataFrame, float]:
    """With the members' true actual/expected. Each place has its own share of members."""
    book = policies(size, random)
    share = random.beta(0.5, 1.5, 500)[random.integers(0, 500, size)]
    is_member = random.random(size) < share
    factor = {"fair": np.ones(size), "person": 1 - 0.15 * is_member, "place": 1 - 0.3 * share}[world]
    expected = (book["expo"] * book["price"]).to_numpy()
    truth = np.average(factor, weights=expected * is_member) / np.average(factor, weights=expected)
    return with_claims(book, random, factor).assign(member=share, other=1 - share), float(truth)


def holds(world: str, seed: int) -> dict[str, bool]:
    book, truth = book_with_probabilities(world, np.random.default_rng(seed))
    settings = SETTINGS | {"scope": "tests", "protected": {"origin": ["member", "other"]}}
    row = review_in_memory(book, **settings).table("fairness").iloc[0]
    inside = row["actual_to_expected_lower"] <= truth <= row["actual_to_expected_upper"]
    return {"a gap": bool(row["gap_is_real"]), "the range holds the truth": bool(inside)}


CASES: dict[str, Callable[[int], dict[str, bool]]] = {
    **{
        case.__name__: partial(calls, case)
        for case in (fair_counts, fair_with_four_years, fair_amounts, women_claim_less, young_women_claim_less)
    },
    **{f"probabilities_{world}": partial(holds, world) for world in ("fair", "person", "place")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("scratch/fairness"))
    options = parser.parse_args()
    logging.basicConfig(level=logging.WARNING)
    for name in options.cases:
        shares = pd.DataFrame(
            run_histories(CASES[name], range(options.runs), options.folder / name, options.workers)
        ).mean()
        print(f"{name}:", ", ".join(f"{outcome} {share:.1%}" for outcome, share in shares.items()), flush=True)


if __name__ == "__main__":
    main()
