"""Small files, written whole or not at all, on the driver's disk or wherever Spark can reach.

The DataFrame API cannot write one named file, so locations with a scheme (s3a://, abfss://, dbfs:/)
go through the session's Hadoop file system.
"""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal.basics.platforms import is_connect
from sparkcal.errors import InputError, first_cause, is_from_spark

Location = str | os.PathLike[str]


def local_path(location: Location) -> Path | None:
    """The path on the driver's disk, or None for a location that only Spark can reach."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(unquote(urlparse(text).path))
    return None if re.match(r"[A-Za-z][\w+.-]+:/", text) else Path(text).expanduser()


def join(folder: Location, name: str) -> str:
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _temporary(name: str) -> str:
    return f".{name[:100]}.{uuid.uuid4().hex}.tmp"  # the dot hides it from Spark's readers


class _Hadoop:
    def __init__(self, location: Location) -> None:
        from pyspark.sql import SparkSession

        spark: Any = SparkSession.getActiveSession()
        if spark is None or is_connect(spark):
            raise InputError(
                f"{location} can be reached only through a classic Spark session. "
                "Use a path that the driver sees, such as /Volumes/... on Databricks."
            )
        self.fresh: Any = None
        self.api = spark._jvm.org.apache.hadoop.fs
        self.streams = spark._jvm.org.apache.commons.io.IOUtils
        self.path = self.api.Path(os.fspath(location))
        self.system = self.path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())

    def read(self) -> bytes:
        stream = self.system.open(self.path)
        try:
            return bytes(self.streams.toByteArray(stream))
        finally:
            stream.close()

    def _beside(self) -> Any:
        return self.api.Path(self.path.getParent(), _temporary(self.path.getName()))

    def stage(self, content: bytes) -> None:
        self.fresh = self._beside()
        stream = self.system.create(self.fresh)
        stream.write(bytearray(content))
        stream.close()

    def commit(self) -> None:
        if self.system.rename(self.fresh, self.path):
            return
        # Most remote stores refuse to rename onto a file: set the earlier one aside until the new one stands.
        earlier = self._beside()
        if not (self.system.rename(self.path, earlier) and self.system.rename(self.fresh, self.path)):
            self.system.rename(earlier, self.path)
            raise OSError("the file system refused to rename the finished file")
        self.system.delete(earlier, False)

    def discard(self) -> None:
        if self.fresh is not None:
            self.system.delete(self.fresh, False)


class _Local:
    def __init__(self, path: Path) -> None:
        self.path, self.fresh = path, path.parent / _temporary(path.name)

    def read(self) -> bytes:
        return self.path.read_bytes()

    def stage(self, content: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.fresh.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def commit(self) -> None:
        self.fresh.replace(self.path)

    def discard(self) -> None:
        with suppress(OSError):
            self.fresh.unlink()


def _file(location: Location) -> _Local | _Hadoop:
    path = local_path(location)
    return _Local(path) if path else _Hadoop(location)


@contextmanager
def _explained(action: str, location: Location) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not is_from_spark(error):
            raise
        cause = getattr(error, "strerror", None) or first_cause(error)
        raise InputError(f"Cannot {action} {location}: {cause}.") from error


def read_bytes(location: Location) -> bytes:
    with _explained("read", location):
        return _file(location).read()


def write_files(contents: Mapping[Location, bytes]) -> None:
    """No file replaces an earlier one until all have been written in full."""
    with ExitStack() as leftovers:
        staged = {location: _file(location) for location in contents}
        for location, file in staged.items():
            with _explained("write", location):
                leftovers.callback(file.discard)
                file.stage(contents[location])
        for location, file in staged.items():
            with _explained("write", location):
                file.commit()


def write_bytes(location: Location, content: bytes) -> None:
    write_files({location: content})


def write_parquet(location: Location, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    write_bytes(location, sink.getvalue().to_pybytes())


def check_writable(folder: Location) -> None:
    """Fails now, and not after the review, if nothing can be written to the folder."""
    with _explained("write to", folder):
        if path := local_path(folder):  # a refused review leaves no empty folder behind
            folder = next(parent for parent in (path, *path.absolute().parents) if parent.exists())
        probe = _file(join(folder, "probe"))
        probe.stage(b"")
        probe.discard()


def list_names(folder: Location) -> list[str]:
    """The visible files of a folder; none if it does not exist."""
    with _explained("list", folder):
        if path := local_path(folder):
            names = [entry.name for entry in path.iterdir()] if path.exists() else []
        else:
            remote = _Hadoop(folder)
            entries = remote.system.listStatus(remote.path) if remote.system.exists(remote.path) else []
            names = [entry.getPath().getName() for entry in entries]
    return sorted(name for name in names if not name.startswith((".", "_")))


def check_version(found: Any, newest: int, what: str) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(f"{what} has format version {found}; this sparkcal reads up to {newest}. Upgrade it.")


def store_json(location: Location, kind: str, version: int, content: Mapping[str, Any]) -> None:
    stored = {"format": f"sparkcal {kind}", "format_version": version, **content}
    write_bytes(location, json.dumps(stored, allow_nan=False).encode())


@contextmanager
def stored_json(location: Location, kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """Opens a file that sparkcal saved. A field that the caller finds missing is reported as damage."""
    try:
        stored = json.loads(read_bytes(location))
        if stored["format"] != f"sparkcal {kind}":
            raise InputError(f"{location} holds a {stored['format']}, not a sparkcal {kind}.")
        check_version(stored["format_version"], newest, str(location))
        yield stored
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{location} is not a sparkcal {kind}, or is damaged ({error!r}).") from error
