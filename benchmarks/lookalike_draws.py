"""Simulated lookalikes that several studies plant in their books."""

import numpy as np
import pandas as pd

from sparkcal.core.arrays import Floats

Random = np.random.Generator


def with_fleets(book: pd.DataFrame, random: Random) -> tuple[pd.DataFrame, Floats]:
    """The book and each row's frailty. In a tenth of the rows, 5 to 200 like rows share one of variance 0.5."""
    rows = len(book)
    sizes = random.integers(5, 201, rows // 1_025)
    fleet = np.repeat(np.arange(len(sizes)), sizes)
    book = book.take([*fleet, *range(len(fleet), rows)]).assign(id=np.arange(rows), expo=book["expo"].to_numpy())
    frailty = np.append(random.gamma(2, 0.5, len(sizes))[fleet], np.ones(rows - len(fleet)))
    return book, frailty


def opening_bonus_malus(rows: int, random: Random) -> Floats:
    return np.where(random.random(rows) < 0.55, 50, np.round(50 + random.exponential(20, rows)))


def closing_bonus_malus(opening: Floats, claims: pd.Series, moving_share: float, random: Random) -> Floats:
    """The level at the year's end, when `moving_share` of the claims raise it."""
    counted = random.binomial(claims, moving_share)
    closing: Floats = np.maximum(np.floor(opening * np.where(counted > 0, 1.25**counted, 0.95)), 50)
    return closing


def covers_ended_by_claims(claims: pd.Series, random: Random) -> tuple[Floats, Floats]:
    """The exposure and the claims of yearly covers, when a fifth of first claims end them."""
    ends = (claims > 0) & (random.random(len(claims)) < 0.2)
    exposure = np.where(ends, np.maximum(random.beta(1, np.maximum(claims, 1)), 0.003), 1)
    return exposure, np.where(ends, 1, claims)
