"""The object that a review returns. It needs no Spark."""

import json
from typing import Any

import pandas as pd

from sparkcal import storage
from sparkcal.benchmark.model import Benchmark
from sparkcal.errors import unknown_name
from sparkcal.result.format import FORMAT_VERSION, TABLES
from sparkcal.result.text import csv_text, summary

RESULT_FILE = "result.json"


class Review:
    """`result` is the content of result.json. `benchmark` is the fitted one, if the review had one."""

    def __init__(self, result: dict[str, Any], benchmark: Benchmark | None = None) -> None:
        self.result = result
        self.benchmark = benchmark

    @classmethod
    def load(cls, path: storage.Location) -> "Review":
        """Opens a result.json, or the folder that holds one."""
        local = storage.local_path(path)
        if local.is_dir() if local else not str(path).endswith(".json"):
            path = storage.join(path, RESULT_FILE)
        with storage.stored_json(path, "result", FORMAT_VERSION) as stored:
            if missing := [key for key in (*TABLES, "data", "benchmark", "settings") if key not in stored]:
                raise KeyError(missing[0])
            return cls(stored)

    def table(self, name: str) -> pd.DataFrame:
        """models, tests, directions, segments, by_feature, bins, lift, lookup, curves or history."""
        if name not in TABLES:
            raise unknown_name("table", name, TABLES)
        return pd.DataFrame(self.result[name]) if self.result[name] else pd.DataFrame(columns=TABLES[name])

    @property
    def models(self) -> pd.DataFrame:
        return self.table("models")

    @property
    def tests(self) -> pd.DataFrame:
        return self.table("tests")

    @property
    def segments(self) -> pd.DataFrame:
        return self.table("segments")

    @property
    def warnings(self) -> list[str]:
        return list(self.result["warnings"])

    def to_csv(self, name: str) -> str:
        """A table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        return csv_text(self.table(name))

    def save(self, folder: storage.Location, *, csv: bool = False) -> None:
        """Writes result.json and, with `csv`, every table. Each file is whole or absent."""
        files = {f"{name}.csv": self.to_csv(name).encode("utf-8-sig") for name in TABLES if csv}
        files[RESULT_FILE] = json.dumps(self.result, allow_nan=False, indent=1).encode()
        for name, content in files.items():
            storage.write_bytes(storage.join(folder, name), content)

    def __repr__(self) -> str:
        return summary(self.result)
