"""How often a right model is told to change its prices, when its claims are kept as insurers keep them.

python -m benchmarks.claims_as_kept scratch/claims [--runs 100] [--books ordinary,monthly_rates]
"""

import argparse
import logging
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.claims_books import BOOKS
from benchmarks.claims_in_memory import review_of
from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories

_CHANGES = ("rebase", "repair")
_FIRST_SEED = 1_000  # the checks were built on lower ones


def outcomes(name: str, seed: int) -> dict[str, bool]:
    book = BOOKS[name](np.random.default_rng(seed))
    as_held = review_of(book, seed=seed)
    right, low = (review_of(book, remedied=True, seed=seed) if book.remedy else as_held).result["models"]
    first = as_held.result["models"][0]
    raised = {row["doubt"] for row in as_held.result["doubts"] if row["model"] == first["model"]}
    return {
        "told to change": first["advice"] in _CHANGES,
        "doubted": book.doubt in raised if book.doubt else bool(as_held.result["doubts"]),
        "with the remedy: told to change": right["advice"] in _CHANGES,
        "its interval holds 1": right["actual_to_expected_lower"] <= 1 <= right["actual_to_expected_upper"],
        "15% too low is found": low["advice"] in _CHANGES and low["level_is_off"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--books", default=",".join(BOOKS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO)
    seeds, rates = range(_FIRST_SEED, _FIRST_SEED + options.runs), {}
    for name in options.books.split(","):
        runs = run_histories(partial(outcomes, name), seeds, options.folder / name, options.workers)
        rates[name.replace("_", " ")] = pd.DataFrame(runs).mean().map("{:.0%}".format)
    print(markdown(pd.DataFrame(rates).T, "book"))


if __name__ == "__main__":
    main()
