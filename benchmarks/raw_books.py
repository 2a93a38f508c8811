"""Books as they are held: false alarms and power with unreported claims, and the cost of cutting by quarter.

python -m benchmarks.raw_books scratch/raw [--parts errors,speed]
"""

import argparse
import logging
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.markdown import markdown
from benchmarks.raw_book import cut_by_quarter, known_claims, raw_book
from benchmarks.resumable import run_histories
from benchmarks.timing import timed
from sparkcal import Review
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets
from sparkcal.api.simulation.policies import FEATURES
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import REPORTED, REPORTED_ERROR

_PART_ROWS = 1_000_000


def rejections(size: int, seed: int) -> dict[str, bool]:
    """In memory, on the rows that pandas cuts, which the tests hold equal to the library's.

    The benchmark has few rounds, to save time. That costs power and never validity.
    """
    book = cut_by_quarter(*raw_book(size, seed)).eval("low = 0.9 * true_rate")
    columns = {"response": "count", "exposure": "years", "policy_id": "id", "features": FEATURES}
    settings = Settings.build({**columns, "predictions": ["true_rate", "low"], "scope": "tests", "rounds": 10})
    table = pa.Table.from_pandas(book.drop(columns=["start", "end"]))
    analysis = analyse_in_memory(table, draw_sets(book["id"].to_numpy(), seed), settings)
    right, low = finish(analysis).result["models"]
    misses = not right["actual_to_expected_lower"] <= 1 <= right["actual_to_expected_upper"]
    return {"a right model": right["rejected"], "its interval misses 1": misses, "10% too low": low["rejected"]}


def _write_books(folder: Path, rows: int) -> None:
    for part in range(rows // _PART_ROWS):
        if not (folder / "cut" / f"{part}.parquet").exists():
            policies, claims = raw_book(_PART_ROWS, part)
            policies["id"] += part * _PART_ROWS
            claims["policy"] += part * _PART_ROWS
            known = known_claims(claims)[["policy", "loss"]].rename(columns={"policy": "id"})
            cut = cut_by_quarter(policies, claims).drop(columns=["start", "end", REPORTED, REPORTED_ERROR])
            for name, table in (("policies", policies), ("claims", known), ("cut", cut)):
                (folder / name).mkdir(parents=True, exist_ok=True)
                dates = dict.fromkeys(table.select_dtypes("datetime"), "date32[pyarrow]")
                table.astype(dates).to_parquet(
                    folder / name / f"{part}.parquet", index=False, row_group_size=250_000
                )


def speed(folder: Path, rows: int) -> pd.DataFrame:
    _write_books(folder, rows)
    shared = ["--prediction=glm", f"--features={','.join(FEATURES)}", "--policy-id=id", "--engine=lightgbm"]
    raw = [f"--claims={folder}/claims", "--claim-date=loss", "--cover-start=start", "--cover-end=end"]
    raw += ["--earn-from=2024-01-01", "--valuation-date=2025-12-31", "--time-unit=quarter"]
    runs = {
        "from dates and a claims table": [f"{folder}/policies", "--response=claim_count", *raw],
        "ready cut, with its claims": [f"{folder}/cut", "--response=count", "--exposure=years"],
    }
    found = {}
    for name, flags in runs.items():
        run = timed([sys.executable, "-m", "sparkcal", "review", *flags, *shared, f"--output={folder}/review"])
        result = Review.load(folder / "review").result
        figures = result["data"]["rows"], np.round(result["models"][0]["actual_to_expected"], 9)
        found[name] = [f"{run.seconds:.0f}", f"{run.own_peak_gb:.1f}", *map("{:,}".format, figures)]
    return pd.DataFrame(found, ["seconds", "driver GB", "rows", "actual/expected"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", default="errors,speed")
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO)
    if "errors" in options.parts:
        runs = run_histories(partial(rejections, 200_000), range(200), options.folder / "errors", options.workers)
        print(markdown(pd.DataFrame(runs).mean().map("{:.1%}".format).to_frame("200 books").T, "rejected"))
    if "speed" in options.parts:
        print(markdown(speed(options.folder / f"speed-{options.rows}", options.rows), "review"))


if __name__ == "__main__":
    main()
