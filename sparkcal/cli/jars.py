"""Finds SynapseML's jars for a local Spark: in a folder, in the cache, or in a Maven repository."""

import hashlib
import logging
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import getproxies
from xml.sax.saxutils import quoteattr

from sparkcal.basics import storage
from sparkcal.cli.java import java_home
from sparkcal.errors import InputError

log = logging.getLogger("sparkcal")
_SECONDS = 120
# All that training needs, of the 24 that the Maven package would bring.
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


class JarsUnavailableError(InputError):
    pass


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparkcal" / "jars"


def _file_name(coordinate: str) -> str:
    return "{1}-{2}.jar".format(*coordinate.split(":"))


def _ivy_files(coordinates: list[str], repository: str | None) -> dict[str, str]:
    """With no root, Ivy asks Maven Central alone."""
    if repository and not urlparse(repository).scheme:
        repository = Path(repository).absolute().as_uri()
    root = f"root={quoteattr(repository)}" if repository else ""
    dependencies = ('<dependency org="{}" name="{}" rev="{}"/>'.format(*item.split(":")) for item in coordinates)
    return {
        "settings.xml": '<ivysettings><settings defaultResolver="maven"/><timeout-constraints>'
        '<timeout-constraint name="short" connectionTimeout="5000" readTimeout="20000"/></timeout-constraints>'
        f'<resolvers><ibiblio name="maven" m2compatible="true" usepoms="false" timeoutConstraint="short" {root}/>'
        "</resolvers></ivysettings>",
        "ivy.xml": '<ivy-module version="2.0"><info organisation="sparkcal" module="jars"/>'
        f"<dependencies>{''.join(dependencies)}</dependencies></ivy-module>",
    }


def _proxy_options() -> list[str]:
    options = []
    for scheme, address in getproxies().items():
        if scheme in ("http", "https") and (proxy := urlparse(address)).hostname:
            options += [f"-D{scheme}.proxyHost={proxy.hostname}", f"-D{scheme}.proxyPort={proxy.port or 80}"]
    return options


def _download(coordinates: list[str], repository: str | None, folder: Path) -> None:
    """Runs the Ivy that ships with Spark. The system's Java goes first: it knows the company's certificates."""
    import pyspark

    for name, content in _ivy_files(coordinates, repository).items():
        (folder / name).write_text(content)
    java = shutil.which("java") or str(java_home() / "bin" / "java")
    ivy = next((Path(pyspark.__file__).parent / "jars").glob("ivy-*.jar"), "ivy.jar")
    command = [java, *_proxy_options(), "-jar", str(ivy), "-settings", "settings.xml", "-ivy", "ivy.xml"]
    command += ["-cache", "cache", "-retrieve", "[artifact]-[revision].[ext]"]
    source = "the Maven repository that you named" if repository else "Maven Central"
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise JarsUnavailableError(f"{source} gave no jars within {_SECONDS} s") from None
    if done.returncode:
        untrusted = " (Java does not trust its certificate)" if "PKIX" in done.stdout + done.stderr else ""
        raise JarsUnavailableError(f"the jars could not be had from {source}{untrusted}")


def _is_intact(path: Path, digest: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest


def fetch(digests: dict[str, str], repository: str | None = None) -> list[Path]:
    """Jars by Maven coordinate and SHA-256, downloaded once and then kept for use offline."""
    paths = {coordinate: cache_folder() / _file_name(coordinate) for coordinate in digests}
    if missing := [item for item, path in paths.items() if not _is_intact(path, digests[item])]:
        log.info("Fetching %d jars, once, into %s", len(missing), cache_folder())
        with tempfile.TemporaryDirectory() as folder:
            _download(missing, repository, Path(folder))
            for coordinate in missing:
                fetched = Path(folder) / paths[coordinate].name
                if not _is_intact(fetched, digests[coordinate]):
                    raise JarsUnavailableError(f"the download of {fetched.name} does not match its checksum")
                storage.write_bytes(paths[coordinate], fetched.read_bytes())
    return list(paths.values())


def synapseml_jars(folder: str | None = None, repository: str | None = None) -> list[Path]:
    if folder is None:
        return fetch(_JARS, repository)
    if not Path(folder).is_dir():
        raise InputError(f"There is no folder of jars {folder!r}.")
    jars = sorted(Path(folder).absolute().glob("*.jar"))
    needed = (coordinate.split(":")[1].split("_")[0] for coordinate in _JARS)
    if absent := [name for name in needed if not any(name in jar.name for jar in jars)]:
        raise JarsUnavailableError(f"{folder} has no jar for {', '.join(absent)}")
    return jars
