"""How often the cause of a rejection is named, and what `repair_form="auto"` removes, on simulated books.

python -m benchmarks.causes scratch/causes [--runs N]

A network takes a minute to fit, so each fit serves several runs. Each of those draws the unseen claims afresh.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
from sklearn.linear_model import PoissonRegressor

from benchmarks.markdown import markdown
from benchmarks.paper_study import models
from benchmarks.paper_study.policies import CATEGORIES
from benchmarks.resumable import run_histories
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets, repair_factors, table_and_sets, working_rows
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.benchmark.model import feature_codes
from sparkcal.core.arrays import Flags, Floats, uniform
from sparkcal.core.families import Family
from sparkcal.core.settings import SETS, Settings

POLICIES, FITS = 200_000, 10
CLEARLY_OVERFITTED = 0.5  # the true `detail_kept` is at most this


def overfitted_trees(book: pd.DataFrame, learning: Flags, leaves: int, rounds: int) -> Floats:
    design = book[list(FEATURES)].astype(dict.fromkeys(CATEGORIES, "category"))
    parameters = {"objective": "poisson", "num_leaves": leaves, "verbosity": -1, "deterministic": True}
    rate = book["claims"] / book["expo"]
    data = lightgbm.Dataset(design[learning], rate[learning], weight=book["expo"][learning])
    return np.asarray(lightgbm.train(parameters | {"force_col_wise": True}, data, rounds).predict(design))


def fitted_book(fit: int, folder: Path) -> pd.DataFrame:
    """With the prices of each model, fitted on the learning rows."""
    path = folder / f"book-{fit}.parquet"
    if not path.exists():
        book = simulate_policies(np.arange(POLICIES), 33_000 + fit).to_pandas()
        book["split"] = np.array(SETS)[draw_sets(book["id"].to_numpy(), fit)]
        learning = (book["split"] == "learning").to_numpy()
        book["trees"] = overfitted_trees(book, learning, *[(16, 200), (31, 200), (31, 500), (63, 300)][fit % 4])
        book["network"] = models.network(book, learning, stop_early=False)
        book["glm"] = models.glm(book, learning)
        folder.mkdir(parents=True, exist_ok=True)
        book.to_parquet(path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return pd.read_parquet(path)


def book_of_several_years(seed: int, policies: int = 15_000) -> pd.DataFrame:
    """Four rows a policy, which share a frailty of variance 1. The price `noisy` is the truth times noise."""
    random = np.random.default_rng([seed, 33])
    book = simulate_policies(np.arange(policies), 34_000 + seed).to_pandas()
    book[["true_rate", "glm"]] *= 2
    book["frailty"] = random.exponential(size=policies)
    book["noisy"] = book["true_rate"] * np.exp(0.8 * (uniform(book["id"].to_numpy(), seed) - 0.5))
    book = book.loc[book.index.repeat(4)].reset_index(drop=True)
    book["split"] = np.array(SETS)[draw_sets(book["id"].to_numpy(), seed)]
    return book.assign(claims=random.poisson(book["expo"] * book["true_rate"] * book["frailty"]))


def _true_coefficients(rows: pd.DataFrame, price: str, terms: list[Floats]) -> Floats:
    """Of a Poisson regression of the true expected claims, with the price as offset."""
    regression = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9)
    regression.fit(np.column_stack(terms), rows["true_rate"] / rows[price], rows["expo"] * rows[price])
    return np.asarray(regression.coef_)


def _kl_distance(rows: pd.DataFrame, price: Floats) -> float:
    return float(rows["expo"] @ Family.named("poisson").deviance(rows["true_rate"].to_numpy(), price))


def _holds(row: dict[str, Any], name: str, truth: float) -> bool:
    return bool(row[f"{name}_lower"] <= truth <= row[f"{name}_upper"])


def judged_against_the_truth(book: pd.DataFrame, predictions: list[str], seed: int) -> list[dict[str, Any]]:
    """One review of all the models. The truth is taken on the rows that they have not seen."""
    columns = {"response": "claims", "exposure": "expo", "policy_id": "id", "split": "split"}
    chosen = {"features": FEATURES, "predictions": predictions, "repair_form": "auto", "seed": seed}
    settings = Settings.build(columns | chosen)
    analysis = analyse_in_memory(*table_and_sets(book, seed), settings)
    review, unseen = finish(analysis), book[book["split"] != "learning"]
    codes = feature_codes(analysis.scan.plan.binnings, working_rows(*table_and_sets(unseen, seed), settings))
    comparisons = {row["model"]: row for row in review.result["comparisons"]}
    outcomes = []
    for plan, model in zip(analysis.scan.plan.models, review.result["models"], strict=True):
        assert plan.probes
        name, first = model["model"], predictions[0]
        price = unseen[name].to_numpy()
        advised = price * repair_factors(review, unseen, name) if model["repair_recommended"] else price
        outcome = {field: model[field] for field in ("model", "causes", "repair_recommended", "price_explained")}
        if model["detail_kept"] is not None:
            detail_kept = 1 + _true_coefficients(unseen, name, [*plan.probes.fixed.price_parts(price, codes)])[1]
            outcome["true_detail_kept"] = detail_kept
            outcome["detail_limits_hold"] = _holds(model, "detail_kept", detail_kept)
        if name != "true_rate":
            outcome["kl_removed"] = 1 - _kl_distance(unseen, advised) / _kl_distance(unseen, price)
        if name != first:
            [weight] = _true_coefficients(unseen, first, [np.log(price / unseen[first].to_numpy())])
            outcome["weight_limits_hold"] = _holds(comparisons[name], "best_weight", weight)
        outcomes.append(outcome)
    return outcomes


def run(seed: int, folder: Path) -> list[dict[str, Any]]:
    book = fitted_book(seed % FITS, folder)
    fresh = np.random.default_rng([seed, 3]).poisson(book["expo"] * book["true_rate"])
    book["claims"] = np.where(book["split"] == "learning", book["claims"], fresh)
    outcomes = judged_against_the_truth(book, ["glm", "trees", "network", "true_rate"], seed)
    for outcome in judged_against_the_truth(book_of_several_years(seed), ["glm", "noisy", "true_rate"], seed):
        outcomes.append(outcome | {"model": f"{outcome['model']}, four rows a policy"})
    return outcomes


def _count_fitted(fit: int, folder: Path) -> int:
    return len(fitted_book(fit, folder))


def figures(runs: pd.DataFrame) -> dict[str, str]:
    """Of one model."""
    shares = {
        "called overfitted": runs["causes"].map(lambda causes: "overfitted" in causes),
        "repair recommended": runs["repair_recommended"],
        "KL distance removed": runs["kl_removed"],
        "limits of detail_kept hold": runs["detail_limits_hold"],
        "limits of best_weight hold": runs["weight_limits_hold"],
    }
    kept = runs["true_detail_kept"].dropna()
    found = {"runs": str(len(runs)), "true detail_kept": f"{kept.mean():.2f}" if len(kept) else ""}
    for name, values in shares.items():
        found[name] = f"{values.astype(float).mean():.0%}" if values.notna().any() else ""
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    folder, workers = options.folder, options.workers
    run_histories(partial(_count_fitted, folder=folder), range(FITS), folder / "fits", workers)
    found = run_histories(partial(run, folder=folder), range(options.runs), folder / "runs", workers)
    runs = pd.DataFrame([outcome for outcomes in found for outcome in outcomes])
    by_model = {name: figures(rows) for name, rows in runs.groupby("model", sort=False)}
    clear = runs[runs["model"].isin(["trees", "network"]) & (runs["true_detail_kept"] <= CLEARLY_OVERFITTED)]
    by_model |= {f"{name}, clearly overfitted": figures(rows) for name, rows in clear.groupby("model")}
    print(markdown(pd.DataFrame(by_model).T, "model"))


if __name__ == "__main__":
    main()
