"""Opens an input of any kind as a Spark DataFrame: a file, a folder or a catalog table."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from sparkcal.core import progress, storage
from sparkcal.core.errors import InputError, first_cause, is_from_spark
from sparkcal.launch.session import shared_session
from sparkcal.reading import columns
from sparkcal.reading.binary_tables import read_binary_table
from sparkcal.reading.csv_layout import count_named_columns
from sparkcal.reading.files import Files
from sparkcal.reading.formats import START_BYTES, format_by_content, format_by_name
from sparkcal.reading.frames import Table, as_spark, check_size, with_index_as_columns, with_metadata
from sparkcal.reading.large_csv import byte_lines, head_of, read_large_csv
from sparkcal.reading.money_columns import find_money_columns, with_money_read
from sparkcal.reading.parquet import Footer
from sparkcal.reading.request import ReadSettings, Request, is_among
from sparkcal.reading.small_csv import MAX_DRIVER_BYTES, read_csv
from sparkcal.reading.xlsx import MAX_XLSX_BYTES, read_xlsx
from sparkcal.spark.caching import cached
from sparkcal.spark.transport import distribute_table

SMALL_CSV_BYTES = 32_000_000  # up to this size, CSV is read on the driver
_GZIP_RATIO = 5  # about how much a CSV file grows when it is unpacked
_GZIP_BYTES_PER_TASK = 20_000_000
_FILE_NOT_FOUND = "FileNotFoundException|FILE_NOT_EXIST|PATH_NOT_FOUND"


def evident_format(files: Files) -> str | None:
    """The format that the files' content or names show. None if the input may be the name of a table."""
    is_path = files.local or re.search(r"[/\\*]", files.name) or files.name.lower().endswith(".csv")
    if not is_path:
        return None
    if files.has(files.name, "_delta_log"):
        return "delta"
    name, content = files.first
    if len(files.sizes) > 1 and any(path.endswith(".parquet") for path in files.sizes):
        return "parquet"
    if content is None:
        return format_by_name(name) or "parquet"
    return format_by_content(name, content.read_at(START_BYTES, 0))


