"""The history of reviews: one row for each period and model."""

import hashlib
import logging
import random
import re
import time
from collections.abc import Callable
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal.core import storage
from sparkcal.core.errors import InputError, SparkcalError, first_cause, is_from_spark
from sparkcal.core.periods import in_likely_order
from sparkcal.core.platforms import current_session, is_databricks
from sparkcal.result.format import TABLES, Record
from sparkcal.result.typed import Model, Result, columns_of

log = logging.getLogger("sparkcal")
FORMAT_VERSION = 4
# The columns that an older table lacks, with their SQL types.
_LATER_COLUMNS = {
    "alarm_period": "STRING",  # from version 2
    "signed_off": "BOOLEAN",  # from version 3
    "worst_error_upper": "DOUBLE",
    "advice": "STRING",  # from version 4
    "doubts": "STRING",
    "accepted": "STRING",
}
# Every column that is not listed here holds floats.
_TYPES = dict.fromkeys(("period", "created", "model", "alarm_period", "advice", "doubts", "accepted"), pa.string())
_TYPES |= {"rejected": pa.bool_(), "signed_off": pa.bool_(), "rows": pa.int64(), "format_version": pa.int64()}
_SCHEMA = pa.schema([(name, _TYPES.get(name, pa.float64())) for name in (*TABLES["history"], "format_version")])
_ATTEMPTS = 8
# Spark's errors when another run changes the table at the same time.
_CONFLICT = "Concurrent|ProtocolChanged|MetadataChanged|ALREADY_EXISTS|NON_EMPTY_LOCATION"


class History(Protocol):
    """A place that keeps the figures of each period."""

    def replace(self, period: str, rows: pa.Table) -> None:
        """Replaces one period's rows atomically, and leaves every other period as it is."""

    def read(self) -> list[Record]: ...


class FolderHistory:
    """A history in a folder, which Spark can read as one table.

    Each period has its own Parquet file, so that runs never write to the same file.
    """

    def __init__(self, folder: storage.Location) -> None:
        storage.check_writable(folder)
        self._folder = folder

    def replace(self, period: str, rows: pa.Table) -> None:
        readable = re.sub(r"[^A-Za-z0-9-]", "_", period)
        digest = hashlib.sha256(period.encode()).hexdigest()  # keeps apart two labels that read the same
        name = f"period-{readable}-{digest[:12]}.parquet"
        storage.write_parquet(storage.join(self._folder, name), rows)

    def read(self) -> list[Record]:
        records = []
        for name in storage.list_names(self._folder):
            if name.startswith("period-") and name.endswith(".parquet"):
                location = storage.join(self._folder, name)
                try:
                    records += pq.ParquetFile(pa.BufferReader(storage.read_bytes(location))).read().to_pylist()
                except pa.ArrowException as error:
                    raise InputError(f"The history file {location} is damaged: {error}") from error
        return records


