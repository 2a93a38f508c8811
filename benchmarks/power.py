"""Power, false alarms, the mispriced share and the segments, over simulated histories. Resumable.

python -m benchmarks.power scratch/power [--french-claims freMTPL2sev.parquet] [--parts nulls tails ...]
"""

import argparse
import logging
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import scenarios
from benchmarks.markdown import markdown
from benchmarks.resumable import run_histories
from benchmarks.scenarios import History, Sizes, in_niche
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets
from sparkcal.api.simulation.policies import FEATURES
from sparkcal.benchmark.model import feature_codes
from sparkcal.core.settings import Settings
from sparkcal.findings.analysis import Analysis

Record = dict[str, Any]


def _niche_overlap(analysis: Analysis, model: int, rule: str) -> float:
    """Intersection over union of a segment and the planted niche, on the learning and boosting policies."""
    rows, binnings = analysis.sample.training, analysis.scan.plan.binnings
    segment = next(s for s in analysis.models[model].plan.segments if s.rule(FEATURES, binnings) == rule)
    inside = segment.contains(feature_codes(binnings, rows))
    features = [f"f{FEATURES.index(name)}" for name in ("age", "power")]
    niche = in_niche(rows.table.select(features).rename_columns(["age", "power"]))
    return float(np.sum(inside & niche) / np.sum(inside | niche))


def review_history(make: Callable[[int], History], seed: int) -> list[Record]:
    """One record a model. The split counts as the user's, so learning rows are never judged."""
    history = make(seed)
    table = history.table
    for name, rates in history.models.items():
        table = table.append_column(name, [rates])
    named = {"response": "claims", "exposure": "expo", "policy_id": "id", "split": "given", "seed": seed}
    settings = Settings.build(
        {**named, "features": FEATURES, "predictions": list(history.models), **history.settings}
    )
    analysis = analyse_in_memory(table, draw_sets(table["id"].to_numpy(), seed), settings)
    result = finish(analysis).result
    exposure, truth = table["expo"].to_numpy(), table["true_rate"].to_numpy()
    records = []
    for index, (model, rates) in enumerate(zip(result["models"], history.models.values(), strict=True)):
        name = model["model"]
        rules = [segment["rule"] for segment in result["segments"] if segment["model"] == name]
        record = {
            "model": name,
            "segments": bool(rules),
            "niche_overlap": _niche_overlap(analysis, index, rules[0]) if rules else 0.0,
            "lower": model["mispriced_share_lower"],
            "estimate": model["mispriced_share"],
            "true_share": float(exposure @ np.abs(truth - rates) / (exposure @ rates)),
            # The test is the same at any level, and under a level error it alone decides structure_rejected.
            "structure": 10 ** (model["structure_log10_p"] or 0) <= settings.alpha,
            "advice": model["advice"],
            "rules": bool(model.get("repair_rules")),
            "doubted": bool(model["doubts"]),
            "interval_misses": not model["actual_to_expected_lower"] <= 1 <= model["actual_to_expected_upper"],
        }
        record |= {
            f"{t['method']} {t['hypothesis']}": t["rejected"] for t in result["tests"] if t["model"] == name
        }
        record |= {f"z {d['direction']}": d["statistic"] for d in result["directions"] if d["model"] == name}
        records.append(record)
    return records


_TESTS = {
    "sign calibration": "sign",
    "adaptive calibration": "adaptive",
    "sign auto_calibration": "sign, auto",
    "adaptive auto_calibration": "adaptive, auto",
}
_FINDINGS = {
    "structure": "structure",
    "segments": "any segment",
    "rules": "any rule",
    "interval_misses": "A/E interval",
}
_COMPARISONS = {
    "denuit auto_calibration": "denuit",
    "bands calibration": "bands",
    "wald auto_calibration": "wald",
}


def _rates(runs: pd.DataFrame, columns: dict[str, str], form: str) -> pd.DataFrame:
    rates = runs[list(columns)].astype(float).groupby(runs["model"], sort=False).mean().rename(columns=columns)
    return rates.apply(lambda column: column.map(lambda rate: "-" if pd.isna(rate) else format(rate, form)))