class _Source:
    """One input, with a way to read each format."""

    def __init__(self, spark: SparkSession, request: Request, cleanup: ExitStack | None, likely: str) -> None:
        self._spark = spark
        self._request = request
        self._cleanup = cleanup
        self._likely_format = likely
        self._name = request.settings.input
        self._files = Files(spark, self._name)

    def _format(self) -> str:
        if self._request.settings.format != "auto":
            return self._request.settings.format
        return evident_format(self._files) or self._likely_format

    def _read_csv(self) -> DataFrame:
        """Reads a large input in parallel where its form allows, and any other on the driver."""
        size, request = sum(self._files.sizes.values()), self._request
        if not size:
            raise InputError("The input has no rows.")
        unpacked_size = size * _GZIP_RATIO if self._name.lower().endswith(".gz") else size
        if unpacked_size > SMALL_CSV_BYTES:
            lines = byte_lines(self._spark, self._files.path)
            head = head_of(lines)
            is_utf_16 = b"\0" in head  # which Spark cannot cut into lines
            if not (is_utf_16 or request.settings.multiline):
                if lines.inputFiles()[0].lower().endswith(".gz"):  # one task unpacks; all of them parse
                    lines = lines.repartition(max(size // _GZIP_BYTES_PER_TASK, 2))
                return read_large_csv(lines, head, request)
            if size > MAX_DRIVER_BYTES:
                raise InputError(
                    "A file in UTF-16, or with line breaks in its cells, is read on the driver and may have "
                    "at most 1 GB. Save it as Parquet, or as plain UTF-8."
                )
        return distribute_table(self._spark, read_csv(self._files.contents(), request), self._cleanup)

    def _read_xlsx(self) -> DataFrame:
        sizes = list(self._files.sizes.values())
        if len(sizes) != 1 or sizes[0] > MAX_XLSX_BYTES:
            raise InputError("An xlsx input must be one workbook of at most 50 MB. Save it as CSV.")
        return distribute_table(self._spark, read_xlsx(self._files.contents()[0], self._request), self._cleanup)

    def _small_contents(self, what: str) -> list[bytes]:
        """Reads the files on the driver, unless they are too large. `what` names them in the refusal."""
        if sum(self._files.sizes.values()) > MAX_DRIVER_BYTES:
            raise InputError(f"{what} is read on the driver and may have at most 1 GB. Save it as plain Parquet.")
        return self._files.contents()

    def _send_to_spark(self, rows: pd.DataFrame | pa.Table) -> DataFrame:
        """Sends the wanted columns of a table on the driver to Spark.

        If a wanted column is absent, all are sent, so that the refusal can name the nearest.
        """
        rows = with_index_as_columns(rows) if isinstance(rows, pd.DataFrame) else rows
        names = list(rows) if isinstance(rows, pd.DataFrame) else rows.column_names
        wanted = {name for name in names if self._request.wants(name)}
        is_complete = count_named_columns(names, self._request) >= len(self._request.columns)
        rest = names if self._request.with_rest else ()
        return as_spark(rows, wanted if is_complete else None, self._cleanup, also=rest)

    def _read_binary_table(self, kind: str) -> DataFrame:
        contents = self._small_contents("A Feather, SAS or Stata file")
        if len(contents) != 1:
            raise InputError(f"{self._name} must be one file that is not empty.")
        return self._send_to_spark(read_binary_table(kind, contents[0], self._request))

    def _read_parquet_on_driver(self, what: str) -> DataFrame:
        if local := self._files.local:
            check_size(pyarrow.dataset.dataset(local).count_rows(), what)
            return self._send_to_spark(pq.read_table(local))
        return self._send_to_spark(
            pa.concat_tables(pq.read_table(pa.BufferReader(content)) for content in self._small_contents(what))
        )

    def _parquet_footer(self) -> Footer | None:
        """The footer of the first file. None if that is too large to fetch, or cannot be read."""
        content = self._files.first.content
        if content is not None:
            with suppress(pa.ArrowException, OSError, ValueError):  # Spark then says what is wrong with it
                return Footer(content, len(self._files.sizes), self._request)
        return None

    def _read_parquet(self) -> DataFrame:
        """Reads Parquet with Spark, or on the driver if Spark cannot read or cannot see it."""
        self._files.refuse_versioned_table()
        what = "Parquet with nanosecond times, periods or a counting index"
        footer = self._parquet_footer()
        if footer and footer.needs_the_driver:
            return self._read_parquet_on_driver(what)
        schema = footer.readable_schema() if footer else None
        try:
            reader = self._spark.read.schema(schema) if schema else self._spark.read
            frame = reader.parquet(self._files.path)
            frame.columns  # noqa: B018 (Spark Connect looks only when asked)
        except Exception as error:
            if self._files.local and re.search(_FILE_NOT_FOUND, str(error)):
                return self._read_parquet_on_driver("A file that the executors cannot see")
            if "NANOS" not in str(error):
                raise
            return self._read_parquet_on_driver(what)
        return with_metadata(frame, footer.metadata()) if footer else frame

    def open(self) -> DataFrame:
        """Reads the input in its format. Money and percentages that it holds as text become numbers."""
        kind, request = self._format(), self._request
        if kind in ("csv", "xlsx"):
            frame = self._read_csv() if kind == "csv" else self._read_xlsx()
            return cached(frame, self._cleanup) if self._cleanup else frame
        if kind == "table":
            frame = self._spark.table(self._name)
        elif kind == "delta":
            frame = self._spark.read.format(kind).load(self._files.path)
        elif kind == "parquet":
            frame = self._read_parquet()
        else:
            frame = self._read_binary_table(kind)
        typed = [
            name for name in frame.columns if is_among(name, request.typed) and not is_among(name, request.codes)
        ]
        texts = [name for name in typed if columns.is_text(frame, name) and not columns.order(frame, name)]
        return with_money_read(frame, find_money_columns(frame, texts), request)


@contextmanager
def _as_input_error(problem: str) -> Iterator[None]:
    """Turns an error of Spark or of the file system into an InputError that starts with `problem`."""
    try:
        yield
    except Exception as error:
        if not (is_from_spark(error) or isinstance(error, OSError)):
            raise
        raise InputError(f"{problem}: {first_cause(error)}") from error


def _hint_on_catalog(spark: SparkSession, name: str) -> str:
    """A sentence for a name that may be a table's, if the session sees no metastore."""
    may_be_a_table = re.fullmatch(r"[\w`.]+", name) and not name.lower().endswith((".csv", ".parquet", ".xlsx"))
    if not may_be_a_table or spark.conf.get("spark.sql.catalogImplementation", None) == "hive":
        return ""
    return (
        " If it is a table of a Hive metastore, set spark.sql.catalogImplementation=hive, with --conf for "
        "spark-submit or --spark-conf for sparkcal."
    )


def read(spark: SparkSession, request: Request, cleanup: ExitStack | None, likely: str = "table") -> DataFrame:
    """Reads the request's input. It is taken to be of the `likely` format if nothing shows another."""
    name = request.settings.input
    progress.begin(f"Reading {name}")
    with _as_input_error(f"Cannot read {name}"):
        try:
            frame = _Source(spark, request, cleanup, likely).open()
            frame.columns  # noqa: B018 (Spark Connect looks only when asked)
        except InputError:
            raise
        except Exception as error:
            if (path := storage.local_path(name)) and path.exists() and re.search(_FILE_NOT_FOUND, str(error)):
                raise InputError(
                    f"The executors cannot see {name}. Copy it to a store that they share."
                ) from error
            if re.search("PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|PARSE_SYNTAX|INVALID_IDENTIFIER", str(error)):
                raise InputError(
                    f"There is no file, folder or table {name!r}.{_hint_on_catalog(spark, name)}"
                ) from error
            if re.search("not a Parquet file|CANNOT_READ_FILE_FOOTER", str(error)):
                raise InputError(f"{name} is not Parquet, or is damaged. --format names another kind.") from error
            raise
    return frame


def is_location(table: Table) -> bool:
    """Whether a table is given by its path or its name."""
    return isinstance(table, str | os.PathLike)


def whole_table(
    table: Table,
    *,
    typed: Collection[str] = (),
    codes: Collection[str] = (),
    labels: Collection[str] = (),
    keys: Collection[str] = (),
    date_order: str | None = None,
) -> DataFrame:
    """Reads any table with all its columns, for a function that adds one. The roles are those of a `Request`."""
    if not is_location(table):
        return as_spark(table)
    request = Request(
        ReadSettings(input=os.fspath(table), date_order=date_order),
        frozenset({*typed, *codes, *labels}),
        keep_all=True,
        typed=frozenset(typed),
        codes=frozenset(codes),
        labels=frozenset(labels),
        keys_and_dates=frozenset({*keys, *labels}),
    )
    return read_alone(request)


def read_alone(request: Request) -> DataFrame:
    """Reads an input outside a review: nothing stays cached, and what the reader decided is logged."""
    frame = read(shared_session(), request, None)
    progress.warn(dict.fromkeys(request.notes))
    return frame


def apply_filter(frame: DataFrame, condition: str | None) -> DataFrame:
    """Keeps the rows that meet a Spark SQL condition. Refuses one that no row meets."""
    if not condition:
        return frame
    with _as_input_error(f"Cannot apply the filter {condition!r}"):
        frame = frame.where(condition)
        if frame.isEmpty():
            raise InputError(f"No row meets the filter {condition!r}.")
    return frame
