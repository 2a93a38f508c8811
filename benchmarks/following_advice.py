"""Follows the advice on simulated books with a known truth, and measures what that does to the prices. Resumable.

python -m benchmarks.following_advice scratch/advice [--books N] [--first SEED]

Each book draws a fault, a lookalike and settings at random. A lookalike changes the claims that are seen, and
not what the prices should be. No doubt is accepted.
"""

import argparse
import logging
from dataclasses import dataclass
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
from sparkcal import Review
from sparkcal.api.in_memory import draw_sets, repair_factors, review_in_memory
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.arrays import Floats, uniform
from sparkcal.core.settings import SETS

Random = np.random.Generator
FAULTS = ("none", "level", "niche", "glm", "noise")
LOOKALIKES = ("weather", "late reports", "late segment", "season", "leak", "cancelled", "short covers", "fleets")
_OF_PERIODS = ("late reports", "late segment", "season")
_PERIODS, _MEAN_CLAIM, _CAP = 4, 1_000.0, 3_000.0
MANY_CLAIMS = 5_000


@dataclass
class Book:
    """`truth` is the rate that a policy should pay, and `price` the one that it does."""

    rows: pd.DataFrame
    settings: dict[str, Any]
    fault: str
    lookalike: str


def _policies(random: Random, rows: int, periods: int, is_quarterly: bool) -> pd.DataFrame:
    book = simulate_policies(np.arange(rows // periods), int(random.integers(10**6))).to_pandas()
    book = book.loc[book.index.repeat(periods)].reset_index(drop=True)
    book["n"] = book.index % periods
    labels = [f"{2022 + n // 4}-Q{n % 4 + 1}" if is_quarterly else str(2022 + n) for n in range(periods)]
    frequency = random.choice([1.0, 2.0, 3.0])
    book = book.assign(period=np.array(labels)[book["n"]], truth=frequency * book["true_rate"])
    return book.assign(glm=frequency * book["glm"], seen_as=1.0)


def _price(book: pd.DataFrame, fault: str, random: Random) -> Floats:
    truth = book["truth"].to_numpy()
    if fault == "level":
        return truth * random.uniform(1.05, 1.35) ** random.choice([-1, 1])
    if fault == "niche":
        rule = random.choice(["age <= 30", "age > 65", "gas == 'Diesel' and power >= 5", "ac <= 3 and age <= 50"])
        return truth * np.where(book.eval(rule), random.uniform(1.25, 1.8) ** random.choice([-1, 1]), 1)
    if fault == "noise":
        profile = book.groupby(list(FEATURES)).ngroup().to_numpy()
        return truth * np.exp(random.uniform(0.2, 0.7) * (uniform(profile, int(random.integers(10**6))) - 0.5))
    return book["glm"].to_numpy() if fault == "glm" else truth


def _seen_as(book: pd.DataFrame, lookalike: str, random: Random) -> Floats:
    """What the lookalike multiplies the claims by."""
    period, periods = book["n"].to_numpy(), book["n"].max() + 1
    if lookalike == "weather":
        region = pd.factorize(book["ct"], sort=True)[0]
        return random.gamma(1 / 0.15**2, 0.15**2, (region.max() + 1, periods))[region, period]
    if lookalike == "late reports":
        return np.array([1, 1, 0.85, random.uniform(0.35, 0.7)])[period]
    if lookalike == "late segment":
        is_dense = (book["dens"] > book["dens"].quantile(0.85)).to_numpy(int)
        return np.array([[1, 1, 0.85, 0.6], [1, 1, 0.65, 0.35]])[is_dense, period]
    if lookalike == "season":
        return np.where(book["power"] >= book["power"].quantile(0.9), np.array([0.5, 1, 1.5, 1])[period % 4], 1)
    if lookalike == "short covers":
        riskier = book["expo"].to_numpy() ** -0.5
        return riskier / np.average(riskier, weights=book["expo"] * book["truth"])
    return book["seen_as"].to_numpy()


def _with_leak(book: pd.DataFrame, lookalike: str, random: Random) -> tuple[pd.DataFrame, list[str]]:
    """With the features that know the claims. `at_start` is the value of one when the price is set."""
    if lookalike == "leak":
        opening = opening_bonus_malus(len(book), random)
        closing = closing_bonus_malus(opening, book["count"], 0.5, random)
        return book.assign(leak=closing, at_start=opening), ["leak"]
    if lookalike == "cancelled":
        exposure, counts = covers_ended_by_claims(book["count"], random)
        book = book.assign(expo=exposure, count=counts)
        return book.assign(leak=np.round(365 * exposure), at_start=365.0), ["leak"]
    return book, []


def _as_capped_amounts(book: pd.DataFrame, random: Random) -> pd.DataFrame:
    """Exponential claims, each capped."""
    sizes = np.minimum(random.exponential(_MEAN_CLAIM, book["count"].sum()), _CAP)
    amounts = np.bincount(np.repeat(np.arange(len(book)), book["count"]), sizes, len(book))
    mean = _MEAN_CLAIM * (1 - np.exp(-_CAP / _MEAN_CLAIM))
    return book.assign(claims=amounts, truth=mean * book["truth"], price=mean * book["price"])


def drawn_book(seed: int, rows: int | None = None, claims_seed: int | None = None) -> Book:
    """A book with its fault, lookalike and settings. A `claims_seed` draws other claims for the same book."""
    random = np.random.default_rng([seed, 32])
    fault = str(random.choice(FAULTS))
    lookalike = str(random.choice(LOOKALIKES)) if random.random() < 0.5 else "none"
    # Late reports and seasons can be told from the prices only if the periods are named.
    has_time = lookalike in _OF_PERIODS or (lookalike not in ("fleets", "cancelled") and random.random() < 0.3)
    size = int(random.choice([30_000, 60_000, 100_000]))
    book = _policies(random, rows or size, _PERIODS if has_time else 1, lookalike == "season")
    if lookalike == "fleets":
        book, frailty = with_fleets(book, random)
        book = book.assign(seen_as=frailty).reset_index(drop=True)
    book = book.assign(expo=1.0) if lookalike == "cancelled" else book
    book["price"] = _price(book, fault, random)
    due = book["expo"] * book["truth"] * _seen_as(book, lookalike, random)
    book["count"] = random.poisson(due)
    if claims_seed is not None:
        book["count"] = np.random.default_rng([seed, claims_seed, 33]).poisson(due)
    book, leaks = _with_leak(book, lookalike, random)
    book["claims"] = book["count"]

    settings: dict[str, Any] = {
        "features": [*FEATURES, *leaks],
        "split": None,
        "time": "period" if has_time else None,
    }
    settings |= {
        "acceptable_error": float(random.choice([0.15, 0.3, 0.45])),
        "repair_form": str(random.choice(["rules", "tables", "auto", "auto"])),
    }
    book["split"] = np.array(SETS)[draw_sets(book["id"].to_numpy(), seed)]
    if marks := random.choice(["", "", "split", "seen"]):
        settings[str(marks)] = "split"
    if free := str(random.choice(["", "", "", "", "rebase", "rebase_by", "shocks_by"])):
        settings[free] = {"rebase": True, "rebase_by": ["gas"], "shocks_by": ["ct"]}[free]
    if random.random() < 0.15:
        book = _as_capped_amounts(book, random)
        settings |= {"family": "tweedie", "large_claim_cap": _CAP}
    book["weight"] = 1.0
    if random.random() < 0.15:  # a sample: every policy with a claim, and a quarter of the rest
        has_claim = book.groupby("id")["count"].transform("sum") > 0
        book["weight"] = np.where(has_claim, 1.0, 4.0)
        book = book[has_claim | (uniform(book["id"].to_numpy(), seed + 77) < 0.25)].reset_index(drop=True)
        settings["weight"] = "weight"
    return Book(book, settings, fault, lookalike)


def advised_prices(review: Review, rows: pd.DataFrame) -> Floats:
    """What a user who does as told would charge."""
    model, price = review.result["models"][0], rows["price"].to_numpy()
    if model["repair_recommended"]:
        rows = rows.assign(leak=rows["at_start"]) if "leak" in rows else rows
        return price * repair_factors(review, rows)
    return price * model["rebase_factor"] if model["rebase_recommended"] else price


def _with_free_levels(book: Book, price: Floats) -> Floats:
    """Scaled to the truth wherever the review leaves the level free."""
    rows = book.rows
    if not (book.settings.get("rebase") or book.settings.get("rebase_by")):
        return price
    years = rows["expo"] * rows["weight"]
    sums = pd.DataFrame({"truth": years * rows["truth"], "price": years * price})
    sums = sums.groupby(rows["gas"] if book.settings.get("rebase_by") else np.zeros(len(rows))).transform("sum")
    return price * (sums["truth"] / sums["price"]).to_numpy()


def mispriced_share(book: Book, price: Floats) -> float:
    """Of the true expected claims, so that prices before and after are on one scale."""
    years, truth = book.rows["expo"] * book.rows["weight"], book.rows["truth"]
    return float(years @ np.abs(truth - _with_free_levels(book, price)) / (years @ truth))


def worst_true_error(book: Book, share: float = 0.05) -> float:
    """Among groups of one or two conditions. Its bands are its own, and not those of the review."""
    rows, price = book.rows, _with_free_levels(book, book.rows["price"].to_numpy())
    years = (rows["expo"] * rows["weight"]).to_numpy()
    conditions = [np.ones(len(rows), bool)]
    for values in (rows[name] for name in (*FEATURES, "price")):
        if values.dtype == object:
            conditions += [(values == level).to_numpy() for level in values.unique()]
        else:
            cuts = np.unique(np.quantile(values, np.arange(1, 10) / 10))
            conditions += [
                side for cut in cuts for side in ((values <= cut).to_numpy(), (values > cut).to_numpy())
            ]
    members = np.array(conditions, np.float32)
    expected, true = (
        (members * sums.astype(np.float32)) @ members.T
        for sums in (years * price, years * rows["truth"].to_numpy())
    )
    is_large = expected >= share * expected[0, 0]
    return float(np.abs(true[is_large] / expected[is_large] - 1).max())


def outcome(seed: int, rows: int | None = None, **further: Any) -> dict[str, Any]:
    book = drawn_book(seed, rows)
    columns = {"response": "claims", "exposure": "expo", "policy_id": "id", "predictions": ["price"]}
    review = review_in_memory(book.rows, **columns, **book.settings, seed=seed, **further)
    model = review.result["models"][0]
    is_judged = book.rows["split"].isin(model["judged_sets"].split(", "))
    return {
        "fault": book.fault,
        "lookalike": book.lookalike,
        "settings": [name for name, value in book.settings.items() if value],
        "claims": int(book.rows["count"][is_judged].sum()),
        **{name: model[name] for name in ("action", "advice", "doubts", "signed_off")},
        "before": mispriced_share(book, book.rows["price"].to_numpy()),
        "after": mispriced_share(book, advised_prices(review, book.rows)),
        "is_false_signature": bool(model["signed_off"])
        and worst_true_error(book) > book.settings["acceptable_error"],
    }


def figures(books: pd.DataFrame) -> dict[str, tuple[float, int]]:
    """Each share, with the number of books that it is of."""
    signed = books[books["action"] == "sign"]
    far_off = books[(books["before"] > 0.1) & (books["claims"] >= MANY_CLAIMS)]
    plain = books[books["lookalike"] == "none"]
    repaired, right = books[books["action"] == "file_repair"], books[books["fault"] == "none"]
    return {
        "the mispriced share rises by over a point": (
            (books["after"] > books["before"] + 0.01).mean(),
            len(books),
        ),
        "a signature is false": (signed["is_false_signature"].mean(), len(signed)),
        "an unsigned keep, where over 10% is mispriced": ((far_off["action"] == "keep").mean(), len(far_off)),
        "a recommended repair raises the mispriced share": (
            (repaired["after"] > repaired["before"]).mean(),
            len(repaired),
        ),
        "a right model gets a recommended repair": ((right["action"] == "file_repair").mean(), len(right)),
        "the mispricing that the advice removes": (1 - books["after"].sum() / books["before"].sum(), len(books)),
        "the same, in books with no lookalike": (1 - plain["after"].sum() / plain["before"].sum(), len(plain)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--books", type=int, default=500)
    parser.add_argument(
        "--first", type=int, default=1_000, help="the first seed; those below 1,000 served to tune"
    )
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    logging.getLogger("sparkcal").setLevel(logging.WARNING)
    seeds = range(options.first, options.first + options.books)
    books = pd.DataFrame(run_histories(outcome, seeds, options.folder, options.workers))
    rows = {name: {"share": f"{share:.1%}", "of books": count} for name, (share, count) in figures(books).items()}
    print(markdown(pd.DataFrame(rows).T, "following the advice"))
    print(markdown(pd.crosstab(books["fault"], books["action"]), "fault"))


if __name__ == "__main__":
    main()
