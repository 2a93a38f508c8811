"""One case of the study: its fitted models, its own claims, and the resimulated histories."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.paper_study.models import FITTED, recalibrated
from benchmarks.paper_study.policies import POLICIES_FILE
from benchmarks.paper_study.published import MODELS, WITH_TWINS
from benchmarks.resumable import run_histories
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets
from sparkcal.api.simulation.policies import FEATURES
from sparkcal.core.arrays import Integers
from sparkcal.core.settings import BOOSTING, LEARNING, Settings
from sparkcal.findings.analysis import Analysis

CASES = {"60/20/20": (0.6, 0.2, 0.2), "80/10/10": (0.8, 0.1, 0.1)}
BLENDS = {"truth": 0.0, "delta 0.25": 0.25, "delta 0.5": 0.5, "delta 0.75": 0.75, "GLM": 1.0}
_ALL = tuple(dict.fromkeys((*MODELS, *BLENDS)))
_NULLS_PER_HISTORY = 2  # a hundred histories cannot tell a false-alarm rate of 5% from one of 9%
_FIRST_NULL_SEED = 1_000_000


@dataclass(frozen=True)
class Histories:
    """The results of all histories, one below the other."""

    tests: pd.DataFrame
    models: pd.DataFrame
    benchmarks: pd.DataFrame
    null: pd.DataFrame  # the truth's sign tests, in these histories and in further ones

    @property
    def rejections(self) -> pd.Series:
        """In per cent, by hypothesis, method and model."""
        return (100 * self.tests.groupby(["hypothesis", "method", "model"])["rejected"].mean()).round().astype(int)


@dataclass(frozen=True)
class Case:
    name: str
    folder: Path  # holds the policies

    def _path(self, name: str) -> Path:
        return self.folder / self.name.replace("/", "-") / name

    def sets(self, rows: int) -> Integers:
        return draw_sets(np.arange(rows), 0, CASES[self.name])

    def _fit(self, position: int) -> list[float]:
        book = pd.read_parquet(self.folder / POLICIES_FILE)
        return list(FITTED.values())[position](book, self.sets(len(book)) == LEARNING).tolist()

    def fit_models(self, workers: int) -> None:
        book = pd.read_parquet(self.folder / POLICIES_FILE)
        fits = run_histories(self._fit, range(len(FITTED)), self._path("models"), workers)
        # Rounded, so that equal rating profiles get equal prices whatever the order of the sums.
        rates = {name: np.round(fit, 12) for name, fit in zip(FITTED, fits, strict=True)}
        learning, truth = self.sets(len(book)) == LEARNING, book["true_rate"].to_numpy()
        rates |= {f"iso {name}": recalibrated(book, learning, rates[name]) for name in WITH_TWINS}
        rates |= {name: delta * rates["GLM"] + (1 - delta) * truth for name, delta in BLENDS.items()}
        book.assign(**rates).to_parquet(self._path("scored.parquet"), index=False)

    def scored(self) -> pa.Table:
        return pq.read_table(self._path("scored.parquet"))

    def analyse(
        self, table: pa.Table, sets: Integers, models: Sequence[str] = _ALL, scope: str = "tests"
    ) -> Analysis:
        columns = {"response": "claims", "exposure": "expo", "true_rate": "true_rate", "split": "given"}
        settings = Settings.build({**columns, "features": FEATURES, "predictions": models, "scope": scope})
        return analyse_in_memory(table, sets, settings)

    def _resimulated(self, seed: int) -> tuple[pa.Table, Integers]:
        """The learning set stays as it is. The other policies are dealt again, and get new claims."""
        table, random = self.scored(), np.random.default_rng(seed)
        sets, claims = self.sets(len(table)), table["claims"].to_numpy().copy()
        rest = sets >= BOOSTING
        sets[rest] = random.permutation(sets[rest])
        claims[rest] = random.poisson((table["expo"].to_numpy() * table["true_rate"].to_numpy())[rest])
        return table.drop_columns("claims").append_column("claims", pa.array(claims)), sets

    def _null_history(self, seed: int) -> list[dict[str, Any]]:
        analysis = self.analyse(*self._resimulated(_FIRST_NULL_SEED + seed), ["truth"], "paper")
        return finish(analysis).result["tests"]

    def _history(self, seed: int) -> dict[str, Any]:
        result = finish(self.analyse(*self._resimulated(seed))).result
        return {part: result[part] for part in ("tests", "models", "benchmark")}

    def histories(self, count: int, workers: int) -> Histories:
        runs = run_histories(self._history, range(count), self._path("histories"), workers)
        tests, models = (pd.DataFrame([row for run in runs for row in run[part]]) for part in ("tests", "models"))
        nulls = run_histories(self._null_history, range(_NULLS_PER_HISTORY * count), self._path("nulls"), workers)
        further = pd.DataFrame([test for run in nulls for test in run])
        null = pd.concat([tests.query("model == 'truth' and method == 'sign'"), further])
        return Histories(tests, models, pd.DataFrame([run["benchmark"] for run in runs]), null)
