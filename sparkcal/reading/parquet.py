"""Finds what pandas and polars have put in a Parquet file that Spark would refuse, lose or misread."""

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from sparkcal.reading.frames import Metadata, metadata_of
from sparkcal.reading.request import Request

_MAX_SMALL_FILE_ROWS = 2_000_000
# The Arrow types that Spark lacks, and those that it reads them as.
_READ_AS = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.large_string(): pa.string(),
    pa.large_binary(): pa.binary(),
}


def _value_type(kind: pa.DataType) -> pa.DataType:
    """The type of a category's levels, or else the type itself."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_foreign_to_spark(field: pa.Field) -> bool:
    """Whether Spark would refuse or misread a Parquet column of this type."""
    kind = field.type
    is_extension = isinstance(kind, pa.BaseExtensionType) or b"ARROW:extension:name" in (field.metadata or {})
    is_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
    return (
        is_extension
        or is_nanoseconds
        or pa.types.is_duration(kind)
        or pa.types.is_time(kind)
        or kind in (pa.null(), pa.float16())
    )


class Footer:
    """The footer of an input's first Parquet file. `files` is the number of files in the input."""

    def __init__(self, content: pa.NativeFile, files: int, request: Request) -> None:
        self._file = pq.ParquetFile(content)
        self._request = request
        self._schema = self._file.schema_arrow
        self._is_small = files == 1 and self._file.metadata.num_rows <= _MAX_SMALL_FILE_ROWS
        # Spark writes its own times as INT96, which Arrow shows as nanoseconds.
        spark_times = {column.path for column in self._file.schema if column.physical_type == "INT96"}
        self._foreign = [
            field.name for field in self._schema if _is_foreign_to_spark(field) and field.name not in spark_times
        ]

    @property
    def needs_the_driver(self) -> bool:
        """Whether the driver must read the file, since a column that Spark cannot read is wanted.

        In one small file, a column that is only passed on counts as wanted too.
        """
        # pandas stores an index that counts up as its first and last number, so no column holds it.
        indexes = (self._schema.pandas_metadata or {}).get("index_columns", [])
        range_indexes = [
            str(index["name"]) for index in indexes if isinstance(index, dict) and index["name"] is not None
        ]
        is_cheap = self._request.with_rest and self._is_small
        unreadable = self._foreign + [name for name in range_indexes if name not in self._schema.names]
        return any(is_cheap or self._request.wants(name) for name in unreadable)

    def readable_schema(self) -> T.StructType | None:
        """The schema without the columns that Spark would refuse. None if it can read them all."""
        if not self._foreign:
            return None
        fields = []
        for name, kind in {field.name: _value_type(field.type) for field in self._schema}.items():
            if name not in self._foreign and not pa.types.is_nested(kind):
                spark_type = from_arrow_type(_READ_AS.get(kind, kind), prefer_timestamp_ntz=True)
                fields.append(T.StructField(name, spark_type))
        return T.StructType(fields)

    def metadata(self) -> Metadata:
        """The orders of categories and the zones of times, from the first row group.

        The zone UTC is left out: Spark writes every time as UTC, so it tells nothing here.
        """
        ordered, zoned = [], []
        for field in self._schema:
            if pa.types.is_dictionary(field.type) and field.type.ordered:
                ordered.append(field.name)
            elif pa.types.is_timestamp(field.type) and field.type.tz not in (None, "UTC"):
                zoned.append(field.name)
        if not (ordered or zoned) or not self._file.num_row_groups:
            return {}
        return metadata_of(self._file.read_row_group(0, ordered + zoned))
