"""A result's tables as CSV, and its repairs as files for a rating engine."""

import re
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

import pandas as pd

from sparkcal.errors import InputError
from sparkcal.repair.saved import Repair, stored_correction
from sparkcal.repair.sheets import workbook
from sparkcal.result.typed import Model, Result

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        value = " ".join(value) if isinstance(value, list) and all(isinstance(v, str) for v in value) else value
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    safe = pd.DataFrame({name: [inert(value) for value in table[name]] for name in table})
    return safe.to_csv(index=False, lineterminator="\r\n")


def repair_of(model: Model) -> Repair:
    if not model.repairs:
        raise InputError(
            f"This review holds no repair of {model.name!r}. That needs a review by this sparkcal with scope "
            "full, and claims outside the test set. A twin gets none."
        )
    tables = [asdict(own) for own in model.rating_tables]
    correction = stored_correction(list(map(vars, model.repairs)), tables, model.settings.max_price_change)
    return Repair(model.name, correction, model.settings.family == "bernoulli")


def repair_files(result: Result) -> dict[str, bytes]:
    """Only of a review that had features to make rules from."""
    files: dict[str, bytes] = {}
    has_features = result.settings.features or result.settings.repair_features
    for position, model in enumerate((own for own in result.models if own.repairs and has_features), 1):
        repair, name = repair_of(model), "repair-" + re.sub(r"[^\w-]+", "_", model.name)[:60]
        while f"{name}.csv".lower() in map(str.lower, files):
            name += f"-{position}"
        files[f"{name}.csv"] = csv_text(repair.rules).encode("utf-8-sig")
        files[f"{name}.sql"] = f"{repair.to_sql('spark')}\n".encode()
        files[f"{name}.ansi.sql"] = f"{repair.to_sql('ansi')}\n".encode()
        for number, table in enumerate(repair.tables.values(), 1):
            files[f"{name}.table-{number}.csv"] = csv_text(table).encode("utf-8-sig")
        if result.settings.repair_form == "tables" and find_spec("openpyxl"):
            files[f"{name}.xlsx"] = workbook(model.name, repair._correction)
    return files
