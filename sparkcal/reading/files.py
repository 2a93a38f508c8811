"""The files of an input, on the driver's disk or wherever Spark can reach."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkcal import storage
from sparkcal.errors import InputError, is_from_spark

_PEEKED_BYTES = 64_000_000  # Spark can hand over only a whole file
_LEVELS_UP = 5
_HIDDEN = r"(^|/)[._][^=/]*(/|$)"
# What marks the folder of a table that keeps dead files.
_TABLE_MARKS = {
    "Delta": "_delta_log",
    "Hudi": ".hoodie",
    "Iceberg": "metadata/*.metadata.json",
    "Paimon": "snapshot/LATEST",
}


def _escaped(path: str) -> str:
    """Spark takes a path for a pattern."""
    return re.sub(r"([][{}*?])", r"\\\1", path)


@dataclass(frozen=True)
class Files:
    spark: SparkSession
    name: str

    @cached_property
    def local(self) -> Path | None:
        path = storage.local_path(self.name)
        return path if path and path.exists() else None

    @property
    def path(self) -> str:
        """For Spark's readers."""
        return (
            _escaped(storage.spark_path(self.local))
            if self.local and not self.name.startswith("file:")
            else self.name
        )

    def _remote(self, path: str, *, nested: bool = True) -> DataFrame:
        return self.spark.read.format("binaryFile").load(path, recursiveFileLookup=nested)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of the visible files, by their paths."""
        if not self.local:
            return dict(sorted(self._remote(self.path).select("path", "length").collect()))
        inside = (
            path
            for path in self.local.rglob("*")
            if not re.search(_HIDDEN, path.relative_to(self.local).as_posix())
        )
        return {str(path): path.stat().st_size for path in sorted([self.local, *inside]) if path.is_file()}

    def contents(self) -> list[bytes]:
        if self.local:
            return [storage.read_bytes(path) for path, size in self.sizes.items() if size]
        return [
            bytes(row[1]) for row in sorted(self._remote(self.path).select("path", "content").collect()) if row[1]
        ]

    @cached_property
    def first(self) -> tuple[str, pa.NativeFile | None]:
        """The name of the first file that is not empty and, if that is cheap, its content."""
        path = next((path for path, size in self.sizes.items() if size), None)
        if path is None or not (self.local or self.sizes[path] <= _PEEKED_BYTES):
            return path or self.name, None
        if self.local:
            return path, pa.OSFile(path)
        found = self._remote(self.path).where(F.col("path") == path)
        return path, pa.BufferReader(bytes(found.select("content").collect()[0][0]))

    def has(self, folder: str, pattern: str) -> bool:
        if self.local:
            return any((storage.local_path(folder) or Path(folder)).glob(pattern))
        try:
            return bool(self._remote(f"{folder.rstrip('/')}/{pattern}", nested=False).columns)
        except Exception as error:  # it is not there, or may not be listed
            if not is_from_spark(error):
                raise
            return False

    def _folders(self) -> Iterator[str]:
        """Those of the first file, from the inside out."""
        folder = str(Path(self.first[0]).absolute()) if self.local else _escaped(self.first[0])
        for _ in range(_LEVELS_UP):
            if re.search(r"[^/:]/", folder.partition("://")[2] or folder):
                yield (folder := folder.rpartition("/")[0])

    def refuse_dead_files(self) -> None:
        """One file that is named alone is taken at the user's word."""
        if len(self.sizes) == 1 and self.first[0].endswith(self.name.rpartition("/")[2] or "/"):
            return
        kinds = [
            kind for folder in self._folders() for kind, mark in _TABLE_MARKS.items() if self.has(folder, mark)
        ]
        kinds += ["Hive transactional" for path in self.sizes if re.search(r"/(base_\d+|delta_\d+_\d+)\w*/", path)]
        if kinds:
            remedy = (
                "Name the table's own folder, with no --format"
                if kinds[0] == "Delta"
                else "Name it as a catalog table"
            )
            raise InputError(
                f"{self.name} holds files of a {kinds[0]} table, which keeps its old versions among them. "
                f"{remedy}, and choose rows with --filter."
            )
