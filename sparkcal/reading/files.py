"""Lists and reads the files of an input, on the driver's disk or wherever Spark can reach."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparkcal.core import storage
from sparkcal.core.errors import InputError, is_from_spark

_MAX_PEEKED_BYTES = 64_000_000  # Spark can hand over only a whole file
_HIDDEN = r"(^|/)[._][^=/]*(/|$)"
# What marks the folder of a table that keeps the files of its old versions.
_TABLE_MARKS = {
    "Delta": "_delta_log",
    "Hudi": ".hoodie",
    "Iceberg": "metadata/*.metadata.json",
    "Paimon": "snapshot/LATEST",
}


def _escape_pattern(path: str) -> str:
    """Escapes the wildcards in a path, since Spark takes every path for a pattern."""
    return re.sub(r"([][{}*?\\])", r"\\\1", path)


class FirstFile(NamedTuple):
    path: str
    content: pa.NativeFile | None  # None if there is no file, or it is too large to fetch


@dataclass(frozen=True)
class Files:
    """The files that an input's `name` stands for: one file, a folder or a pattern."""

    spark: SparkSession
    name: str

    @cached_property
    def local(self) -> Path | None:
        """The input's path if it exists on the driver's disk, and else None."""
        path = storage.local_path(self.name)
        return path if path and path.exists() else None

    @property
    def path(self) -> str:
        """The path to give to Spark's readers."""
        if self.local and not self.name.startswith("file:"):
            return _escape_pattern(storage.spark_path(self.local))
        return self.name

    def _spark_listing(self, path: str, *, nested: bool = True) -> DataFrame:
        """A DataFrame with the path, length and content of each file under `path`."""
        return self.spark.read.format("binaryFile").load(path, recursiveFileLookup=nested)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The size in bytes of each file that is not hidden, by its path."""
        if not self.local:
            return dict(sorted(self._spark_listing(self.path).select("path", "length").collect()))
        inside = (
            path
            for path in self.local.rglob("*")
            if not re.search(_HIDDEN, path.relative_to(self.local).as_posix())
        )
        return {str(path): path.stat().st_size for path in sorted([self.local, *inside]) if path.is_file()}

    def contents(self) -> list[bytes]:
        """Reads the files that are not empty, in the order of their paths."""
        if self.local:
            return [storage.read_bytes(path) for path, size in self.sizes.items() if size]
        files = sorted(self._spark_listing(self.path).select("path", "content").collect())
        return [bytes(content) for _, content in files if content]

    @cached_property
    def first(self) -> FirstFile:
        """The first file that is not empty, with its content if that is cheap to get."""
        path = next((path for path, size in self.sizes.items() if size), None)
        if path is None or not (self.local or self.sizes[path] <= _MAX_PEEKED_BYTES):
            return FirstFile(path or self.name, None)
        if self.local:
            return FirstFile(path, pa.OSFile(path))
        # It is listed alone, since a filter on the path would read every other file too.
        rows = self._spark_listing(_escape_pattern(path)).select("content").collect()
        return FirstFile(path, pa.BufferReader(bytes(rows[0]["content"])))

    def has(self, folder: str, pattern: str) -> bool:
        """Whether anything in the `folder` matches the `pattern`."""
        if self.local:
            return any((storage.local_path(folder) or Path(folder)).glob(pattern))
        try:
            return bool(self._spark_listing(f"{folder.rstrip('/')}/{pattern}", nested=False).columns)
        except Exception as error:  # it is not there, or may not be listed
            if not is_from_spark(error):
                raise
            return False

    def _enclosing_folders(self) -> Iterator[str]:
        """The folders that hold the first file, from the inside out."""
        folder = str(Path(self.first.path).absolute()) if self.local else _escape_pattern(self.first.path)
        while re.search(r"[^/:]/", folder.partition("://")[2] or folder):
            folder, _, _ = folder.rpartition("/")
            yield folder

    def _table_formats(self) -> list[str]:
        """The formats of versioned tables, such as Delta, that the files show signs of."""
        formats = []
        for folder in self._enclosing_folders():
            formats += [table_format for table_format, mark in _TABLE_MARKS.items() if self.has(folder, mark)]
        if any(path.endswith(".metadata.json") and "/metadata/" in path for path in self.sizes):
            formats.append("Iceberg")
        if any(re.search(r"/(base_\d+|delta_\d+_\d+)\w*/", path) for path in self.sizes):
            formats.append("Hive transactional")
        return formats

    def refuse_versioned_table(self) -> None:
        """Refuses the files of a table that keeps its old versions, since rows would be counted more than once.

        One file that is named alone is taken at the user's word.
        """
        _, _, last_part = self.name.rpartition("/")
        if len(self.sizes) == 1 and self.first.path.endswith(last_part or "/"):
            return
        formats = self._table_formats()
        if not formats:
            return
        table_format = formats[0]
        if table_format == "Delta":
            remedy = "Name the table's own folder, with no --format"
        else:
            remedy = "Name it as a catalog table"
        raise InputError(
            f"{self.name} holds files of a {table_format} table, which keeps its old versions among them. "
            f"{remedy}, and choose rows with --filter."
        )
