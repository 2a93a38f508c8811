"""Rating tables: their gain and stability on the French GLM, chance tables, and a fault in postcodes.

python -m benchmarks.repairs scratch/repairs --french scratch/real/french/policies.parquet
"""

import argparse
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import books
from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories
from jobs import french_glm
from sparkcal import Review
from sparkcal.api.in_memory import draw_sets, repair_factors, review_in_memory
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.settings import SETS

_FRENCH = {"response": "ClaimNb", "exposure": "Exposure", "policy_id": "IDpol", "features": french_glm.FEATURES}
_SIMULATED = {"response": "claims", "exposure": "expo", "policy_id": "id", "predictions": ["true_rate"]}
_FORMS: dict[str, dict[str, Any]] = {
    "rules": {"repair_form": "rules"},
    "tables": {},
    "auto": {"repair_form": "auto"},
    "rising in BonusMalus": {"rising": ["BonusMalus"]},
    "within 25%": {"max_price_change": 0.25},
}


def _reviewed(book: pd.DataFrame, **settings: Any) -> Review:
    return review_in_memory(book, **{"repair_form": "tables", "rounds": 10, **settings})


def french(book: pd.DataFrame) -> pd.DataFrame:
    """The first split is the GLM's own. In the others, it has seen some test rows."""
    splits = [book, *(book.assign(split=np.array(SETS)[draw_sets(np.arange(len(book)), n)]) for n in (1, 2))]
    found = {}
    for name, settings in _FORMS.items():
        reviews = [_reviewed(split_book, **_FRENCH, predictions=["glm"], **settings) for split_book in splits]
        pairs = combinations([repair_factors(review, book) for review in reviews], 2)
        apart = max(np.mean(np.maximum(one / other, other / one) > 1.25) for one, other in pairs)
        shares = (f"{review.models['repair_share_of_boosted'][0]:.2f}" for review in reviews)
        found[name] = {"share of boosting's gain": ", ".join(shares), "differ by over 25%": f"{apart:.1%}"}
    return pd.DataFrame(found).T


def has_a_table(seed: int) -> bool:
    book = simulate_policies(np.arange(100_000), seed).to_pandas()
    return bool(_reviewed(book, **_SIMULATED, features=FEATURES, benchmark="true_rate", seed=seed).repair().tables)


def mended_postcodes() -> float:
    """The share of the fault's deviance."""
    book = (
        books.with_faulty_postcodes(np.arange(books.TEN_MILLION))
        .select([*_SIMULATED["predictions"], "id", "claims", "expo", "age", "postcode"])
        .to_pandas()
    )
    truth, weight = np.where(book["postcode"] < books.FAULTY_POSTCODES, 1.4, 1), book["expo"] * book["true_rate"]
    book["postcode"] = np.arange(books.POSTCODES).astype(str).astype(object)[book["postcode"]]
    factors = repair_factors(_reviewed(book, **_SIMULATED, features=["age", "postcode"]), book)
    left, whole = (
        weight @ (truth * np.log(truth / estimate) - truth + estimate)
        for estimate in (factors, np.average(truth, weights=weight))
    )
    return float(1 - left / whole)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--french", type=Path, help="the scored policies that jobs/french_glm.py writes")
    options = parser.parse_args()
    print(
        f"A right model gets a table in {np.mean(run_histories(has_a_table, range(100), options.folder, 2)):.0%}."
    )
    print(f"Of the postcodes' fault, {mended_postcodes():.0%} is mended.", flush=True)
    if options.french:
        print(markdown(french(pd.read_parquet(options.french)), "repair"))


if __name__ == "__main__":
    main()
