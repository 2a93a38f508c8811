"""The `lightgbm` engine: trains on the driver, on the capped sample."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkcal.benchmark.lightgbm_library import lightgbm_library
from sparkcal.benchmark.training import Recipe
from sparkcal.core import progress
from sparkcal.core.arrays import Flags, Floats, Integers
from sparkcal.core.conditions.binning import Binning, tree_matrix
from sparkcal.spark.batch import Batch

_FEWEST_ROWS_FOR_THREADS = 20_000
_ROWS_FOR_BINNING = 50_000
Parameters = dict[str, Any]  # in LightGBM's names


def driver_parameters(threads: int = 1) -> Parameters:
    """LightGBM's parameters for a fit on the driver.

    One thread gives the same trees on any machine, and leaves the other cores to the searches and scans.
    """
    return {"verbosity": -1, "num_threads": threads, "feature_pre_filter": False}


def build_dataset(
    binnings: Sequence[Binning],
    codes: Sequence[Integers],
    label: Floats,
    weight: Floats,
    parameters: Parameters,
) -> Any:
    """Builds a `lightgbm.Dataset` from coded features."""
    categoricals = [index for index, binning in enumerate(binnings) if binning.splits_by_level]
    with lightgbm_library(parameters["num_threads"]) as lightgbm:
        return lightgbm.Dataset(
            tree_matrix(binnings, codes),
            label.astype(np.float32),
            weight=weight.astype(np.float32),
            categorical_feature=categoricals,
            params={**parameters, "bin_construct_sample_cnt": _ROWS_FOR_BINNING, "enable_bundle": False},
        ).construct()


def _validation_loss(booster: Any) -> float:
    first_metric = booster.eval_valid()[0]
    _data_name, _metric_name, loss, *_ = first_metric
    return loss


def boost(parameters: Parameters, data: Any, rounds: int, held_out: Flags | None = None, patience: int = 1) -> str:
    """Trains up to `rounds` trees, and returns LightGBM's model string.

    With `held_out` rows, the model ends at the round that is best on them, and training stops `patience` rounds
    after that. It boosts round by round, because before 4.6 `lightgbm.train` fails on a subset of data with
    categoricals.
    """
    with lightgbm_library(parameters["num_threads"]) as lightgbm:
        if held_out is None:
            booster = lightgbm.Booster(parameters, data)
        else:
            fitting = data.subset(np.flatnonzero(~held_out).tolist()).construct()
            validation = data.subset(np.flatnonzero(held_out).tolist()).construct()
            validation.reference = fitting
            booster = lightgbm.Booster(parameters, fitting).add_valid(validation, "held out")
        best_round, best_loss = 0, np.inf
        for round_number in range(1, rounds + 1):
            if booster.update():  # nothing left that is worth a split
                break
            progress.report(progress.Count(round_number, rounds if held_out is None else None, "rounds"))
            if held_out is None:
                best_round = round_number
            elif (loss := _validation_loss(booster)) < best_loss:
                best_round, best_loss = round_number, loss
            if round_number - best_round >= patience:
                break
        progress.report(None)
        return str(booster.model_to_string(best_round))


class DriverEngine:
    """Trains the benchmark on the driver, with the `lightgbm` package."""

    name = "lightgbm"

    def __init__(self, recipe: Recipe, rows: Batch, codes: Sequence[Integers], threads: int = 1) -> None:
        self.recipe = recipe
        self._held_out = recipe.in_validation(rows)
        self._parameters = recipe.parameters() | driver_parameters(threads)
        self._data = build_dataset(
            recipe.binnings, codes, recipe.label(rows), recipe.weight(rows), self._parameters
        )

    def train(self, rounds: int, *, validate: bool, **extra_parameters: object) -> str:
        """Returns LightGBM's model string. With `validate`, it ends at the round that validates best."""
        held_out = self._held_out if validate else None
        parameters = self._parameters | extra_parameters
        return boost(parameters, self._data, rounds, held_out, self.recipe.settings.patience)


def threads_for(rows: Batch) -> int:
    """The threads for a fit that has the machine to itself: as `OMP_NUM_THREADS` says, or one for each core."""
    if len(rows) < _FEWEST_ROWS_FOR_THREADS:
        return 1
    if asked := int(os.environ.get("OMP_NUM_THREADS") or 0):
        return asked
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
