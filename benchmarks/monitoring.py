"""How often monitoring raises an alarm, beside separate quarterly reviews. Resumable.

python -m benchmarks.monitoring scratch/monitoring
"""

import argparse
import logging
from collections.abc import Callable, Container
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.markdown import markdown
from benchmarks.renewals import Renewals
from benchmarks.resumable import run_histories
from sparkcal.api.in_memory import analyse_in_memory, draw_sets, watch_in_memory
from sparkcal.core.settings import Settings
from sparkcal.findings.calibration.adaptive_test import AdaptiveTest
from sparkcal.findings.monitoring.outcome import ModelMonitoring

TRUTH = "truth"
# Each book's models are reviewed together.
BOOKS = {
    "plain": (Renewals(), ("start", "fifth")),
    "frailty": (Renewals(frailty=True), ("start",)),
    "drifting mix": (Renewals(drift=True), ()),
    "capped amounts": (Renewals(amounts=True), ()),
}
MODELS = {TRUTH: "the true model", "start": "a niche from the start", "fifth": "a niche from the fifth quarter"}
_FIRST_SEED = 100  # the earlier ones were used for tuning
Record = dict[str, Any]


def monitored(
    book: Renewals, faults: tuple[str, ...], fault_seeds: Container[int], seed: int
) -> dict[str, Record]:
    models, table = (TRUTH, *faults * (seed in fault_seeds)), book.table(seed)
    settings = Settings.build({**book.settings, "predictions": models, "time": "quarter"})
    found = watch_in_memory(table, np.full(len(table), 2, np.int8), settings).models

    def record(watched: ModelMonitoring) -> Record:
        labels, first = [period.period for period in watched.periods], watched.alarm.alarm_period
        return {
            "tripped": [first is not None and first <= label and not watched.shocks for label in labels],
            "raised": [bool(period.alarm) for period in watched.periods],
            "evidence": [period.evidence for period in watched.periods],
            **vars(watched.alarm),
        }

    return dict(zip(models, map(record, found), strict=True))


def reviewed_apart(book: Renewals, faults: tuple[str, ...], seed: int) -> dict[str, Record]:
    """Each quarter alone and with its level free. A model leaves once it is rejected."""
    table = book.table(seed)
    tripped: dict[str, list[bool]] = {model: [] for model in (TRUTH, *faults)}
    for quarter in sorted(table["quarter"].unique().to_pylist()):
        rejected = {}
        if models := [model for model, so_far in tripped.items() if not any(so_far)]:
            quarter_rows = table.filter(table["quarter"].to_numpy() == quarter)
            settings = Settings.build({**book.settings, "predictions": models, "rebase": True, "scope": "tests"})
            found = analyse_in_memory(
                quarter_rows, draw_sets(quarter_rows["id"].to_numpy(), seed), settings
            ).models
            rejected = {
                m: bool(one.of(AdaptiveTest).calibration.rejected) for m, one in zip(models, found, strict=True)
            }
        for model, so_far in tripped.items():
            so_far.append(rejected.get(model, True))
    return {model: {"tripped": so_far} for model, so_far in tripped.items()}


def _table(runs: dict[str, list[dict[str, Record]]], title: str) -> str:
    rows = {}
    for model, name in MODELS.items():
        for book, histories in runs.items():
            if tripped := [history[model]["tripped"] for history in histories if model in history]:
                shares = np.mean(tripped, axis=0)
                by_quarter = {f"by quarter {quarter}": f"{shares[quarter - 1]:.1%}" for quarter in (4, 8, 12)}
                raised = np.mean(
                    [history[model].get("raised", [0])[-1] for history in histories if model in history]
                )
                rows[f"{name}, {book}"] = {
                    "histories": str(len(tripped)),
                    **by_quarter,
                    "or provisional": f"{raised:.1%}",
                }
    return markdown(pd.DataFrame(rows).T, title)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--books", nargs="+", choices=list(BOOKS), default=list(BOOKS))
    parser.add_argument("--histories", type=int, default=200)
    parser.add_argument("--fault-histories", type=int, default=100, help="how many of them hold the niche too")
    parser.add_argument("--separate-histories", type=int, default=30)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)

    def run(name: str, history: Callable[[int], dict[str, Record]], count: int) -> list[dict[str, Record]]:
        seeds = range(_FIRST_SEED, _FIRST_SEED + count)
        return run_histories(history, seeds, options.folder / name.replace(" ", "-"), options.workers)

    fault_seeds = range(_FIRST_SEED, _FIRST_SEED + options.fault_histories)
    runs = {
        book: run(book, partial(monitored, *BOOKS[book], fault_seeds), options.histories) for book in options.books
    }
    print(_table(runs, "an alarm"), flush=True)
    if options.separate_histories:
        apart = run("separate", partial(reviewed_apart, *BOOKS["plain"]), options.separate_histories)
        print(_table({"plain": apart}, "a rejection in separate reviews"))


if __name__ == "__main__":
    main()
