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

from sparkcal import storage
from sparkcal.errors import InputError, SparkcalError, first_cause, is_from_spark
from sparkcal.platforms import current_session, is_databricks
from sparkcal.reading.periods import in_likely_order
from sparkcal.result.format import TABLES, Record
from sparkcal.result.typed import Model, Result, columns_of

log = logging.getLogger("sparkcal")
FORMAT_VERSION = 3
_LATER_COLUMNS = {"alarm_period": "STRING", "signed_off": "BOOLEAN", "worst_error_upper": "DOUBLE"}  # from 2, 3, 3
_TYPES = {"period": pa.string(), "created": pa.string(), "model": pa.string(), "alarm_period": pa.string()}
_TYPES |= {"rejected": pa.bool_(), "signed_off": pa.bool_(), "rows": pa.int64(), "format_version": pa.int64()}
_SCHEMA = pa.schema([(name, _TYPES.get(name, pa.float64())) for name in (*TABLES["history"], "format_version")])
_ATTEMPTS = 8
_CONFLICT = "Concurrent|ProtocolChanged|MetadataChanged|ALREADY_EXISTS|NON_EMPTY_LOCATION"


class History(Protocol):
    def replace(self, period: str, rows: pa.Table) -> None:
        """All at once, and leaving every other period as it is."""

    def read(self) -> list[Record]: ...


class FolderHistory:
    """One Parquet file a period, so that runs never write to the same file. Spark reads it as one table."""

    def __init__(self, folder: storage.Location) -> None:
        storage.check_writable(folder)
        self._folder = folder

    def replace(self, period: str, rows: pa.Table) -> None:
        readable, digest = re.sub(r"[^A-Za-z0-9-]", "_", period), hashlib.sha256(period.encode()).hexdigest()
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
    """A catalog table with transactions, partitioned by period. A new one is made as Delta."""

    def __init__(self, name: str) -> None:
        spark = current_session()
        if spark is None:
            raise InputError("A history table needs an active Spark session.")
        self._spark, self._name = spark, name
        self._retrying(self._create)
        described = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
        if not is_databricks() and any(row[0] == "Location" and row[1].startswith("s3") for row in described):
            log.warning(
                "%s is on S3, where open-source Delta may lose a period if two drivers write at once. "
                "Run one review at a time, or use a history folder.",
                name,
            )

    def _frame(self, rows: pa.Table) -> Any:
        from pyspark.sql.pandas.types import from_arrow_schema

        values = [tuple(row.values()) for row in rows.to_pylist()]
        return self._spark.createDataFrame(values, from_arrow_schema(_SCHEMA)).coalesce(1)

    def _register(self) -> bool:
        """A catalog that lives in memory forgets the table, and its files stay."""
        if is_databricks() or self._spark.conf.get("spark.sql.catalogImplementation", None) == "hive":
            return False
        from sparkcal.reading.files import Files

        *schema, table = self._name.replace("`", "").lower().split(".")
        home = self._spark.catalog.getDatabase(
            ".".join(schema) or self._spark.catalog.currentDatabase()
        ).locationUri
        if is_there := Files(self._spark, home).has(f"{home}/{table}", "_delta_log"):
            self._spark.catalog.createTable(self._name, f"{home}/{table}", "delta")
        return is_there

    def _create(self) -> None:
        if not self._spark.catalog.tableExists(self._name) and not self._register():
            empty = self._frame(_SCHEMA.empty_table())
            empty.writeTo(self._name).using("delta").partitionedBy(empty["period"]).create()
        missing = set(_SCHEMA.names) - set(self._spark.table(self._name).columns)
        if missing - set(_LATER_COLUMNS):
            raise InputError(f"The table {self._name} exists and is not a sparkcal history. Name another.")
        if missing:
            added = ", ".join(f"{name} {kind}" for name, kind in _LATER_COLUMNS.items() if name in missing)
            self._spark.sql(f"ALTER TABLE {self._name} ADD COLUMNS ({added})").collect()

    def _retrying(self, action: Callable[[], None]) -> None:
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

        self._retrying(lambda: self._frame(rows).writeTo(self._name).overwrite(F.col("period") == period))

    def read(self) -> list[Record]:
        return [row.asDict() for row in self._spark.table(self._name).select(*_SCHEMA.names).collect()]


def _checked(history: History) -> list[Record]:
    records = history.read()
    for record in records:
        storage.check_version(record.get("format_version"), FORMAT_VERSION, "The history")
    return records


def open_history(folder: storage.Location | None, table: str | None) -> History:
    """Fails before anything is written if the history cannot be read or written."""
    if (folder is None) == (table is None):
        raise InputError("Name either a history folder or a history table.")
    history = TableHistory(table) if table else FolderHistory(folder or ".")
    _checked(history)
    return history


def _entry(model: Model, period: str, created: str) -> Record:
    figures = [
        own
        for own in (
            model.headline,
            model.level,
            model.shares,
            model.fit,
            model.ranking,
            model.alarm,
            model.sign_off,
        )
        if own
    ]
    known = {"period": period, "created": created, "model": model.name, "log10_p": model.tests[0].log10_p}
    return (
        {name: own for row in figures for name, own in columns_of(row).items()}
        | known
        | {"format_version": FORMAT_VERSION}
    )


def add_period(history: History, result: Result) -> list[Record]:
    """Returns the whole history, oldest period first."""
    if not (period := result.settings.period):
        raise InputError("A history needs a period: label the review with one, such as 2026-Q4.")
    history.replace(
        period, pa.Table.from_pylist([_entry(own, period, result.created) for own in result.models], _SCHEMA)
    )
    records: list[Record] = [
        {name: record.get(name) for name in TABLES["history"]} for record in _checked(history)
    ]
    order = in_likely_order({record["period"] for record in records})
    return sorted(records, key=lambda record: (order.index(record["period"]), record["model"]))
