"""Downloads jars with the Ivy that pyspark brings, through a proxy and with a login if need be."""

import netrc
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlparse
from urllib.request import getproxies
from xml.sax.saxutils import quoteattr

from sparkcal.core.errors import InputError
from sparkcal.launch.java import any_java

_SECONDS = 120  # the time allowed for a jar
_MOST_REDIRECTS = 5  # Java would repeat a wrong login 20 times, which may lock the account
# What to tell the user, by a pattern in the output of a download that failed.
_CAUSES = {
    r"\b407\b|Proxy Authentication|proxy requires": "the proxy wants a login, as user:password@ in https_proxy",
    r"\b40[13]\b|Unauthorized|Forbidden|redirected too many": (
        "it wants a login, in ~/.netrc or as user:password@host in its URL"
    ),
    "PKIX": "its certificate is not trusted",
    "UnknownHost|Host .* not found": "its host is unknown; a proxy is taken from https_proxy",
    "refused|timed out|unreachable": "it, or the proxy, does not answer",
}


class JarsUnavailableError(InputError):
    """SynapseML's jars can be neither found nor downloaded. The message is a clause, for a longer sentence."""


def file_name(coordinate: str) -> str:
    """The name of the jar for a Maven coordinate, which is written group:name:version."""
    _, name, version = coordinate.split(":")
    return f"{name}-{version}.jar"


class _Repository(NamedTuple):
    address: str = ""  # without its login; with none, Ivy asks Maven Central
    user: str = ""
    password: str = ""


def _repository_at(location: str) -> _Repository:
    """The repository at a URL or in a folder, with its login from the URL or ~/.netrc."""
    address = urlparse(location if re.match(r"\w\w+:/", location) else Path(location).absolute().as_uri())
    user, password = unquote(address.username or ""), unquote(address.password or "")
    if address.hostname and not user and (path := Path.home() / ".netrc").is_file():
        try:  # given its path, Python takes the file whatever its mode, as curl does
            user, _, password = netrc.netrc(path).authenticators(address.hostname) or ("", "", "")
        except (OSError, netrc.NetrcParseError) as error:
            raise JarsUnavailableError(f"{path} cannot be read ({type(error).__name__})") from None
    _, _, host = address.netloc.rpartition("@")
    return _Repository(address._replace(netloc=host).geturl(), user, password)


def _proxy_properties() -> dict[str, str]:
    """The environment's proxy settings, as Java's system properties."""
    proxies = getproxies()
    properties: dict[str, str] = {}
    for scheme in ("http", "https"):
        address = proxies.get(scheme, "")
        proxy = urlparse(address if "://" in address else f"//{address}")
        if proxy.hostname:
            properties |= {f"{scheme}.proxyHost": proxy.hostname, f"{scheme}.proxyPort": str(proxy.port or 80)}
            if proxy.username:
                properties |= {
                    "http.proxyUser": unquote(proxy.username),
                    "http.proxyPassword": unquote(proxy.password or ""),
                }
    if not properties:
        return {}
    exempt_hosts = []
    for entry in proxies.get("no", "").split(","):
        if entry.strip():
            host = re.sub(r"^\*?\.|:\d+$", "", entry.strip())  # without a leading wildcard, and without a port
            exempt_hosts += [host, f"*.{host}"]
    return properties | {
        "http.nonProxyHosts": "|".join(exempt_hosts),
        "jdk.http.auth.tunneling.disabledSchemes": "",
    }


def _ivy_settings(repository: _Repository, realm: str) -> str:
    root = f"root={quoteattr(repository.address)}" if repository.address else ""
    login = ""
    if realm:
        values = (urlparse(repository.address).hostname or "", realm, repository.user, repository.password)
        login = "<credentials host={} realm={} username={} passwd={}/>".format(*map(quoteattr, values))
    return (
        f'<ivysettings><settings defaultResolver="maven"/>{login}<timeout-constraints>'
        '<timeout-constraint name="short" connectionTimeout="5000" readTimeout="20000"/></timeout-constraints>'
        f'<resolvers><ibiblio name="maven" m2compatible="true" usepoms="false" timeoutConstraint="short" {root}/>'
        "</resolvers></ivysettings>"
    )


def _run_ivy(coordinate: str, settings: str, folder: Path, log_level: str) -> str:
    """Has Ivy put the jar into the folder, and returns what it printed."""
    import pyspark

    (folder / "settings.xml").write_text(settings, "utf-8")
    ivy = next((Path(pyspark.__file__).parent / "jars").glob("ivy-*.jar"), "ivy.jar")
    command = [str(any_java() / "bin" / "java"), f"-Dhttp.maxRedirects={_MOST_REDIRECTS}", "-jar", str(ivy)]
    command += ["-settings", "settings.xml", "-dependency", *coordinate.split(":"), "-cache", "cache"]
    command += ["-retrieve", "[artifact]-[revision].[ext]", log_level]
    # The proxy goes in the environment and not on the command line, where other users could read a password.
    options = [f'"-D{name}={value}"' for name, value in _proxy_properties().items()]
    environment = os.environ | {"JAVA_TOOL_OPTIONS": " ".join([os.environ.get("JAVA_TOOL_OPTIONS", ""), *options])}
    try:
        process = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        return "timed out"
    return re.sub(r"Picked up .*|\d+ms", "", process.stdout + process.stderr)


def _realm_of(repository: _Repository, coordinate: str, folder: Path) -> str:
    """The realm for which the server asks a login. Ivy must be told it, and shows it only in its debug log."""
    printed = _run_ivy(coordinate, _ivy_settings(repository, ""), folder, "-debug")
    asked = re.search(r"authentication: k='(.*)@", printed)
    return asked[1] if asked else ""


def _cause_of(failure: str) -> str:
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, failure):
            return cause
    return "it does not hold them"


def download(coordinate: str, location: str | None) -> bytes:
    """Downloads a jar from the repository at `location`, or else from Maven Central."""
    repository = _repository_at(location) if location else _Repository()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        realm = _realm_of(repository, coordinate, folder) if repository.user else ""
        printed = _run_ivy(coordinate, _ivy_settings(repository, realm), folder, "-verbose")
        if (jar := folder / file_name(coordinate)).is_file():
            return jar.read_bytes()
    source = "the Maven repository that you named" if location else "Maven Central"
    raise JarsUnavailableError(f"the jars could not be had from {source} ({_cause_of(printed)})")