class TableHistory:
    """A history in a catalog table with transactions, partitioned by period. A new one is made as Delta."""

    def __init__(self, name: str) -> None:
        spark = current_session()
        if spark is None:  # a session that sparkcal started would know neither Delta nor the catalog
            raise InputError("A history table needs an active Spark session.")
        self._spark, self._name = spark, name
        self._run_with_retries(self._create_or_upgrade)
        described = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
        is_on_s3 = any(key == "Location" and value.startswith("s3") for key, value, *_ in described)
        if is_on_s3 and not is_databricks():
            log.warning(
                "%s is on S3, where open-source Delta may lose a period if two drivers write at once. "
                "Run one review at a time, or use a history folder.",
                name,
            )

    def _to_spark(self, rows: pa.Table) -> Any:
        from pyspark.sql.pandas.types import from_arrow_schema

        values = [tuple(row.values()) for row in rows.to_pylist()]
        return self._spark.createDataFrame(values, from_arrow_schema(rows.schema)).coalesce(1)

    def _register_existing_files(self) -> bool:
        """Registers the table again if its Delta files are already there, and returns whether they were.

        A catalog that lives in memory forgets the table when its session ends, but the files stay.
        """
        if is_databricks() or self._spark.conf.get("spark.sql.catalogImplementation", None) == "hive":
            return False
        from sparkcal.reading.files import Files

        *schema, table = self._name.replace("`", "").lower().split(".")
        database = ".".join(schema) or self._spark.catalog.currentDatabase()
        home = self._spark.catalog.getDatabase(database).locationUri
        has_files = Files(self._spark, home).has(f"{home}/{table}", "_delta_log")
        if has_files:
            self._spark.catalog.createTable(self._name, f"{home}/{table}", "delta")
        return has_files

    def _create_or_upgrade(self) -> None:
        """Creates the table if there is none, and adds the columns that an older table lacks."""
        if not self._spark.catalog.tableExists(self._name) and not self._register_existing_files():
            empty = self._to_spark(_SCHEMA.empty_table())
            empty.writeTo(self._name).using("delta").partitionedBy(empty["period"]).create()
        missing = set(_SCHEMA.names) - set(self._spark.table(self._name).columns)
        if missing - set(_LATER_COLUMNS):
            raise InputError(f"The table {self._name} exists and is not a sparkcal history. Name another.")
        if missing:
            added = ", ".join(f"{name} {kind}" for name, kind in _LATER_COLUMNS.items() if name in missing)
            self._spark.sql(f"ALTER TABLE {self._name} ADD COLUMNS ({added})").collect()

    def _add_figure_columns(self, figures: list[str]) -> None:
        """Adds a column for each of these figures that the table lacks."""
        columns = self._spark.table(self._name).columns
        if added := ", ".join(f"`{name}` DOUBLE" for name in figures if name not in columns):
            self._spark.sql(f"ALTER TABLE {self._name} ADD COLUMNS ({added})").collect()

    def _run_with_retries(self, action: Callable[[], None]) -> None:
        """Runs an action on the table, and tries again after a random pause if another run got in its way."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return action()
            except Exception as error:
                if not is_from_spark(error):
                    raise
                cause = first_cause(error)
                if not re.search(_CONFLICT, f"{type(error)} {error}"):
                    raise InputError(
                        f"Cannot keep the history in the table {self._name}: {cause} "
                        "It needs Delta or another format with transactions; a history folder needs neither."
                    ) from error
            time.sleep(random.uniform(0, attempt))
        raise SparkcalError(f"The history table {self._name} could not be changed in {_ATTEMPTS} tries: {cause}")

    def replace(self, period: str, rows: pa.Table) -> None:
        from pyspark.sql import functions as F

        if figures := [name for name in rows.column_names if name not in _SCHEMA.names]:
            self._run_with_retries(lambda: self._add_figure_columns(figures))
        self._run_with_retries(
            lambda: self._to_spark(rows).writeTo(self._name).overwrite(F.col("period") == period)
        )

    def read(self) -> list[Record]:
        return [row.asDict() for row in self._spark.table(self._name).collect()]


def _read_checked(history: History) -> list[Record]:
    """Reads all rows, and refuses a history that a newer release wrote."""
    records = history.read()
    for record in records:
        storage.check_version(record.get("format_version"), FORMAT_VERSION, "The history")
    return records


def open_history(folder: storage.Location | None, table: str | None) -> History:
    """Opens a history folder or table. It fails before anything is written if that cannot be read or written."""
    if (folder is None) == (table is None):
        raise InputError("Name either a history folder or a history table.")
    history = TableHistory(table) if table else FolderHistory(folder or ".")
    _read_checked(history)
    return history


def _history_row(model: Model, period: str, created: str) -> Record:
    """Returns a model's figures for one period. The history keeps those that its schema has a column for."""
    rows = model.headline, model.level, model.shares, model.fit, model.ranking, model.alarm, model.sign_off
    figures: Record = {}
    for row in (*rows, model.decision):
        if row:
            figures |= columns_of(row)
    figures |= model.history_figures
    accepted = [f"{doubt.doubt}: {doubt.reason}" for doubt in model.raised_doubts if doubt.accepted]
    return figures | {
        "period": period,
        "created": created,
        "model": model.name,
        "log10_p": model.tests[0].log10_p,
        "advice": model.decision.advice if model.structure else None,
        "doubts": ", ".join(model.headline.doubts or ()) or None,
        "accepted": "\n".join(accepted) or None,
        "format_version": FORMAT_VERSION,
    }


def add_period(history: History, result: Result) -> list[Record]:
    """Stores a review's period in the history, and returns the whole history with the oldest period first."""
    if not (period := result.settings.period):
        raise InputError("A history needs a period: label the review with one, such as 2026-Q4.")
    marked_figures = [name for name in result.models[0].history_figures if name not in _SCHEMA.names]
    schema = pa.schema([*_SCHEMA, *(pa.field(name, pa.float64()) for name in marked_figures)])
    rows = [_history_row(model, period, result.created) for model in result.models]
    history.replace(period, pa.Table.from_pylist(rows, schema))
    columns = [*TABLES["history"], *marked_figures]
    records: list[Record] = [{name: record.get(name) for name in columns} for record in _read_checked(history)]
    order = in_likely_order({record["period"] for record in records})
    return sorted(records, key=lambda record: (order.index(record["period"]), record["model"]))
