"""Times sparkcal's scorer against LightGBM's own and, if tl2cgen is installed, a compiled one.

OMP_NUM_THREADS=1 python -m benchmarks.scorers
"""

import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import lightgbm
import numpy as np

from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.benchmark.scorer import Scorer
from sparkcal.core.conditions.binning import Binning, tree_matrix

ROWS, ROUNDS = 200_000, 400


def main() -> None:
    table = simulate_policies(np.arange(ROWS), 0)
    exposure = table["expo"].to_numpy()
    kinds = {name: "category" if table[name].type == "string" else "number" for name in FEATURES}
    columns = [table[name] if kind == "category" else table[name].cast("double") for name, kind in kinds.items()]
    binnings = [
        Binning.fit(column, kind, exposure, 250, 250) for column, kind in zip(columns, kinds.values(), strict=True)
    ]
    codes = [binning.codes(column) for binning, column in zip(binnings, columns, strict=True)]
    matrix = np.ascontiguousarray(tree_matrix(binnings, codes))
    categoricals = [position for position, binning in enumerate(binnings) if binning.is_categorical]
    data = lightgbm.Dataset(matrix, table["claims"].to_numpy(), categorical_feature=categoricals)
    booster = lightgbm.train({"max_depth": 3, "num_leaves": 8, "verbosity": -1}, data, ROUNDS)
    scorer = Scorer(booster.model_to_string(), binnings)
    scorers: dict[str, Callable[[], Any]] = {
        "LightGBM": lambda: booster.predict(matrix),
        "sparkcal": lambda: scorer(codes),
    }
    if find_spec("tl2cgen"):
        tl2cgen, treelite = import_module("tl2cgen"), import_module("treelite")
        with tempfile.TemporaryDirectory() as folder:
            tl2cgen.export_lib(treelite.frontend.from_lightgbm(booster), "gcc", f"{folder}/trees.so")
            compiled = tl2cgen.Predictor(f"{folder}/trees.so", nthread=1)
        scorers["tl2cgen"] = lambda: compiled.predict(tl2cgen.DMatrix(matrix.astype(float))).ravel()
    expected = booster.predict(matrix)
    for name, score in scorers.items():
        started = time.perf_counter()
        error = np.abs(score() - expected).max()
        print(f"{name}: {(time.perf_counter() - started) / ROWS * 1e6:.2f} microseconds a row, off by {error:.0e}")


if __name__ == "__main__":
    main()
