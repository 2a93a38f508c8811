"""Finds SynapseML's jars for a local Spark: in a folder, in the cache, or in a Maven repository."""

import hashlib
import logging
import os
from pathlib import Path

from sparkcal.core import storage
from sparkcal.core.errors import InputError
from sparkcal.launch.maven import JarsUnavailableError, download, file_name

log = logging.getLogger("sparkcal")
# The SHA-256 of each jar that training needs, by its Maven coordinate. The whole package would bring 24 jars.
_JARS = {
    "com.microsoft.azure:synapseml-lightgbm_2.12:1.1.3": (
        "c4b0acf2f499721f8c76221a46968505b3f59451daccab8c4589848dfd282779"
    ),
    "com.microsoft.azure:synapseml-core_2.12:1.1.3": (
        "d300d3a381190c0b8e1c4c7d7f8983c0086107f95466a8614068f3530832529e"
    ),
    "com.microsoft.ml.lightgbm:lightgbmlib:3.3.510": (
        "f2b1b13172699832594303ab4c04f3bc8fc2d24737e3e8c11d98d69a88c09272"
    ),
    "io.spray:spray-json_2.12:1.3.5": ("83ace1f85b0db3b6405e1cf4522884a2aebb2119318c5b3030dfdd17b62a8079"),
}


def cache_folder() -> Path:
    """The folder in which downloaded jars are kept."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparkcal" / "jars"
    except RuntimeError:
        raise JarsUnavailableError("this user has no home folder to keep jars in; set XDG_CACHE_HOME") from None


def _is_intact(path: Path, digest: str) -> bool:
    """Whether the file exists and has this SHA-256."""
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == digest
    except OSError:
        return False


def fetch(digests: dict[str, str], repository: str | None = None) -> list[Path]:
    """Gives the paths of jars, downloading those that are not in the cache yet. Later calls then work offline.

    `digests` holds the SHA-256 of each jar, by its Maven coordinate.
    """
    paths = {coordinate: cache_folder() / file_name(coordinate) for coordinate in digests}
    for coordinate, path in paths.items():
        if _is_intact(path, digests[coordinate]):
            continue
        log.info("Fetching %s, once, into %s", path.name, path.parent)
        content = download(coordinate, repository)
        if hashlib.sha256(content).hexdigest() != digests[coordinate]:
            raise JarsUnavailableError(f"the download of {path.name} does not match its checksum")
        try:
            storage.write_bytes(path, content)
        except InputError as error:
            raise JarsUnavailableError(f"the jars cannot be kept in {path.parent}") from error
    return list(paths.values())


def _library_name(coordinate: str) -> str:
    """The name in a Maven coordinate, without its Scala version."""
    _, artifact, _ = coordinate.split(":")
    name, _, _ = artifact.partition("_")
    return name


def synapseml_jars(folder: str | None = None, repository: str | None = None) -> list[Path]:
    """The paths of SynapseML's jars: those in `folder` if it is given, and else those that `fetch` gives."""
    if folder is None:
        return fetch(_JARS, repository)
    if not Path(folder).is_dir():
        raise InputError(f"There is no folder of jars {folder!r}.")
    jars = sorted(Path(folder).absolute().glob("*.jar"))
    needed = map(_library_name, _JARS)
    if absent := [name for name in needed if not any(name in jar.name for jar in jars)]:
        raise JarsUnavailableError(f"{folder} has no jar for {', '.join(absent)}")
    return jars
