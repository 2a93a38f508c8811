"""Opens the input, whatever its kind."""

import logging
import re
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from sparkcal.basics import storage
from sparkcal.errors import InputError, first_cause, is_from_spark
from sparkcal.reading.csv_layout import wide_encoding
from sparkcal.reading.frames import as_spark
from sparkcal.reading.large_csv import byte_lines, head_of, read_large_csv
from sparkcal.reading.request import Request
from sparkcal.reading.small_csv import MAX_DRIVER_BYTES, read_csv
from sparkcal.reading.xlsx import MAX_XLSX_BYTES, read_xlsx
from sparkcal.spark.transport import cached, distribute_table

log = logging.getLogger("sparkcal")
SMALL_CSV_BYTES = 32_000_000
_ENDINGS = {
    "csv": r"\.(csv|tsv|txt|tab|dat)(\.gz)?$|\.gz$",
    "xlsx": r"\.xls[xm]?$",
    "parquet": r"\.(parquet|parq|pq)$",
}


def _format_by_name(name: str) -> str | None:
    return next((kind for kind, ending in _ENDINGS.items() if re.search(ending, name, re.IGNORECASE)), None)


def _local_format(path: Path) -> str:
    if path.is_dir():
        if (path / "_delta_log").exists():
            return "delta"
        return next(filter(None, map(_format_by_name, storage.list_names(path))), "parquet")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or a locked Excel workbook. Save it as xlsx or CSV.")
    by_content = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}.get(start)
    return by_content or ("parquet" if _format_by_name(path.name) == "parquet" else "csv")


class _Source:
    def __init__(self, spark: SparkSession, request: Request, cleanup: ExitStack) -> None:
        self._spark, self._request, self._cleanup = spark, request, cleanup
        self._name = request.settings.input
        path = storage.local_path(self._name)
        self._local = path if path and path.exists() else None
        # Spark takes a path for a pattern, so a real file's brackets are escaped.
        self._path = re.sub(r"([][{}*?])", r"\\\1", str(self._local.absolute())) if self._local else self._name
        if self._name.startswith("file:"):
            self._path = self._name

    def _format(self) -> str:
        if self._request.settings.format != "auto":
            return self._request.settings.format
        if self._local:
            return _local_format(self._local)
        return _format_by_name(self._name) or ("parquet" if re.search(r"[/\\*]", self._name) else "table")

    def _sizes(self) -> list[int]:
        if self._local and self._local.is_file():
            return [self._local.stat().st_size]
        return [row[0] for row in self._files().select("length").collect()]

    def _files(self) -> DataFrame:
        return self._spark.read.format("binaryFile").load(self._path)

    def _contents(self) -> list[bytes]:
        if self._local and self._local.is_file():
            return [storage.read_bytes(self._local)]
        return [bytes(row[1]) for row in sorted(self._files().select("path", "content").collect()) if row[1]]

    def _csv(self) -> DataFrame:
        size, request = sum(self._sizes()), self._request
        if not size:
            raise InputError("The input has no rows.")
        if size * (5 if self._name.lower().endswith(".gz") else 1) > SMALL_CSV_BYTES:
            lines = byte_lines(self._spark, self._path)
            head = head_of(lines)
            if not (wide_encoding(head) or request.settings.multiline):
                if lines.inputFiles()[0].lower().endswith(".gz"):  # one task unpacks; all of them parse
                    lines = lines.repartition(max(size // 20_000_000, 2))
                return read_large_csv(lines, head, request)
            if size > MAX_DRIVER_BYTES:
                raise InputError(
                    "A file in UTF-16, or with line breaks in its cells, is read on the driver and may have "
                    "at most 1 GB. Save it as Parquet, or as plain UTF-8."
                )
        return distribute_table(self._spark, read_csv(self._contents(), request))

    def _xlsx(self) -> DataFrame:
        sizes = self._sizes()
        if len(sizes) != 1 or sizes[0] > MAX_XLSX_BYTES:
            raise InputError("An xlsx input must be one workbook of at most 50 MB. Save it as CSV.")
        return distribute_table(self._spark, read_xlsx(self._contents()[0], self._request))

    def _columnar(self, kind: str) -> DataFrame:
        try:
            frame = self._spark.read.format(kind).load(self._path)
            frame.columns  # noqa: B018 (Spark Connect looks only when asked)
        except Exception as error:
            if not (self._local and "NANOS" in str(error)):
                raise
            # Spark cannot read the nanosecond timestamps that pandas writes.
            return cached(as_spark(pd.read_parquet(self._local)), self._cleanup)
        return frame

    def open(self) -> DataFrame:
        kind = self._format()
        if kind in ("csv", "xlsx"):
            return cached(self._csv() if kind == "csv" else self._xlsx(), self._cleanup)
        return self._spark.table(self._name) if kind == "table" else self._columnar(kind)


def read(spark: SparkSession, request: Request, cleanup: ExitStack) -> DataFrame:
    name, condition = request.settings.input, request.settings.filter
    log.info("Reading %s", name)
    problem = f"Cannot read {name}"
    try:
        frame = _Source(spark, request, cleanup).open()
        frame.columns  # noqa: B018
        if condition:
            problem = f"Cannot apply the filter {condition!r}"
            frame = frame.where(condition)
            if frame.isEmpty():
                raise InputError(f"No row meets the filter {condition!r}.")
    except Exception as error:
        if not (is_from_spark(error) or isinstance(error, OSError)):
            raise
        if not condition or problem.startswith("Cannot read"):
            if re.search("PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|PARSE_SYNTAX|INVALID_IDENTIFIER", str(error)):
                raise InputError(f"There is no file, folder or table {name!r}.") from error
            if re.search("not a Parquet file|CANNOT_READ_FILE_FOOTER", str(error)):
                raise InputError(f"{name} is not Parquet, or is damaged. --format names another kind.") from error
        raise InputError(f"{problem}: {first_cause(error)}") from error
    return frame
