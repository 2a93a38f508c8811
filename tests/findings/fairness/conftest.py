import numpy as np
import pytest

from benchmarks.fairness import policies
from sparkcal.api.in_memory import draw_sets
from sparkcal.core.settings import SETS
from tests.support import review_in_memory

HOSTILE = "=1+1<script>alert(1)</script> and a label that is far too long for any axis"
SETTINGS = {
    "response": "claims",
    "exposure": "expo",
    "weight": "weight",
    "policy_id": "id",
    "predictions": ["flat", "price"],
    "features": ["age", "power", "sex"],
    "current_premium": "today",
    "protected": ["sex"],
    "repair_form": "tables",
    "about": {"Model": HOSTILE},
}


@pytest.fixture(scope="session")
def book():
    """Two weighted rows a policy. The model `flat` misses the young, and young women claim less than young men."""
    random = np.random.default_rng(0)
    book = policies(30_000, random).loc[np.repeat(np.arange(30_000), 2)].reset_index(drop=True)
    book["price"] *= 4
    book["weight"] = 1.0 + book["id"] % 3
    book["flat"] = 0.3 * np.exp(0.08 * book["power"].clip(1, 5))
    book["today"] = 500 * np.exp(0.02 * book["power"])
    young = np.where(book["age"] < 30, np.where(book["sex"] == "F", 0.6, 1.25), 1)
    book["claims"] = random.poisson(book["expo"] * book["price"] * young)
    book["sex"] = book["sex"].mask(book["id"] % 50 == 0, None).mask(book["id"] % 50 == 1, HOSTILE)
    return book.assign(split=np.array(SETS)[draw_sets(book["id"].to_numpy(), 0)])


@pytest.fixture(scope="session")
def judged(book):
    return book[book["split"] != "learning"]


@pytest.fixture(scope="session")
def review(book):
    return review_in_memory(book, **SETTINGS)
