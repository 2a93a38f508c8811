"""The object that `review_tariff` returns. It needs no Spark."""

import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from sparkcal import storage
from sparkcal.benchmark.saved import Benchmark
from sparkcal.errors import InputError, unknown_name
from sparkcal.finished_review import REPORT_FILE, RESULT_FILE, Review, framed, result_file, review_files
from sparkcal.report.tariff_page import render_tariff
from sparkcal.result.exports import csv_text
from sparkcal.result.format import Record
from sparkcal.result.tariff import FORMAT_VERSION, TariffResult, label_of
from sparkcal.schedule.tracking import log_review
from sparkcal.verdict.tariff import TOO_FEW, tariff_summary

_EFFECTS = ["peril", "part", "effect", "effect_lower", "effect_upper", "expected", "actual"]
_TABLES = {
    "waterfall": _EFFECTS,
    "segment_waterfall": ["rule", *_EFFECTS],
    "claims": ["peril", "fate", "claims", "amount"],
}
_HEADLINE = (
    "rejected",
    "advice",
    "doubts",
    "actual_to_expected",
    "signed_off",
    "alarm_period",
    "model",
    "verdict",
)
_UNTESTED = {"rejected": False, "advice": "check", "doubts": [], "verdict": TOO_FEW}


class TariffReview:
    """`result` is the content of result.json. Its last part is the total."""

    result: dict[str, Any]

    def __init__(self, result: dict[str, Any], benchmarks: Sequence[Benchmark | None] = ()) -> None:
        self.result = json.loads(
            json.dumps({"format": "sparkcal tariff", "format_version": FORMAT_VERSION} | result)
        )
        self._benchmarks = dict(enumerate(benchmarks))

    @classmethod
    def load(cls, path: storage.Location) -> "TariffReview":
        """Opens a tariff's result.json, or the folder that holds one."""
        with storage.stored_json(result_file(path), "tariff", FORMAT_VERSION) as stored:
            TariffResult.read(stored)
            return cls(dict(stored))

    def table(self, name: str) -> pd.DataFrame:
        """One of parts, waterfall, segment_waterfall and claims."""
        if name == "parts":
            return self.parts
        if name not in _TABLES:
            raise unknown_name("table", name, ("parts", *_TABLES))
        return pd.DataFrame(self.result[name], columns=_TABLES[name])

    @property
    def parts(self) -> pd.DataFrame:
        """One row for each peril and part, without the total."""
        rows = []
        for own in self.result["parts"][:-1]:
            model = own["result"]["models"][0] if own["result"] else _UNTESTED
            rows.append([own["peril"], own["part"], own["p_adjusted"], *map(model.get, _HEADLINE)])
        return pd.DataFrame(rows, columns=["peril", "part", "p_adjusted", *_HEADLINE])

    @property
    def waterfall(self) -> pd.DataFrame:
        return self.table("waterfall")

    @property
    def warnings(self) -> list[str]:
        return list(self.result["warnings"])

    @property
    def total(self) -> Review:
        return Review(self.result["parts"][-1]["result"], self._benchmarks.get(len(self.result["parts"]) - 1))

    def review(self, peril: str, part: str) -> Review:
        """The part is frequency, severity or premium."""
        found = {own["part"]: number for number, own in enumerate(self.result["parts"]) if own["peril"] == peril}
        if not found:
            raise unknown_name("peril", peril, self.result["perils"])
        if part not in found:
            raise unknown_name(f"part of {peril!r} called", part, found)
        if not (result := self.result["parts"][found[part]]["result"]):
            raise InputError(f"{peril} {part}: {TOO_FEW}")
        return Review(result, self._benchmarks.get(found[part]))

    def _reviewed(self) -> dict[str, Record]:
        return {
            label_of(own["peril"], own["part"]): own["result"] for own in self.result["parts"] if own["result"]
        }

    def _as_one(self) -> Review:
        """The parts as the models of one review, which is how histories, gates and MLflow see them."""
        tables = {
            name: [row | {"model": label} for label, own in self._reviewed().items() for row in own[name]]
            for name in ("models", "tests", "periods")
        }
        return Review(self.total.result | tables)

    def tripped(self, gate: str) -> list[str]:
        """The parts for which a gate trips. One that could not be reviewed is unsigned."""
        untested = [label_of(own["peril"], own["part"]) for own in self.result["parts"] if not own["result"]]
        return self._as_one().tripped(gate) + (untested if gate == "unsigned" else [])

    def add_to_history(self, folder: storage.Location | None = None, *, table: str | None = None) -> None:
        """As for a review, with each part as a model such as "theft frequency"."""
        (merged := self._as_one()).add_to_history(folder, table=table)
        for label, own in self._reviewed().items():
            rows = (row for row in merged.result["history"] if row["model"] == label)
            own["history"] = [row | {"model": own["models"][0]["model"]} for row in rows]

    def log_to_mlflow(self, experiment: str | None = None) -> str:
        """Logs every part's figures, the result and the report to a new MLflow run, and returns its id."""
        return log_review(self._as_one().result, self.to_html(), experiment, self.result)

    def to_html(self) -> str:
        """The report: one page that needs no network."""
        return render_tariff(TariffResult.read(self.result))

    def save(self, folder: storage.Location, *, csv: bool = False) -> None:
        """Writes result.json, report.html and, with `csv`, all tables and each part's repair."""
        write_tariff(self, folder, tables=csv, repairs=csv)

    def _repr_html_(self) -> str:
        return framed(self.to_html().replace("<head>", '<head><base href="about:srcdoc">', 1))

    def __repr__(self) -> str:
        return tariff_summary(TariffResult.read(self.result))


def write_tariff(tariff: TariffReview, folder: storage.Location, *, tables: bool, repairs: bool) -> None:
    files = {
        f"{name}.csv": csv_text(tariff.table(name)).encode("utf-8-sig") for name in ("parts", *_TABLES) if tables
    }
    for number, (label, result) in enumerate(tariff._reviewed().items(), 1):
        prefix = f"{number}-" + re.sub(r"[^\w-]+", "-", label)[:60]
        files |= {
            f"{prefix}.{name}": own
            for name, own in review_files(Review(result), tables=tables, repairs=repairs).items()
        }
    files |= {
        REPORT_FILE: tariff.to_html().encode(),
        RESULT_FILE: json.dumps(tariff.result, allow_nan=False).encode(),
    }
    storage.write_files({storage.join(folder, name): content for name, content in files.items()})
