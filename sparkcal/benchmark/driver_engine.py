"""The `lightgbm` engine: trains on the driver, on the capped sample."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkcal import progress
from sparkcal.arrays import Flags, Floats, Integers
from sparkcal.benchmark.binning import Binning, tree_matrix
from sparkcal.benchmark.lightgbm_library import lightgbm_library
from sparkcal.benchmark.training import Recipe
from sparkcal.engine.batch import Batch

_SMALL_ROWS = 20_000
Parameters = dict[str, Any]  # in LightGBM's names


def driver_parameters(threads: int = 1) -> dict[str, Any]:
    """One thread gives the same trees on any machine, and leaves the other cores to the searches and scans."""
    return {"verbosity": -1, "num_threads": threads, "feature_pre_filter": False}


def dataset(
    binnings: Sequence[Binning],
    codes: Sequence[Integers],
    label: Floats,
    weight: Floats,
    parameters: dict[str, Any],
) -> Any:
    categoricals = [index for index, binning in enumerate(binnings) if binning.splits_by_level]
    with lightgbm_library() as lightgbm:
        return lightgbm.Dataset(
            tree_matrix(binnings, codes),
            label.astype(np.float32),
            weight=weight.astype(np.float32),
            categorical_feature=categoricals,
            params={**parameters, "bin_construct_sample_cnt": 50_000, "enable_bundle": False},
        ).construct()


def boost(parameters: Parameters, data: Any, rounds: int, held_out: Flags | None = None, patience: int = 1) -> str:
    """With `held_out` rows, it ends at the round that is best on them.

    Round by round: before 4.6, `lightgbm.train` fails on a subset of data with categoricals.
    """
    with lightgbm_library() as lightgbm:
        if held_out is None:
            booster = lightgbm.Booster(parameters, data)
        else:
            fitting, valid = (
                data.subset(np.flatnonzero(part).tolist()).construct() for part in (~held_out, held_out)
            )
            valid.reference = fitting
            booster = lightgbm.Booster(parameters, fitting).add_valid(valid, "held out")
        best_round, best_loss = 0, np.inf
        for finished in range(1, rounds + 1):
            if booster.update():  # nothing left that is worth a split
                break
            progress.detail(f"round {finished}")
            loss = -finished if held_out is None else booster.eval_valid()[0][2]
            if loss < best_loss:
                best_round, best_loss = finished, loss
            if finished - best_round >= patience:
                break
        progress.detail("")
        return str(booster.model_to_string(best_round))


class DriverEngine:
    name = "lightgbm"

    def __init__(self, recipe: Recipe, rows: Batch, codes: Sequence[Integers], *, all_cores: bool = False) -> None:
        self.recipe = recipe
        self._held_out = recipe.in_validation(rows)
        threads = int(os.environ.get("OMP_NUM_THREADS") or 0) if all_cores and len(rows) >= _SMALL_ROWS else 1
        self._parameters = recipe.parameters() | driver_parameters(threads)
        self._data = dataset(recipe.binnings, codes, recipe.label(rows), recipe.weight(rows), self._parameters)

    def train(self, rounds: int, *, validate: bool, **further: object) -> str:
        held_out = self._held_out if validate else None
        return boost(self._parameters | further, self._data, rounds, held_out, self.recipe.settings.patience)
