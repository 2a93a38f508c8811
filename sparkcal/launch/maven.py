"""Downloads jars from a Maven repository, through a proxy and with a login if need be."""

import netrc
import os
import re
import subprocess
from base64 import b64encode
from http.client import HTTPException
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import Request, build_opener, getproxies
from xml.sax.saxutils import quoteattr

from sparkcal.core.errors import InputError
from sparkcal.launch.java import any_java

# What to tell the user, by a pattern in the output of a download that failed.
_CAUSES = {
    r"\b407\b|Proxy Authentication|proxy requires": "the proxy wants a login, as user:password@ in https_proxy",
    r"\b40[13]\b|Unauthorized|Forbidden": "it wants a login, in ~/.netrc or as user:password@host in its URL",
    "PKIX|CERTIFICATE_VERIFY": "its certificate is not trusted",
    "UnknownHost|Host .* not found|not known": "its host is unknown; a proxy is taken from https_proxy",
    "refused|timed out|unreachable": "it, or the proxy, does not answer",
}


class JarsUnavailableError(InputError):
    """SynapseML's jars can be neither found nor downloaded. The message is a clause, for a longer sentence."""


def file_name(coordinate: str) -> str:
    """The name of the jar for a Maven coordinate, which is written group:name:version."""
    _, name, version = coordinate.split(":")
    return f"{name}-{version}.jar"


def _address_and_login(repository: str) -> tuple[str, str | None]:
    """The repository's URL without its login, and the login as user:password, from the URL or ~/.netrc."""
    address = urlparse(repository if re.match(r"\w\w+:/", repository) else Path(repository).absolute().as_uri())
    user, password = unquote(address.username or ""), unquote(address.password or "")
    if address.hostname and not user and (path := Path.home() / ".netrc").is_file():
        try:  # given its path, Python takes the file whatever its mode, as curl does
            user, _, password = netrc.netrc(path).authenticators(address.hostname) or ("", "", "")
        except (OSError, netrc.NetrcParseError) as error:
            raise JarsUnavailableError(f"{path} cannot be read ({type(error).__name__})") from None
    _, _, host = address.netloc.rpartition("@")
    login = f"{user}:{password}" if user else None
    return address._replace(netloc=host).geturl(), login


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


def _write_ivy_files(coordinates: list[str], address: str | None, folder: Path) -> None:
    """Writes Ivy's settings and its list of jars. With no `address`, Ivy asks Maven Central alone."""
    root = f"root={quoteattr(address)}" if address else ""
    dependencies = ('<dependency org="{}" name="{}" rev="{}"/>'.format(*item.split(":")) for item in coordinates)
    (folder / "settings.xml").write_text(
        '<ivysettings><settings defaultResolver="maven"/><timeout-constraints>'
        '<timeout-constraint name="short" connectionTimeout="5000" readTimeout="20000"/></timeout-constraints>'
        f'<resolvers><ibiblio name="maven" m2compatible="true" usepoms="false" timeoutConstraint="short" {root}/>'
        "</resolvers></ivysettings>",
        "utf-8",
    )
    (folder / "ivy.xml").write_text(
        '<ivy-module version="2.0"><info organisation="sparkcal" module="jars"/>'
        f"<dependencies>{''.join(dependencies)}</dependencies></ivy-module>"
    )


def _download_with_ivy(coordinates: list[str], root: str | None, folder: Path, seconds: int) -> str | None:
    """Downloads the jars with the Ivy that pyspark brings. Returns what it printed if it failed, and else None."""
    import pyspark

    _write_ivy_files(coordinates, root, folder)
    ivy = next((Path(pyspark.__file__).parent / "jars").glob("ivy-*.jar"), "ivy.jar")
    command = [str(any_java() / "bin" / "java"), "-jar", str(ivy), "-settings", "settings.xml", "-ivy", "ivy.xml"]
    command += ["-cache", "cache", "-retrieve", "[artifact]-[revision].[ext]", "-verbose"]
    # The proxy goes in the environment and not on the command line, where other users could read a password.
    options = [f'"-D{name}={value}"' for name, value in _proxy_properties().items()]
    environment = os.environ | {"JAVA_TOOL_OPTIONS": " ".join([os.environ.get("JAVA_TOOL_OPTIONS", ""), *options])}
    try:
        process = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return "timed out"
    return re.sub(r"Picked up .*|\d+ms", "", process.stdout + process.stderr) if process.returncode else None


def _download_with_login(coordinates: list[str], root: str, login: str, folder: Path, seconds: int) -> str | None:
    """Downloads the jars in Python, with a login. Returns the error if that failed, and else None.

    Ivy is not used here, since it would need to be told the server's realm as well.
    """
    for coordinate in coordinates:
        group, name, version = coordinate.split(":")
        request = Request("/".join([root.rstrip("/"), *group.split("."), name, version, file_name(coordinate)]))
        request.add_unredirected_header("Authorization", f"Basic {b64encode(login.encode()).decode()}")
        try:
            with build_opener().open(request, timeout=seconds) as response:
                (folder / file_name(coordinate)).write_bytes(response.read())
        except (OSError, HTTPException) as error:
            return str(error)
    return None


def _cause_of(failure: str) -> str:
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, failure):
            return cause
    return "it does not hold them"


def download(coordinates: list[str], repository: str | None, folder: Path, seconds: int) -> None:
    """Downloads the jars into the folder, from the `repository` or else from Maven Central."""
    root, login = _address_and_login(repository) if repository else (None, None)
    if root and login:
        failure = _download_with_login(coordinates, root, login, folder, seconds)
    else:
        failure = _download_with_ivy(coordinates, root, folder, seconds)
    if failure is not None:
        source = "the Maven repository that you named" if repository else "Maven Central"
        raise JarsUnavailableError(f"the jars could not be had from {source} ({_cause_of(failure)})")
