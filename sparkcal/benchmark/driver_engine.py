"""The `lightgbm` engine: trains on the driver, on the capped sample."""

import os
from collections.abc import Sequence
from typing import Any

import lightgbm
import numpy as np

from sparkcal.basics.arrays import Floats, Integers
from sparkcal.basics.settings import Settings
from sparkcal.benchmark.binning import Binning, tree_matrix
from sparkcal.benchmark.model import BenchmarkModel, feature_codes
from sparkcal.benchmark.training import Recipe, fit_binnings, train_benchmark
from sparkcal.sums.batch import Batch
from sparkcal.sums.profile import Profile
from sparkcal.sums.sample import Sample

_SMALL_ROWS = 20_000


def driver_parameters(rows: int) -> dict[str, Any]:
    threads = 1 if rows < _SMALL_ROWS else int(os.environ.get("OMP_NUM_THREADS") or 0)
    return {"verbosity": -1, "num_threads": threads, "feature_pre_filter": False}


def dataset(
    binnings: Sequence[Binning],
    codes: Sequence[Integers],
    label: Floats,
    weight: Floats,
    parameters: dict[str, Any],
) -> lightgbm.Dataset:
    return lightgbm.Dataset(
        tree_matrix(binnings, codes),
        label.astype(np.float32),
        weight=weight.astype(np.float32),
        categorical_feature=[index for index, binning in enumerate(binnings) if binning.is_categorical],
        params={**parameters, "bin_construct_sample_cnt": 50_000},
    )


class DriverEngine:
    name = "lightgbm"

    def __init__(self, recipe: Recipe, rows: Batch, codes: Sequence[Integers]) -> None:
        self.recipe = recipe
        self._held_out = recipe.in_validation(rows)
        self._parameters = recipe.parameters() | driver_parameters(len(rows))
        self._data = dataset(recipe.binnings, codes, recipe.label(rows), recipe.weight(rows), self._parameters)

    def train(self, rounds: int, *, validate: bool) -> str:
        if not validate:
            booster = lightgbm.train(self._parameters, self._data, rounds, keep_training_booster=True)
            return booster.model_to_string()
        fitting, held_out = (
            self._data.subset(np.flatnonzero(part))  # type: ignore[arg-type]
            for part in (~self._held_out, self._held_out)
        )
        stop = lightgbm.early_stopping(self.recipe.settings.patience, verbose=False)
        booster = lightgbm.train(self._parameters, fitting, rounds, valid_sets=[held_out], callbacks=[stop])
        return booster.model_to_string()


def train_on_driver(profile: Profile, sample: Sample, settings: Settings, reason: str) -> BenchmarkModel:
    recipe = Recipe.of(settings, fit_binnings(sample, profile, settings), sample.thinning, profile)
    codes = feature_codes(recipe.binnings, sample.training)
    return train_benchmark(DriverEngine(recipe, sample.training, codes), sample, codes, reason)
