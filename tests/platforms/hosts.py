"""A standalone Spark on three test hosts: network namespaces with no route out and no shared disk."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

from sparkcal.launch.java import java_home
from tests.support import QUICK_JVM, run, unavailable

SPARK_HOME = Path(pyspark.__file__).parent
ADDRESSES = {"driver": "10.213.0.1", "worker1": "10.213.0.2", "worker2": "10.213.0.3"}
WORKERS = ("worker1", "worker2")
MASTER = "spark://driver:7077"


def hardware_address(host):
    return f"02:00:00:00:00:0{ADDRESSES[host][-1]}"


def wait_for(log, words, seconds=120):
    deadline = time.monotonic() + seconds
    while words not in log.read_text():
        assert time.monotonic() < deadline, log.read_text()[-4000:]
        time.sleep(0.1)


class Hosts:
    """Each host sees its own folder under `disks` and no other's."""

    def __init__(self, folder, environment, cleanup):
        self.folder, self._cleanup = folder, cleanup
        self._prefix = f"sparkcal{os.getpid()}-"
        self._environment = {name: value for name, value in environment.items() if "SPARK_LOCAL" not in name} | {
            "SPARK_HOME": str(SPARK_HOME),
            "JAVA_HOME": str(java_home()),
            "PYSPARK_PYTHON": sys.executable,
            "SPARK_MASTER_OPTS": f"{QUICK_JVM} -Dspark.master.rest.enabled=false -Dspark.worker.timeout=20",
            "SPARK_WORKER_OPTS": f"{QUICK_JVM} -Dspark.worker.timeout=20",
        }
        names = "".join(f"{address} {host}\n" for host, address in ADDRESSES.items())
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        for name in ("disk", *(f"disks/{host}" for host in ADDRESSES)):
            (folder / name).mkdir(parents=True)

    def namespace(self, host):
        return self._prefix + host

    def _ip(self, host, command):
        run("ip", "-n", self.namespace(host), *command.split())

    def connect(self):
        for host in ADDRESSES:
            run("ip", "netns", "add", self.namespace(host))
            self._cleanup.callback(run, "ip", "netns", "delete", self.namespace(host))
            self._ip(host, "link set lo up")
        self._ip("driver", f"link add eth0 address {hardware_address('driver')} type bridge")
        for host in WORKERS:
            peer = f"peer name eth0 address {hardware_address(host)} netns {self.namespace(host)}"
            self._ip("driver", f"link add {host} type veth {peer}")
            self._ip("driver", f"link set {host} master eth0 up")
        for host, address in ADDRESSES.items():
            self._ip(host, f"address add {address}/24 dev eth0")
            self._ip(host, "link set eth0 up")
            for other in set(ADDRESSES) - {host}:  # or a lost host would be reported as unreachable
                self._ip(host, f"neighbour add {ADDRESSES[other]} lladdr {hardware_address(other)} dev eth0")

    def start(self, host, log, *command):
        """The command runs in `disk`, which on each host is that host's own folder."""
        disk = self.folder / "disk"
        steps = [
            ["hostname", host],
            ["mount", "--bind", self.folder / "hosts", "/etc/hosts"],
            ["mount", "--bind", self.folder / "disks" / host, disk],
            ["mount", "-t", "tmpfs", "none", self.folder / "disks"],
            ["cd", disk],
            ["exec", *command],
        ]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        inside = ["ip", "netns", "exec", self.namespace(host), "unshare", "--uts", "--mount", "sh", "-c", script]
        environment = self._environment | dict.fromkeys(("SPARK_LOCAL_DIRS", "TMPDIR"), str(disk))
        environment["SPARK_LOCAL_IP"] = ADDRESSES[host]
        with log.open("w") as file:
            process = subprocess.Popen(inside, env=environment, stdout=file, stderr=file)
        self._cleanup.callback(end, process)
        return process

    def start_spark(self):
        launcher, package = SPARK_HOME / "bin/spark-class", "org.apache.spark.deploy"
        self.start("driver", self.folder / "master.log", launcher, f"{package}.master.Master", "--host", "driver")
        wait_for(self.folder / "master.log", "ALIVE")
        for host in WORKERS:
            options = ["--host", host, "--cores", 1, "--memory", "2g", "--work-dir", self.folder / "disk/work"]
            self.start(host, self.folder / f"{host}.log", launcher, f"{package}.worker.Worker", *options, MASTER)
        for host in WORKERS:
            wait_for(self.folder / f"{host}.log", "Successfully registered")

    def submit(self, *arguments, seconds=900):
        conf = {
            "spark.driver.host": "driver",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": 4,
            "spark.scheduler.minRegisteredResourcesRatio": 1,
            "spark.cores.max": 2,
            "spark.python.daemon.module": "sparkcal.launch.worker_daemon",
            "spark.driver.extraJavaOptions": QUICK_JVM,
            "spark.executor.extraJavaOptions": QUICK_JVM,
        }
        options = [word for key, value in conf.items() for word in ("--conf", f"{key}={value}")]
        log = self.folder / "driver.log"
        command = [SPARK_HOME / "bin/spark-submit", "--master", MASTER, "--driver-memory", "2g", *options]
        process = self.start("driver", log, *command, *arguments)
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        assert process.returncode == 0, log.read_text()[-6000:]


def end(process):
    """With all that it started."""
    if process.poll() is None:
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
        process.kill()
    process.wait()


@contextmanager
def three_hosts(folder, environment):
    if not (shutil.which("ip") and shutil.which("unshare")):
        unavailable("ip or unshare is not installed")
    probe = subprocess.run(["unshare", "--net", "--uts", "--mount", "true"], capture_output=True, text=True)
    if probe.returncode:
        unavailable(f"network namespaces cannot be made here: {probe.stderr.strip()}")
    with ExitStack() as cleanup:
        hosts = Hosts(folder, environment, cleanup)
        hosts.connect()
        hosts.start_spark()
        yield hosts
