"""Small files, written whole or not at all, on the driver's disk or wherever Spark can reach.

The DataFrame API cannot write one named file, so locations with a scheme (s3a://, abfss://, dbfs:/)
go through the session's Hadoop file system.
"""

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from sparkcal.errors import InputError, first_cause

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
        if spark is None or "connect" in type(spark).__module__:
            raise InputError(
                f"{location} can be reached only through a classic Spark session. "
                "Use a path that the driver sees, such as /Volumes/... on Databricks."
            )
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

    def write(self, content: bytes) -> None:
        folder, name = self.path.getParent(), self.path.getName()
        fresh, earlier = (self.api.Path(folder, _temporary(name)) for _ in range(2))
        stream = self.system.create(fresh)
        stream.write(bytearray(content))
        stream.close()
        if self.system.rename(fresh, self.path):
            return
        # Most remote stores refuse to rename onto a file: set the earlier one aside until the new one stands.
        if not (self.system.rename(self.path, earlier) and self.system.rename(fresh, self.path)):
            self.system.rename(earlier, self.path)
            raise OSError("the file system refused to rename the finished file")
        self.system.delete(earlier, False)


@contextmanager
def _explained(action: str, location: Location) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith(("py4j", "pyspark")):
            raise
        cause = getattr(error, "strerror", None) or first_cause(error)
        raise InputError(f"Cannot {action} {location}: {cause}.") from error


def read_bytes(location: Location) -> bytes:
    with _explained("read", location):
        path = local_path(location)
        return path.read_bytes() if path else _Hadoop(location).read()


def write_bytes(location: Location, content: bytes) -> None:
    with _explained("write", location):
        path = local_path(location)
        if path is None:
            _Hadoop(location).write(content)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        fresh = path.with_name(_temporary(path.name))
        try:
            with fresh.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            fresh.replace(path)
        finally:
            fresh.unlink(missing_ok=True)


def check_writable(folder: Location) -> None:
    """Fails now, and not after the review, if nothing can be written to the folder."""
    with _explained("write to", folder):
        path = local_path(folder)
        if path is None:
            remote = _Hadoop(join(folder, _temporary("probe")))
            remote.system.create(remote.path).close()
            remote.system.delete(remote.path, False)
            return
        nearest = next(parent for parent in (path, *path.absolute().parents) if parent.exists())
        probe = nearest / _temporary("probe")
        probe.touch()
        probe.unlink()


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
        raise InputError(
            f"{what} has format version {found}; this sparkcal reads up to {newest}. Upgrade it."
        )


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
