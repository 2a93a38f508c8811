"""A stand-in for a laptop, and a watch on the ports that a program opens there."""

import ipaddress
import shutil
import subprocess
from contextlib import suppress

import psutil


def laptop_without_java(folder, variables):
    """The variables of a machine with no Java, and nothing in its cache."""
    tools = folder / "tools"  # all that Spark's launcher needs
    tools.mkdir()
    for name in ("bash", "env", "dirname", "ls", "grep", "ps", "chmod", "rm", "awk", "uname", "setsid", "getconf"):
        (tools / name).symlink_to(shutil.which(name) or name)
    others = {name: value for name, value in variables.items() if not name.startswith(("JAVA", "SPARK_"))}
    return others | {"PATH": str(tools), "XDG_CACHE_HOME": str(folder / "cache")}


def run_and_watch(*command, **options):
    """Runs a command. Returns its output, its errors, and the addresses that it or its children listened on."""
    process = psutil.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )
    addresses = set()
    while True:
        with suppress(psutil.Error):
            for member in (process, *process.children(recursive=True)):
                listening = (link for link in member.net_connections() if link.status == psutil.CONN_LISTEN)
                addresses |= {link.laddr.ip.removeprefix("::ffff:") for link in listening}
        with suppress(subprocess.TimeoutExpired):
            printed, errors = process.communicate(timeout=0.3)
            assert process.returncode == 0, errors[-6000:]
            return printed, errors, set(map(ipaddress.ip_address, addresses))
