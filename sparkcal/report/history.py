"""The history of reviews: one row for each period and model."""

import hashlib
import logging
import random
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol, get_args

import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal.core import storage
from sparkcal.core.errors import InputError, SparkcalError, first_cause, is_from_spark
from sparkcal.core.periods import in_likely_order
from sparkcal.core.platforms import current_session, is_databricks
from sparkcal.core.stored import check_version
from sparkcal.result.columns import Record, column_types, read_row
from sparkcal.result.model import Model, PastReview
from sparkcal.result.writing import model_columns

log = logging.getLogger("sparkcal")
_FORMAT_VERSION = 4
_TYPES = {
    str: (pa.string(), "STRING"),
    bool: (pa.bool_(), "BOOLEAN"),
    int: (pa.int64(), "BIGINT"),
    float: (pa.float64(), "DOUBLE"),
}
# The Arrow and the SQL type of each column. A table or a file that lacks one takes it as null.
_COLUMNS = {
    name: _TYPES[next(iter(get_args(hint)), hint)]
    for name, hint in (column_types(PastReview) | {"format_version": int}).items()
}
_SCHEMA = pa.schema([(name, arrow_type) for name, (arrow_type, _) in _COLUMNS.items()])
_MARKS_OF_A_HISTORY = {"period", "model", "actual_to_expected", "format_version"}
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
        """Creates the table if there is none, and adds the columns that a table lacks."""
        if not self._spark.catalog.tableExists(self._name) and not self._register_existing_files():
            empty = self._to_spark(_SCHEMA.empty_table())
            empty.writeTo(self._name).using("delta").partitionedBy(empty["period"]).create()
        present = set(self._spark.table(self._name).columns)
        if not present >= _MARKS_OF_A_HISTORY:
            raise InputError(f"The table {self._name} exists and is not a sparkcal history. Name another.")
        if added := ", ".join(f"`{name}` {kind}" for name, (_, kind) in _COLUMNS.items() if name not in present):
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

        self._run_with_retries(
            lambda: self._to_spark(rows).writeTo(self._name).overwrite(F.col("period") == period)
        )

    def read(self) -> list[Record]:
        return [row.asDict() for row in self._spark.table(self._name).collect()]


def _read_checked(history: History) -> list[Record]:
    """Reads all rows, and refuses a history that a newer release wrote."""
    records = history.read()
    for record in records:
        check_version(record.get("format_version"), _FORMAT_VERSION, "The history")
    return records


def open_history(folder: storage.Location | None, table: str | None) -> History:
    """Opens a history folder or table. It fails before anything is written if that cannot be read or written."""
    if (folder is None) == (table is None):
        raise InputError("Name either a history folder or a history table.")
    history = TableHistory(table) if table else FolderHistory(folder or ".")
    _read_checked(history)
    return history


def _history_row(label: str, model: Model, period: str, created: str) -> Record:
    """Returns a model's figures for one period. The history keeps those that it has a column for."""
    return model_columns(model) | {
        "period": period,
        "created": created,
        "model": label,
        "log10_p": model.calibration.tests[0].log10_p,
        "doubts": ", ".join(model.doubt_codes or ()) or None,
        "accepted": "\n".join(f"{doubt.doubt}: {doubt.reason}" for doubt in model.doubts.accepted) or None,
        "format_version": _FORMAT_VERSION,
    }


def add_period(
    history: History, models: Mapping[str, Model], period: str | None, created: str
) -> tuple[PastReview, ...]:
    """Stores the figures of labelled models for a period. Returns the whole history, the oldest period first."""
    if not period:
        raise InputError("A history needs a period: label the review with one, such as 2026-Q4.")
    rows = [_history_row(label, model, period, created) for label, model in models.items()]
    history.replace(period, pa.Table.from_pylist(rows, _SCHEMA))
    past = [read_row(PastReview, dict.fromkeys(_COLUMNS) | record) for record in _read_checked(history)]
    order = in_likely_order({review.period for review in past})
    return tuple(sorted(past, key=lambda review: (order.index(review.period), review.model)))
