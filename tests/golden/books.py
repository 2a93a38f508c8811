"""The simulated books of the golden reviews. Prices are rounded, so that every machine reviews the same rows."""

import numpy as np
import pandas as pd


def motor(rows=12_000, seed=0, periods=1):
    """Policies whose right price is `true`. Each other price has one kind of fault."""
    random, size = np.random.default_rng(seed), rows // periods
    policies = {
        "id": np.arange(size),
        "age": random.integers(18, 80, size),
        "power": random.integers(1, 9, size),
        "region": random.choice(list("ABCDEF"), size),
        "sex": random.choice(["F", "M"], size),
        "expo": random.choice([0.25, 0.5, 1.0], size, p=[0.1, 0.2, 0.7]),
        "split": random.choice(["learning", "boosting", "test"], size, p=[0.4, 0.3, 0.3]),
    }
    book = pd.DataFrame(policies).loc[np.repeat(np.arange(size), periods)].reset_index(drop=True)
    book["year"] = (2020 + book.index % periods).astype(str)
    true = 0.12 * (2.6 - book["age"] / 50) * (1 + book["power"] / 8)
    prices = {
        "true": true,
        "cheap": true * 0.8,
        "niche": true * np.where((book["age"] < 40) & (book["power"] > 3), 0.45, 1.15),
        "wide": true**2.2 / 0.3**1.2,
        "today": 400 + 25 * book["power"],
    }
    book = book.assign(**{name: price.round(5) for name, price in prices.items()})
    return with_claims(book, seed=seed)


def with_claims(book, factor=1.0, seed=0):
    return book.assign(claims=np.random.default_rng(seed + 1).poisson(book["expo"] * book["true"] * factor))


def amounts(book):
    """The book with the cost of its claims, at 1,000 each on average, and its prices in money."""
    cost = np.random.default_rng(2).gamma(2 * book["claims"], 500).round(2)
    return book.assign(cost=cost, size=1_000.0, dear=1_250.0, premium=1_000 * book["niche"])


def claims_of(book):
    """One row for each claim."""
    ids = np.repeat(book["id"], book["claims"]).to_numpy()
    return pd.DataFrame({"id": ids, "paid": np.random.default_rng(3).gamma(2, 500, len(ids)).round(2)})


def raw(rows=6_000):
    """Policies with cover dates, and their claims in two transactions each. Some are late, or have no policy."""
    book, random, day = motor(rows).assign(expo=1.0), np.random.default_rng(4), pd.Timedelta(days=1)
    book = with_claims(book).assign(start=pd.Timestamp("2024-01-01") + random.integers(0, 365, rows) * day)
    claims = claims_of(book).rename_axis("claim").reset_index()
    claims["loss"] = book["start"].to_numpy()[claims["id"]] + random.integers(0, 365, len(claims)) * day
    claims["reported"] = claims["loss"] + random.exponential(40, len(claims)).astype(int) * day
    claims.loc[claims["claim"] % 60 == 0, "id"] += rows
    return book.assign(end=book["start"] + 364 * day).drop(columns=["claims", "expo"]), pd.concat([claims] * 2)
