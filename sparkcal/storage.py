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

from sparkcal.errors import InputError, first_cause, is_from_spark
from sparkcal.platforms import current_session, is_connect, is_databricks

Json = dict[str, Any]
Location = str | os.PathLike[str]
_REPLACES_WHOLE = ("s3", "s3a", "s3n")  # an object shows only once it is complete, and a rename is a copy


def local_path(location: Location) -> Path | None:
    """The path on the driver's disk, or None for a location that only Spark can reach."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(unquote(urlparse(text).path))
    return None if re.match(r"[A-Za-z][\w+.-]+:/", text) else Path(text).expanduser()


def spark_path(path: Path) -> str:
    """With no scheme, Spark would look on its default file system, such as HDFS."""
    text = path.absolute().as_posix()
    if is_databricks() and text.startswith(("/Volumes/", "/dbfs/")):  # mounts of stores that Spark knows by name
        return "dbfs:" + text.removeprefix("/dbfs")
    return "file:/" + text.lstrip("/")


def join(folder: Location, name: str) -> str:
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _temporary(name: str) -> str:
    return f".{name[:100]}.{uuid.uuid4().hex}.tmp"  # the dot hides it from Spark's readers


class _Hadoop:
    def __init__(self, location: Location) -> None:
        spark: Any = current_session()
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

    def exists(self) -> bool:
        return bool(self.system.exists(self.path))

    def _write(self, path: Any) -> None:
        stream = self.system.create(path, True)
        stream.write(bytearray(self.content))
        stream.close()

    def is_folder(self) -> bool:
        return self.exists() and bool(self.system.getFileStatus(self.path).isDirectory())

    def stage(self, content: bytes) -> None:
        if ":" in self.path.getName():
            raise OSError("the name of a remote file may not hold a colon")
        self.fresh, self.content = self._beside(), content
        self._write(self.fresh)

    def _rename(self, source: Any, target: Any) -> None:
        if not self.system.rename(source, target):
            raise OSError("the file system refused to rename the finished file")

    def commit(self) -> None:
        if self.system.getUri().getScheme() in _REPLACES_WHOLE:
            return self._write(self.path)
        if not self.exists():
            return self._rename(self.fresh, self.path)
        # Other stores refuse to rename onto a file: set the earlier one aside until the new one stands.
        self._rename(self.path, earlier := self._beside())
        try:
            self._rename(self.fresh, self.path)
        except Exception:
            self._rename(earlier, self.path)
            raise
        self.system.delete(earlier, False)
        return None

    def remove(self) -> None:
        self.system.delete(self.path, False)

    def discard(self) -> None:
        with suppress(Exception):  # the write's own error is the one to report
            self.system.delete(self.fresh, False)


class _Local:
    def __init__(self, path: Path) -> None:
        self.path, self.fresh = path, path.parent / _temporary(path.name)

    def read(self) -> bytes:
        return self.path.read_bytes()

    def exists(self) -> bool:
        return self.path.exists()

    def is_folder(self) -> bool:
        return self.path.is_dir()

    def remove(self) -> None:
        self.path.unlink()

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


def _no_folder(location: Location) -> _Local | _Hadoop:
    if (file := _file(location)).is_folder():
        raise IsADirectoryError("it is a folder")
    return file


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


def _restore(file: _Local | _Hadoop, earlier: bytes | None) -> None:
    with suppress(Exception):  # if the store has gone, each file is still whole
        if earlier is None:
            return file.remove()
        file.stage(earlier)
        file.commit()
    return None


def write_files(contents: Mapping[Location, bytes]) -> None:
    """No file replaces an earlier one until all are written in full. If one then fails, the rest are put back."""
    with ExitStack() as leftovers, ExitStack() as undo:
        staged = {}
        for location in contents:
            with _explained("write", location):
                file = staged[location] = _no_folder(location)
                leftovers.callback(file.discard)
                file.stage(contents[location])
        for location, file in staged.items():
            with _explained("write", location):
                earlier = file.read() if len(staged) > 1 and file.exists() else None
                file.commit()
                undo.callback(_restore, file, earlier)
        undo.pop_all()


def write_bytes(location: Location, content: bytes) -> None:
    write_files({location: content})


def write_parquet(location: Location, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    write_bytes(location, sink.getvalue().to_pybytes())


def check_writable(location: Location, *, is_file: bool = False) -> None:
    """Fails now, and not after the review, if nothing can be written to the folder, or beside the file."""
    with _explained("write to", location):
        probe = _no_folder(location) if is_file else _file(join(location, "probe"))
        if isinstance(probe, _Local):  # a refused review leaves no empty folder behind
            probe = _Local(next(parent for parent in probe.path.absolute().parents if parent.exists()) / "probe")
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
def stored_json(location: Location, kind: str, newest: int) -> Iterator[Json]:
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