def _share_table(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.assign(holds=runs["lower"] <= runs["true_share"], half=runs["lower"] >= runs["true_share"] / 2)
    names = {"true_share": "true share", "estimate": "estimate", "lower": "lower limit"}
    return _rates(runs, names, ".1%").join(_rates(runs, {"holds": "limit holds", "half": "reaches half"}, ".0%"))


class Study:
    """Each part prints its tables."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._sizes: dict[str, Sizes] = {
            "Pareto 1.5": scenarios.pareto_sizes,
            "lognormal 2": scenarios.lognormal_sizes,
        }
        if options.french_claims:
            amounts = pd.read_parquet(options.french_claims)["ClaimAmount"].to_numpy()
            self._sizes = {"French": partial(scenarios.observed_sizes, amounts), **self._sizes}

    def _run(self, name: str, make: Callable[[int], History], count: int) -> pd.DataFrame:
        folder = self._options.folder / re.sub(r"\W+", "-", name)
        found = run_histories(partial(review_history, make), range(count), folder, self._options.workers)
        return pd.DataFrame([record for records in found for record in records])

    def nulls(self) -> None:
        count = self._options.null_histories
        runs = pd.concat(
            [self._run(n, make, count).assign(model=n) for n, make in scenarios.NULL_SCENARIOS.items()],
            ignore_index=True,
        )
        print(markdown(_rates(runs, _TESTS | _FINDINGS | _COMPARISONS, ".1%"), "false alarms"), flush=True)

    def tails(self) -> None:
        many, few, found = self._options.null_histories, self._options.power_histories, []
        for policies, split, count in ((50_000, False, many), (50_000, True, many), (500_000, False, few)):
            for law, sizes in self._sizes.items():
                name = f"{law}, {policies:,}{', split' * split}"
                make = partial(scenarios.pure_premium, policies=policies, sizes=sizes, split=split)
                found.append(self._run(name, make, count).assign(model=name))
        runs = pd.concat(found, ignore_index=True).eval("share = lower > 0")
        columns = {"adaptive calibration": "verdict", "share": "share", **_FINDINGS, "sign calibration": "sign"}
        print(markdown(_rates(runs, columns, ".1%"), "claim sizes, policies"), flush=True)

    def amounts(self) -> None:
        faults = {"10% too high": (1.1, 1.1), "10% too low": (0.9, 0.9), "the niche at half price": (0.5, 1.0)}
        cases = {
            "gamma": partial(
                scenarios.wrong_premiums, policies=50_000, sizes=scenarios.gamma_sizes, factors=faults
            )
        }
        if french := self._sizes.get("French"):
            faults = {"half price": (0.5, 0.5), "double price": (2.0, 2.0)}
            cases["French"] = partial(scenarios.wrong_premiums, policies=60_000, sizes=french, factors=faults)
        for law, make in cases.items():
            runs = self._run(f"wrong premiums, {law}", make, 2 * self._options.power_histories)
            print(markdown(_rates(runs, {"adaptive calibration": "rejected"}, ".0%"), f"{law} sizes"), flush=True)

    def unreported(self) -> None:
        runs = self._run("unreported", scenarios.unreported, self._options.power_histories // 2)
        runs = runs.eval("found = niche_overlap >= 0.5").join(
            pd.get_dummies(runs["advice"]).reindex(columns=["rebase", "repair"], fill_value=False)
        )
        columns = {
            "rebase": "advice: rebase",
            "repair": "advice: repair",
            "segments": "any segment",
            "found": "the niche first",
            "rules": "any rule",
        }
        print(markdown(_rates(runs, columns, ".0%"), "15% unreported"), flush=True)

    def faults(self) -> None:
        runs = self._run("faults", scenarios.faults, self._options.power_histories)
        print(markdown(_rates(runs, _TESTS | _COMPARISONS, ".0%"), "model under review"))
        print(markdown(_share_table(runs), "model under review"), flush=True)


def main() -> None:
    parts = ["nulls", "unreported", "amounts", "tails", "faults"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--french-claims", type=Path, help="freMTPL2sev as Parquet, for its claim sizes")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--power-histories", type=int, default=100)
    parser.add_argument("--null-histories", type=int, default=400)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    for part in options.parts:
        getattr(Study(options), part)()


if __name__ == "__main__":
    main()
