"""Writes a result's tables as CSV, and its repairs as files for a rating engine."""

import re
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import pandas as pd

from sparkcal.core.errors import InputError
from sparkcal.findings.repair.saved import Repair
from sparkcal.report.filing import filing_of
from sparkcal.report.sentences.advice import why_not_recommended
from sparkcal.result.model import Model, Result

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_MODEL_NAME = 60  # in a file's name


def _safe_cell(value: Any) -> Any:
    """Joins a list of words, and puts an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = " ".join(value)
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def csv_text(table: pd.DataFrame) -> str:
    """Returns a table as CSV that is safe to open in a spreadsheet."""
    columns = {}
    for name in table:
        columns[_safe_cell(name)] = [_safe_cell(value) for value in table[name]]
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\r\n")


def repair_of(result: Result, model: Model) -> Repair:
    """Rebuilds a model's repair from the stored result."""
    if not model.repair.rules:
        raise InputError(
            f"This review holds no repair of {model.name!r}. That needs a review by this sparkcal with scope "
            "full, and claims outside the test set. A twin gets none."
        )
    correction = model.repair.correction(model.settings.max_price_change)
    is_probability = model.settings.family == "bernoulli"
    return Repair(model.name, correction, is_probability, why_not_recommended(model), filing_of(result, model))


def _repair_writers(result: Result) -> dict[str, Callable[[], bytes]]:
    """Returns a function that makes each file of the repairs, by the file's name.

    A review without features has no such files, unless its repair has a power of the prediction.
    """
    writers: dict[str, Callable[[], bytes]] = {}
    has_features = result.settings.features or result.settings.repair_features
    repaired_models = [
        model for model in result.models if model.repair.rules and (has_features or model.repair.powers)
    ]
    for position, model in enumerate(repaired_models, 1):
        repair = repair_of(result, model)
        name = "repair-" + re.sub(r"[^\w-]+", "_", model.name)[:_LONGEST_MODEL_NAME]
        while f"{name}.csv".lower() in map(str.lower, writers):
            name += f"-{position}"
        writers[f"{name}.csv"] = partial(csv_file, repair.rules)
        writers[f"{name}.sql"] = partial(_sql_file, repair, "spark")
        writers[f"{name}.ansi.sql"] = partial(_sql_file, repair, "ansi")
        for number, table in enumerate(repair.tables.values(), 1):
            writers[f"{name}.table-{number}.csv"] = partial(csv_file, table)
        writers[f"{name}.xlsx"] = repair._workbook
    return writers


def csv_file(table: pd.DataFrame) -> bytes:
    """Returns the content of a CSV file, with the byte order mark that Excel needs to read it as UTF-8."""
    return csv_text(table).encode("utf-8-sig")


def _sql_file(repair: Repair, dialect: str) -> bytes:
    return f"{repair.to_sql(dialect)}\n".encode()


def repair_file_names(result: Result) -> list[str]:
    """Returns the names of all the files that this result's repairs may have been written to."""
    return list(_repair_writers(result))


def repair_files(result: Result) -> dict[str, bytes]:
    """Returns the content of each file of the repairs, by its name.

    The workbooks are left out where openpyxl is not installed.
    """
    writers = _repair_writers(result).items()
    return {name: write() for name, write in writers if not name.endswith(".xlsx") or find_spec("openpyxl")}
