"""A simulated tariff of four perils: how often its parts are blamed, and what one run saves.

python -m benchmarks.tariffs scratch/tariffs [--parts errors,speed]
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories
from benchmarks.timing import timed
from sparkcal.api.in_memory import analyse_in_memory, draw_sets
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.settings import Settings
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.measuring.ratios import holm

# Each peril's share of the claims, its mean claim, and the share of the policies that buy it.
_PERILS = {
    "liability": (0.4, 3_000, 1.0),
    "damage": (0.4, 1_800, 0.6),
    "glass": (0.4, 400, 0.8),
    "theft": (0.15, 2_500, 0.7),
}
PERILS = {name: {"frequency": f"f_{name}", "severity": f"s_{name}"} for name in _PERILS}
SETTINGS: dict[str, Any] = {
    "exposure": "expo",
    "policy_id": "id",
    "claim_amount": "paid",
    "features": list(FEATURES),
}
_FAULTS = {
    "all right": {},
    "a frequency in a segment, and a severity": {
        "f_damage": "f_damage * (1 - 0.25 * (age < 35))",
        "s_glass": "0.85 * s_glass",
    },
    "errors that cancel": {"f_glass": "1.2 * f_glass", "s_glass": "s_glass / 1.2"},
}


def simulated_tariff(size: int, seed: int, scale: float = 1.0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Policies with right prices, and their claims."""
    policies, random, claims = (
        simulate_policies(np.arange(size), seed).to_pandas(),
        np.random.default_rng(seed),
        [],
    )
    for name, (share, mean, bought) in _PERILS.items():
        frequency = policies[f"f_{name}"] = scale * share * policies["true_rate"] * (random.random(size) < bought)
        severity = policies[f"s_{name}"] = mean * np.exp(0.05 * policies["power"] - 0.02 * policies["ac"])
        owner = np.repeat(np.arange(size), random.poisson(frequency * policies["expo"]))
        paid = random.gamma(1.5, severity.to_numpy()[owner] / 1.5).round(2) + 0.01
        claims.append(pd.DataFrame({"id": owner, "cause": name, "paid": paid}))
    return policies.drop(columns=["claims", "glm", "true_rate"]), pd.concat(claims, ignore_index=True)


def _p_values(rows: pd.DataFrame, prices: list[pd.Series], seed: int, **overrides: str) -> list[float]:
    """Of each price, with a small benchmark. That costs power and never validity."""
    distinct = {price.sum(): price[rows.index] for price in prices}
    rows = rows.assign(**{f"price{n}": price for n, price in enumerate(distinct.values())})
    quick = {"scope": "tests", "rounds": 10, "max_sample_rows": 100_000, "features": FEATURES, "policy_id": "id"}
    settings = Settings.build({**quick, **overrides, "predictions": [f"price{n}" for n in range(len(distinct))]})
    models = analyse_in_memory(pa.Table.from_pandas(rows), draw_sets(rows["id"].to_numpy(), seed), settings).models
    return [headline_test(models[list(distinct).index(price.sum())]).p_value or 1 for price in prices]


def blamed(seed: int) -> dict[str, list[str]]:
    """In memory, part by part as `review_tariff` goes."""
    policies, claims = simulated_tariff(500_000, seed)
    books, found = (
        [policies.assign(**{n: policies.eval(e) for n, e in fault.items()}) for fault in _FAULTS.values()],
        {},
    )
    for name, price_columns in PERILS.items():
        sums = claims[claims["cause"] == name].groupby("id")["paid"].agg(count="size", amount="sum")
        rows, (frequency, severity) = policies.join(sums).fillna(0), price_columns.values()
        found[frequency] = _p_values(
            rows[rows[frequency] > 0], [b[frequency] for b in books], seed, response="count", exposure="expo"
        )
        found[severity] = _p_values(
            rows[rows["count"] > 0],
            [b[severity] for b in books],
            seed,
            response="amount",
            exposure="count",
            family="gamma",
        )
    totals = [book.eval(" + ".join(f"f_{name} * s_{name}" for name in PERILS)).round(6) for book in books]
    rows = policies.join(claims.groupby("id")["paid"].sum()).fillna(0)
    found["total"] = _p_values(rows, totals, seed, response="paid", exposure="expo", family="tweedie")
    adjusted = (holm(p_values) for p_values in np.transpose(list(found.values())))
    return {
        name: [part for part, p in zip(found, p_values, strict=True) if p <= 0.05]
        for name, p_values in zip(_FAULTS, adjusted, strict=True)
    }


def speed(folder: Path, size: int = 2_000_000) -> pd.DataFrame:
    """The separate reviews get claims tables that are ready filtered."""
    policies, claims = simulated_tariff(size, 0)
    folder.mkdir(parents=True, exist_ok=True)
    policies.eval("total = " + " + ".join(f"f_{name} * s_{name}" for name in PERILS)).to_parquet(
        folder / "policies.parquet", row_group_size=250_000
    )
    for name, peril_claims in (("all", claims), *claims.groupby("cause")):
        peril_claims.to_parquet(folder / f"{name}.parquet", index=False)

    def run(command: str, table: str, *flags: str) -> tuple[float, float]:
        shared = ["--policy-id=id", "--claim-amount=paid", f"--features={','.join(FEATURES)}", "--engine=lightgbm"]
        paths = [
            f"{folder}/policies.parquet",
            f"--claims={folder}/{table}.parquet",
            f"--output={folder}/{command}",
        ]
        found = timed([sys.executable, "-m", "sparkcal", command, *paths, *shared, *flags])
        if found.status:
            raise SystemExit(f"{flags} failed.")
        return found.seconds, found.own_peak_gb

    named = ",".join(
        f"{name}.{part}={column}"
        for name, price_columns in PERILS.items()
        for part, column in price_columns.items()
    )
    together = run("tariff", "all", "--exposure=expo", "--claim-peril=cause", f"--perils={named}")
    apart = [
        run(
            "review", "all", "--response=claim_amount", "--family=tweedie", "--exposure=expo", "--prediction=total"
        )
    ]
    for name in PERILS:
        apart.append(
            run(
                "review",
                name,
                "--response=claim_count",
                "--exposure=expo",
                f"--prediction=f_{name}",
                f"--filter=f_{name} > 0",
            )
        )
        apart.append(
            run(
                "review",
                name,
                "--response=claim_amount",
                "--family=gamma",
                "--exposure=claim_count",
                f"--prediction=s_{name}",
            )
        )
    rows = {"one tariff": together, "nine reviews": (np.sum(apart, axis=0)[0], np.max(apart, axis=0)[1])}
    return pd.DataFrame(rows, ["seconds", "driver GB"]).T.round(1).astype(str)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", default="errors,speed")
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    if "errors" in options.parts:
        runs = run_histories(blamed, range(options.runs), options.folder / "errors", 2)
        rows = {
            name: {
                "just the wrong": f"{np.mean([set(run[name]) - {'total'} == set(wrong) for run in runs]):.1%}",
                "the total": f"{np.mean(['total' in run[name] for run in runs]):.1%}",
                "anything": f"{np.mean([bool(run[name]) for run in runs]):.1%}",
            }
            for name, wrong in _FAULTS.items()
        }
        print(markdown(pd.DataFrame(rows).T, "blamed"))
    if "speed" in options.parts:
        print(markdown(speed(options.folder / "speed"), "run"))


if __name__ == "__main__":
    main()
