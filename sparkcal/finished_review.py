"""The object that a review returns. It needs no Spark."""

import json
from html import escape
from typing import Any

import pandas as pd

from sparkcal import storage
from sparkcal.benchmark.saved import Benchmark
from sparkcal.errors import InputError, unknown_name
from sparkcal.repair.saved import Repair
from sparkcal.report.page import render
from sparkcal.result.exports import csv_text, repair_files, repair_of
from sparkcal.result.format import FORMAT_VERSION, TABLES, TABLES_OF_EVERY_VERSION
from sparkcal.result.typed import Result
from sparkcal.schedule.history import add_period, open_history
from sparkcal.schedule.tracking import log_review
from sparkcal.verdict.summary import summary

RESULT_FILE = "result.json"
REPORT_FILE = "report.html"
_GATES = {  # the field that each reads, and the setting that it needs
    "rejected": ("rejected", None),
    "tolerance": ("exceeds_tolerance", "tolerance"),
    "alarm": ("alarm_period", "time"),
    "unsigned": ("signed_off", "acceptable_error"),
}


def _is_table(rows: object) -> bool:
    return isinstance(rows, list) and any(isinstance(row, dict) for row in rows)


def result_file(path: storage.Location) -> storage.Location:
    local = storage.local_path(path)
    is_folder = local.is_dir() if local else not str(path).endswith(".json")
    return storage.join(path, RESULT_FILE) if is_folder else path


def framed(page: str) -> str:
    """A frame keeps a notebook's styles and ours apart."""
    style = "width:100%;height:760px;border:0"
    return f'<iframe sandbox title="sparkcal report" style="{style}" srcdoc="{escape(page)}"></iframe>'


class Review:
    """`result` is the content of result.json. `benchmark` is the fitted one, if the review had one."""

    result: dict[str, Any]
    benchmark: Benchmark | None

    def __init__(self, result: dict[str, Any], benchmark: Benchmark | None = None) -> None:
        self.result = result
        self.benchmark = benchmark

    @classmethod
    def load(cls, path: storage.Location) -> "Review":
        """Opens a result.json, or the folder that holds one."""
        with storage.stored_json(result_file(path), "result", FORMAT_VERSION) as stored:
            if missing := [
                key for key in (*TABLES_OF_EVERY_VERSION, "data", "benchmark", "settings") if key not in stored
            ]:
                raise KeyError(missing[0])
            return cls(stored)

    def table(self, name: str) -> pd.DataFrame:
        """One of the tables of result.json, such as by_feature or comparisons."""
        tables = [*TABLES, *(key for key, rows in self.result.items() if key not in TABLES and _is_table(rows))]
        if name not in tables:
            raise unknown_name("table", name, tables)
        return pd.DataFrame(self.result[name]) if self.result.get(name) else pd.DataFrame(columns=TABLES[name])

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

    def repair(self, model: str | None = None) -> Repair:
        """A base factor with rules or tables, fitted without the test rows. By default, of the first model."""
        return repair_of(Result.read(self.result).model(model))

    def tripped(self, gate: str) -> list[str]:
        """The models for which a gate trips: rejected, tolerance, alarm or unsigned. Twins trip none."""
        if gate not in _GATES:
            raise unknown_name("gate", gate, _GATES)
        if (setting := _GATES[gate][1]) and self.result["settings"].get(setting) is None:
            raise InputError(f"The gate {gate} needs the setting {setting}.")
        models = (own for own in self.result["models"] if not own.get("recalibrates"))
        return [own["model"] for own in models if bool(own.get(_GATES[gate][0])) != (gate == "unsigned")]

    def to_csv(self, name: str) -> str:
        """A table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        return csv_text(self.table(name))

    def to_html(self) -> str:
        """The report: one page that needs no network."""
        return render(Result.read(self.result))

    def save(self, folder: storage.Location, *, csv: bool = False) -> None:
        """Writes result.json, report.html and, with `csv`, all tables and repairs. Each is whole or absent."""
        write_review(self, folder, tables=csv, repairs=csv)

    def add_to_history(self, folder: storage.Location | None = None, *, table: str | None = None) -> None:
        """Stores this period's figures in a Parquet folder or a Delta table, replacing only its own.

        The review then holds the whole history, and its report shows the trend.
        """
        self.result["history"] = add_period(open_history(folder, table), Result.read(self.result))

    def log_to_mlflow(self, experiment: str | None = None) -> str:
        """Logs the figures, the result and the report to a new MLflow run, and returns its id."""
        return log_review(self.result, self.to_html(), experiment, self.result)

    def _repr_html_(self) -> str:
        return framed(self.to_html())

    def __repr__(self) -> str:
        return summary(Result.read(self.result))


def review_files(review: Review, *, tables: bool, repairs: bool) -> dict[str, bytes]:
    files = {f"{name}.csv": review.to_csv(name).encode("utf-8-sig") for name in TABLES if tables}
    return files | (repair_files(Result.read(review.result)) if repairs else {})


def write_review(review: Review, folder: storage.Location, *, tables: bool, repairs: bool) -> None:
    files = review_files(review, tables=tables, repairs=repairs)
    files[REPORT_FILE] = review.to_html().encode()
    files[RESULT_FILE] = json.dumps(review.result, allow_nan=False, indent=1).encode()
    storage.write_files({storage.join(folder, name): content for name, content in files.items()})
