"""Opens the input, whatever its kind."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from sparkcal import progress, storage
from sparkcal.engine.caching import cached
from sparkcal.engine.transport import distribute_table
from sparkcal.errors import InputError, first_cause, is_from_spark
from sparkcal.reading import columns
from sparkcal.reading.binary_tables import read_binary_table
from sparkcal.reading.csv_layout import named_columns, wide_encoding
from sparkcal.reading.files import Files
from sparkcal.reading.formats import START_BYTES, format_by_content, format_by_name
from sparkcal.reading.frames import as_spark, check_size, with_index_as_columns, with_metadata
from sparkcal.reading.large_csv import byte_lines, head_of, read_large_csv
from sparkcal.reading.money_columns import peeked_money, with_money_read
from sparkcal.reading.parquet import Footer
from sparkcal.reading.request import Request, among
from sparkcal.reading.small_csv import MAX_DRIVER_BYTES, read_csv
from sparkcal.reading.xlsx import MAX_XLSX_BYTES, read_xlsx

SMALL_CSV_BYTES = 32_000_000
_UNSEEN = "FileNotFoundException|FILE_NOT_EXIST|PATH_NOT_FOUND"


def evident_format(files: Files) -> str | None:
    """As far as the content or the name shows it."""
    if not (files.local or re.search(r"[/\\*]", files.name) or files.name.lower().endswith(".csv")):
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
    def __init__(self, spark: SparkSession, request: Request, cleanup: ExitStack, likely: str) -> None:
        self._spark, self._request, self._cleanup, self._likely = spark, request, cleanup, likely
        self._name, self._files = request.settings.input, Files(spark, request.settings.input)

    def _format(self) -> str:
        if self._request.settings.format != "auto":
            return self._request.settings.format
        return evident_format(self._files) or self._likely

    def _csv(self) -> DataFrame:
        size, request = sum(self._files.sizes.values()), self._request
        if not size:
            raise InputError("The input has no rows.")
        if size * (5 if self._name.lower().endswith(".gz") else 1) > SMALL_CSV_BYTES:
            lines = byte_lines(self._spark, self._files.path)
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
        return distribute_table(self._spark, read_csv(self._files.contents(), request))

    def _xlsx(self) -> DataFrame:
        sizes = list(self._files.sizes.values())
        if len(sizes) != 1 or sizes[0] > MAX_XLSX_BYTES:
            raise InputError("An xlsx input must be one workbook of at most 50 MB. Save it as CSV.")
        return distribute_table(self._spark, read_xlsx(self._files.contents()[0], self._request))

    def _small_contents(self, what: str) -> list[bytes]:
        if sum(self._files.sizes.values()) > MAX_DRIVER_BYTES:
            raise InputError(f"{what} is read on the driver and may have at most 1 GB. Save it as plain Parquet.")
        return self._files.contents()

    def _from_driver(self, rows: pd.DataFrame | pa.Table) -> DataFrame:
        rows = with_index_as_columns(rows) if isinstance(rows, pd.DataFrame) else rows
        names = list(rows) if isinstance(rows, pd.DataFrame) else rows.column_names
        wanted = {name for name in names if self._request.wants(name)}
        is_complete = named_columns(names, self._request) >= len(self._request.columns)
        rest = names if self._request.with_rest else ()
        return as_spark(rows, wanted if is_complete else None, self._cleanup, also=rest)

    def _binary_table(self, kind: str) -> DataFrame:
        contents = self._small_contents("A Feather, SAS or Stata file")
        if len(contents) != 1:
            raise InputError(f"{self._name} must be one file that is not empty.")
        return self._from_driver(read_binary_table(kind, contents[0], self._request))

    def _parquet_on_the_driver(self, what: str) -> DataFrame:
        if local := self._files.local:
            check_size(pyarrow.dataset.dataset(local).count_rows(), what)
            return self._from_driver(pq.read_table(local))
        return self._from_driver(
            pa.concat_tables(pq.read_table(pa.BufferReader(own)) for own in self._small_contents(what))
        )

    def _parquet(self) -> DataFrame:
        self._files.refuse_dead_files()
        what, footer, content = (
            "Parquet with nanosecond times, periods or a counting index",
            None,
            self._files.first[1],
        )
        with suppress(pa.ArrowException, OSError, ValueError):  # Spark then says what is wrong with it
            footer = Footer(content, len(self._files.sizes), self._request) if content is not None else None
        if footer and footer.needs_the_driver:
            return self._parquet_on_the_driver(what)
        schema = footer.readable_schema() if footer else None
        try:
            frame = (self._spark.read.schema(schema) if schema else self._spark.read).parquet(self._files.path)
            frame.columns  # noqa: B018 (Spark Connect looks only when asked)
        except Exception as error:
            if self._files.local and re.search(_UNSEEN, str(error)):
                return self._parquet_on_the_driver("A file that the executors cannot see")
            if "NANOS" not in str(error):
                raise
            return self._parquet_on_the_driver(what)
        return with_metadata(frame, footer.metadata()) if footer else frame

    def open(self) -> DataFrame:
        kind, request = self._format(), self._request
        if kind in ("csv", "xlsx"):
            return cached(self._csv() if kind == "csv" else self._xlsx(), self._cleanup)
        if kind == "table":
            frame = self._spark.table(self._name)
        elif kind == "delta":
            frame = self._spark.read.format(kind).load(self._files.path)
        else:
            frame = self._parquet() if kind == "parquet" else self._binary_table(kind)
        typed = [name for name in frame.columns if among(name, request.typed) and not among(name, request.codes)]
        texts = [name for name in typed if columns.is_text(frame, name) and not columns.order(frame, name)]
        return with_money_read(frame, peeked_money(frame, texts), request)


@contextmanager
def _explained(problem: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (is_from_spark(error) or isinstance(error, OSError)):
            raise
        raise InputError(f"{problem}: {first_cause(error)}") from error


def read(spark: SparkSession, request: Request, cleanup: ExitStack, likely: str = "table") -> DataFrame:
    """The input is of the `likely` format if nothing shows another."""
    name = request.settings.input
    progress.begin(f"Reading {name}")
    with _explained(f"Cannot read {name}"):
        try:
            frame = _Source(spark, request, cleanup, likely).open()
            frame.columns  # noqa: B018
        except InputError:
            raise
        except Exception as error:
            if (path := storage.local_path(name)) and path.exists() and re.search(_UNSEEN, str(error)):
                raise InputError(
                    f"The executors cannot see {name}. Copy it to a store that they share."
                ) from error
            if re.search("PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|PARSE_SYNTAX|INVALID_IDENTIFIER", str(error)):
                raise InputError(f"There is no file, folder or table {name!r}.") from error
            if re.search("not a Parquet file|CANNOT_READ_FILE_FOOTER", str(error)):
                raise InputError(f"{name} is not Parquet, or is damaged. --format names another kind.") from error
            raise
    return frame


def filtered(frame: DataFrame, condition: str | None) -> DataFrame:
    if not condition:
        return frame
    with _explained(f"Cannot apply the filter {condition!r}"):
        frame = frame.where(condition)
        if frame.isEmpty():
            raise InputError(f"No row meets the filter {condition!r}.")
    return frame
