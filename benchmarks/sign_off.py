"""How often the sign-off limit covers the true worst error, and how tight it is. Resumable.

python -m benchmarks.sign_off scratch/sign-off
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import scenarios
from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories
from sparkcal.api.in_memory import analyse_in_memory, draw_sets, review_in_memory, working_rows
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.arrays import Floats, Integers, sum_by
from sparkcal.core.settings import Settings
from sparkcal.findings.sign_off.groups import SignOffGroups, group_conditions
from sparkcal.findings.sign_off.limits import SignOff

_COLUMNS: dict[str, Any] = {"response": "claims", "exposure": "expo", "policy_id": "id", "features": FEATURES}
MODELS = ("right", "a GLM", "one band off")
BOOKS = {
    "counts": scenarios.true_model,
    "five years, with frailty": scenarios.frailty,
    "capped amounts": lambda seed: scenarios.pure_premium(
        seed, sizes=lambda random, n: np.minimum(random.lognormal(0, 1, n), 8) / 1.567885
    ),
    "yes/no": partial(scenarios.yes_or_no, policies=30_000),
}


def true_worst(
    checked_groups: SignOffGroups, codes: list[Integers], truth: Floats, expected: Floats, share: float
) -> float:
    worst = 0.0
    for first, second in checked_groups.tables:
        left, right = (group_conditions(checked_groups.binnings[at]).astype(float) for at in (first, second))
        cell, shape = codes[first] * right.shape[1] + codes[second], (left.shape[1], right.shape[1])
        due, priced = (
            left @ sum_by(cell, claims, shape[0] * shape[1]).reshape(shape) @ right.T
            for claims in (truth, expected)
        )
        large = priced >= share * expected.sum() * (1 - 1e-9)
        worst = max(worst, np.abs(due[large] / priced[large] - 1).max())
    return float(worst)


def limits(history: scenarios.History, seed: int) -> list[dict[str, Any]]:
    """The band is the oldest fifth, 35% off: enough that it alone sets the limit."""
    table, truth = history.table, history.models["model"]
    age, glm = (
        table["age"].to_numpy(),
        table["glm"].to_numpy() / simulate_policies(table["id"].to_numpy(), seed)["true_rate"].to_numpy(),
    )
    for name, factor in zip(
        MODELS, (np.ones(len(age)), glm, np.where(age > np.quantile(age, 0.8), 1 / 1.35, 1)), strict=True
    ):
        table = table.append_column(name, [np.minimum(truth * factor, 0.99 if truth.max() < 1 else np.inf)])
    chosen = {
        **_COLUMNS,
        **history.settings,
        "predictions": MODELS,
        "benchmark": "right",
        "scope": "tests",
        "split": None,
    }
    settings = Settings.build(chosen | ({"large_claim_cap": 1e9} if chosen.get("family") == "tweedie" else {}))
    sets, found = draw_sets(table["id"].to_numpy(), seed, (0, 0, 1)), []
    rows = working_rows(table, sets, settings)
    for model in analyse_in_memory(table, sets, settings).models:
        checked_groups = model.plan.sign_off_groups
        assert checked_groups
        price = rows.prediction(model.plan.index)
        for limit in model.of(SignOff).limits:
            worst = true_worst(
                checked_groups,
                checked_groups.codes(rows, price),
                rows.exposure * truth,
                rows.exposure * price,
                limit.share,
            )
            found.append({"model": model.name, "worst": worst, **vars(limit)})
    return found


def _of_book(name: str, seed: int) -> list[dict[str, Any]]:
    return limits(BOOKS[name](seed), seed)  # type: ignore[operator]


def _of_size(size: int, seed: int) -> list[dict[str, Any]]:
    return limits(scenarios.true_model(seed, size), seed)


def with_wild_prices(seed: int) -> list[bool]:
    """Whether half a GLM is rejected without and with them."""
    book = simulate_policies(np.arange(100_000), seed).to_pandas().eval("price = (glm + true_rate) / 2")
    wild = book.assign(
        price=book["price"].mask(
            book["id"] <= seed % 10, 10 ** np.random.default_rng(seed).uniform(1, 4, len(book))
        )
    )
    settings = {**_COLUMNS, "predictions": ["price"], "scope": "tests", "rounds": 10}
    return [bool(review_in_memory(rows, **settings).models["rejected"][0]) for rows in (book, wild)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rows = parser.parse_args().folder, {}
    for number, name in enumerate(BOOKS):
        runs = pd.DataFrame(
            [
                record
                for run in run_histories(partial(_of_book, name), range(300), folder / str(number), 2)
                for record in run
            ]
        )
        held = (
            runs.eval("upper = error_upper >= worst")
            .eval("lower = error_lower <= worst")
            .groupby(["model", "share"])[["upper", "lower"]]
            .mean()
        )
        rows[name] = {
            model: " / ".join(f"{coverage:.0%}" for coverage in held["upper"][model]) for model in MODELS
        } | {"lower limit": f"{held['lower'].min():.0%}"}
        print(markdown(pd.DataFrame(rows).T, "the limit holds"), flush=True)
    for size in (175_000, 700_000):
        runs = pd.DataFrame(
            [
                record
                for run in run_histories(partial(_of_size, size), range(10), folder / str(size), 2)
                for record in run
            ]
        )
        means = runs.groupby(["model", "share"])[["error_lower", "worst", "error_upper"]].mean()
        print(markdown(means.map("{:.1%}".format), f"{size:,} policies"), flush=True)
    print(
        "Rejected without and with wild prices:",
        np.mean(run_histories(with_wild_prices, range(40), folder / "wild", 2), axis=0),
    )


if __name__ == "__main__":
    main()
