"""The study's policies: the Swiss file, or a simulated stand-in for it."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal import InputError
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core import storage
from sparkcal.core.names import match_column
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.reading.small_csv import read_csv

POLICIES_FILE = "policies.parquet"
CATEGORIES = ["gas", "brand", "area", "ct"]
FEWEST_ROWS = 2_000


def stand_in(rows: int) -> pa.Table:
    return simulate_policies(np.arange(rows), 0).drop_columns(["id", "glm"])


def read_swiss(path: str) -> pa.Table:
    names = ["claims", "expo", *FEATURES, "truefreq"]
    request = Request(
        ReadSettings(input=path), frozenset(names), typed=frozenset(names), codes=frozenset(CATEGORIES)
    )
    table = read_csv([storage.read_bytes(path)], request)
    table = table.select([match_column(name, table.column_names) for name in names]).rename_columns(names)
    for name in names:
        if table[name].null_count:
            raise InputError(f"{name!r} is missing in {table[name].null_count} rows of {path}.")
        if name not in CATEGORIES:
            values, strict = table[name].to_numpy(), name in ("expo", "truefreq", "dens")
            if values.dtype.kind not in "if" or not np.all(
                np.isfinite(values) & (values > 0 if strict else values >= 0)
            ):
                demand = "above zero" if strict else "zero or more"
                raise InputError(f"{name!r} must be a number, {demand}, in every row of {path}.")
    return table.rename_columns([*names[:-1], "true_rate"])


def keep(policies: pa.Table, folder: Path) -> None:
    """A study goes on only with the policies that it began with."""
    if len(policies) < FEWEST_ROWS:
        raise InputError(f"The study needs at least {FEWEST_ROWS:,} policies, not {len(policies):,}.")
    path = folder / POLICIES_FILE
    if path.exists() and not pq.read_table(path).equals(policies):
        raise InputError(f"{folder} holds a study of other policies. Name a new folder.")
    storage.write_parquet(path, policies)
