"""Times sparkcal and two baselines on the same simulated Parquet files. Resumable; run nothing beside it.

python -m benchmarks.scale scratch/scale [--only TEXT ...] [--earlier CHECKOUT]
"""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd

from benchmarks.books import BOOKS, NOISE
from benchmarks.markdown import markdown
from benchmarks.timing import timed

EARLIER = "earlier release"
_CONTENDERS = Path(__file__).with_name("contenders.py")


def _review(engine: str, *flags: str, predictions: str = "glm") -> list[str]:
    return ["sparkcal", "--policy-id=id", f"--engine={engine}", f"--prediction={predictions}", *flags]


def _on_both_books() -> dict[str, tuple[str, list[str]]]:
    programs = {
        "script": ["script"],
        "lightgbm": _review("lightgbm"),
        "plain Spark": ["plain_spark"],
        "synapseml": _review("synapseml"),
    }
    return {f"{book}, {name}": (book, run) for book in ("market", "fine") for name, run in programs.items()}


RUNS = {
    **_on_both_books(),
    "fine, tables": ("fine", _review("lightgbm", "--repair-form=tables")),
    "fine, a filing": ("filing", _review("lightgbm", "--protected=sex", "--current-premium=premium")),
    "fine, handover": ("fine", ["handover"]),
    "fine, no policy id": ("fine", ["sparkcal", "--engine=lightgbm", "--prediction=glm"]),
    "fine, a claims table": ("fine", _review("lightgbm", "--claims={claims}", "--response=claim_count")),
    "fine, five rows a policy": ("panel", _review("lightgbm")),
    "fine, sixty months": ("months", _review("lightgbm", "--time=month")),
    "fine, 100,000 rows, warm": ("small", ["warm"]),
    "fine, 100 million": ("tenfold", _review("lightgbm")),
    f"fine, 100 million, {EARLIER}": ("tenfold", _review("lightgbm")),
    "fine, 100 million, handover": ("tenfold", ["handover"]),
    "market, 50 features": (
        "wide",
        _review("lightgbm", f"--features={','.join(NOISE)}", "--categorical=postcode"),
    ),
    "market, faulty postcodes": (
        "postcodes",
        _review("lightgbm", "--features=postcode", "--categorical=postcode", predictions="true_rate"),
    ),
}


def _run(folder: Path, name: str, earlier: Path | None) -> dict[str, object]:
    book, (program, *flags) = RUNS[name]
    if program == "script" and not (folder / "test_ids").exists():
        timed([sys.executable, str(_CONTENDERS), "test_ids", str(BOOKS[book].write(folder / book))])
    if any("{claims}" in flag for flag in flags):
        flags = [flag.format(claims=BOOKS["claims"].write(folder / "claims")) for flag in flags]
    run = timed(
        [sys.executable, str(_CONTENDERS), program, str(BOOKS[book].write(folder / book)), *flags],
        earlier if EARLIER in name else None,
    )
    if run.status:
        raise SystemExit(f"{name} failed.")
    whole = {"seconds": run.seconds, "peak_gb": run.peak_gb, "driver_gb": run.own_peak_gb}
    return whole | json.loads(run.output.splitlines()[-1])


def _measure(folder: Path, name: str, earlier: Path | None) -> dict[str, str]:
    saved = folder / f"{name}.json"
    if not saved.exists():
        saved.write_text(json.dumps(_run(folder, name, earlier)))
    found = json.loads(saved.read_text())
    stages = {
        stage: found["stages"].get(stage) for stage in ("start", "read", "train", "score", "search", "report")
    }
    return {
        "total s": f"{found['seconds']:.3g}",
        **{stage: "" if seconds is None else f"{seconds:.0f}" for stage, seconds in stages.items()},
        "peak GB": f"{found['peak_gb']:.1f}",
        "driver GB": f"{found['driver_gb']:.1f}",
        "rounds": str(found.get("rounds", "")),
        "statistics": ", ".join(f"{statistic:.1f}" for statistic in found.get("statistics", [])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="the runs whose name holds one of these texts")
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, to time beside this one")
    options = parser.parse_args()
    names = [n for n in RUNS if any(text in n for text in options.only) and (options.earlier or EARLIER not in n)]
    rows = {name: _measure(options.folder.resolve(), name, options.earlier) for name in names}
    print(markdown(pd.DataFrame(rows).T, "run"))


if __name__ == "__main__":
    main()
