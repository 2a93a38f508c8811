"""Reads small files, and writes them whole or not at all, on the driver's disk or wherever Spark can reach.

The DataFrame API cannot write one named file, so locations with a scheme (s3a://, abfss://, dbfs:/)
go through the session's Hadoop file system.
"""

import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq

from sparkcal.core.errors import InputError, first_cause, is_from_spark
from sparkcal.core.platforms import current_session, driver_is_a_container, is_connect, is_databricks

Location = str | os.PathLike[str]
# These are written to directly: an object shows only once it is complete, and a rename would be a copy.
_OBJECT_STORES = ("s3", "s3a", "s3n")


def local_path(location: Location) -> Path | None:
    """The path on the driver's disk, or None for a location that only Spark can reach."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(unquote(urlparse(text).path))
    has_scheme = re.match(r"[A-Za-z][\w+.-]+:/", text)
    return None if has_scheme else Path(text).expanduser()


def refuse_vanishing(location: Location) -> None:
    """Refuses an output without a scheme if the driver's disk will go with the job."""
    if local_path(location) and not os.fspath(location).startswith("file:") and driver_is_a_container():
        raise InputError(
            f"In cluster deploy mode, {location} would be written to the driver's container, and vanish with it. "
            "Name a store such as hdfs:// or s3a://, or put file: before the path of a mounted volume."
        )


def spark_path(path: Path) -> str:
    """A local path in the form that Spark needs.

    With no scheme, Spark would look on its default file system, such as HDFS.
    """
    text = path.absolute().as_posix()
    if is_databricks() and text.startswith(("/Volumes/", "/dbfs/")):  # mounts of stores that Spark knows by name
        return "dbfs:" + text.removeprefix("/dbfs")
    return "file:/" + text.lstrip("/")


def join(folder: Location, name: str) -> str:
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _temporary_name(name: str) -> str:
    return f".{name[:100]}.{uuid.uuid4().hex}.tmp"  # the dot hides it from Spark's readers


class _Hadoop:
    """A file that is reached through the session's Hadoop file system. It has the same methods as `_Local`."""

    def __init__(self, location: Location) -> None:
        spark: Any = current_session()
        if spark is None or is_connect(spark):
            raise InputError(
                f"{location} can be reached only through a classic Spark session. "
                "Use a path that the driver sees, such as /Volumes/... on Databricks."
            )
        self.api = spark._jvm.org.apache.hadoop.fs
        self.java_io = spark._jvm.org.apache.commons.io
        self.path = self.api.Path(os.fspath(location))
        self.system = self.path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())

    @cached_property
    def staged_path(self) -> Any:
        return self._new_temporary_path()

    def read(self, most: int = -1) -> bytes:
        stream = self.system.open(self.path)
        try:
            return bytes(self.java_io.IOUtils.toByteArray(self.java_io.input.BoundedInputStream(stream, most)))
        finally:
            stream.close()

    def _new_temporary_path(self) -> Any:
        return self.api.Path(self.path.getParent(), _temporary_name(self.path.getName()))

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
        self.content = content
        self._write(self.staged_path)

    def _rename(self, source: Any, target: Any) -> None:
        if not self.system.rename(source, target):
            raise OSError("the file system refused to rename the finished file")

    def commit(self) -> None:
        if self.system.getUri().getScheme() in _OBJECT_STORES:
            self._write(self.path)
            return
        if not self.exists():
            self._rename(self.staged_path, self.path)
            return
        # Other stores refuse to rename onto a file: set the earlier one aside until the new one stands.
        earlier = self._new_temporary_path()
        try:
            self._rename(self.path, earlier)
            self._rename(self.staged_path, self.path)
        finally:
            if not self.exists():
                self._rename(earlier, self.path)
            self.system.delete(earlier, False)

    def remove(self) -> None:
        self.system.delete(self.path, False)

    def discard(self) -> None:
        with suppress(Exception):  # the write's own error is the one to report
            self.system.delete(self.staged_path, False)


class _Local:
    """A file on the driver's disk.

    It is written in two steps: `stage` writes a temporary file beside it, and `commit` puts that in its place.
    `discard` removes the temporary file if it is still there.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.staged_path = path.parent / _temporary_name(path.name)

    def read(self, most: int = -1) -> bytes:
        with self.path.open("rb") as file:
            return file.read(most)

    def exists(self) -> bool:
        return self.path.exists()

    def is_folder(self) -> bool:
        return self.path.is_dir()

    def remove(self) -> None:
        self.path.unlink()

    def stage(self, content: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.staged_path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def commit(self) -> None:
        self.staged_path.replace(self.path)

    def discard(self) -> None:
        with suppress(OSError):
            self.staged_path.unlink()


def _file(location: Location) -> _Local | _Hadoop:
    path = local_path(location)
    return _Local(path) if path else _Hadoop(location)


def _output_file(location: Location) -> _Local | _Hadoop:
    refuse_vanishing(location)
    file = _file(location)
    if file.is_folder():
        raise IsADirectoryError("it is a folder")
    return file


@contextmanager
def _as_input_error(action: str, location: Location) -> Iterator[None]:
    """Turns an error of Spark or of the file system into an InputError that says what could not be done."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not is_from_spark(error):
            raise
        cause = getattr(error, "strerror", None) or first_cause(error)
        raise InputError(f"Cannot {action} {location}: {cause}.") from error


def read_bytes(location: Location) -> bytes:
    with _as_input_error("read", location):
        return _file(location).read()


def starts_with(location: Location, start: bytes) -> bool:
    """Whether the location is a file that starts with these bytes. No more of it is read."""
    with _as_input_error("read", location):
        file = _file(location)
        return not file.is_folder() and file.read(len(start)) == start


def _restore(file: _Local | _Hadoop, earlier: bytes | None) -> None:
    """Puts a file's `earlier` content back, or removes the file if there was none."""
    with suppress(Exception):  # if the store has gone, each file is still whole
        if earlier is None:
            file.remove()
        else:
            file.stage(earlier)
            file.commit()


def write_files(contents: Mapping[Location, bytes], remove: Iterable[Location] = ()) -> None:
    """Writes all of the files or none, and in the same step removes those in `remove` that exist.

    Nothing earlier is touched until all are written in full. A failure or an interrupt then undoes every step.
    """
    with ExitStack() as leftovers, ExitStack() as undo:
        staged = {}
        for location in contents:
            with _as_input_error("write", location):
                file = _output_file(location)
                staged[location] = file
                leftovers.callback(file.discard)
                file.stage(contents[location])
        for location in remove:
            with _as_input_error("remove", location):
                file = _file(location)
                if file.exists() and not file.is_folder():
                    undo.callback(_restore, file, file.read())
                    file.remove()
        for location, file in staged.items():
            with _as_input_error("write", location):
                # The undo comes first, since an interrupt may fall just after the commit.
                undo.callback(_restore, file, file.read() if file.exists() else None)
                file.commit()
        undo.pop_all()


def write_bytes(location: Location, content: bytes) -> None:
    write_files({location: content})


def write_parquet(location: Location, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    write_bytes(location, sink.getvalue().to_pybytes())


def check_writable(location: Location, *, is_file: bool = False) -> None:
    """Refuses a folder that cannot be written to, so that a review fails at its start and not at its end.

    With `is_file`, the location is a file, and the check writes beside it.
    """
    with _as_input_error("write to", location):
        refuse_vanishing(location)
        probe = _output_file(location) if is_file else _file(join(location, "probe"))
        if isinstance(probe, _Local):  # a refused review leaves no empty folder behind
            existing_folder = next(parent for parent in probe.path.absolute().parents if parent.exists())
            probe = _Local(existing_folder / "probe")
        probe.stage(b"")
        probe.discard()


def list_names(folder: Location) -> list[str]:
    """The sorted names in a folder, without hidden ones. Empty if the folder does not exist."""
    with _as_input_error("list", folder):
        if path := local_path(folder):
            names = [entry.name for entry in path.iterdir()] if path.exists() else []
        else:
            remote = _Hadoop(folder)
            entries = remote.system.listStatus(remote.path) if remote.system.exists(remote.path) else []
            names = [entry.getPath().getName() for entry in entries]
    return sorted(name for name in names if not name.startswith((".", "_")))
