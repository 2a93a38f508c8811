"""`sparkcal.doctor`: can this place run a review, and if not, what would mend it?"""

import platform
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from sparkcal import storage
from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.engine.background import started
from sparkcal.errors import SparkcalError, first_cause
from sparkcal.platforms import current_session, is_connect
from sparkcal.runner.failures import setup_fault
from sparkcal.version import VERSION

EXECUTOR_SECONDS = 25.0
_OUTPUT_SECONDS = 10.0
_LIBRARIES = ("numpy", "pandas", "pyarrow", "scipy", "matplotlib", "jinja2")
_MOST_PROBES = 16


@dataclass(frozen=True)
class Check:
    name: str
    finding: str
    remedy: str | None = None  # only for a failure


@dataclass(frozen=True, repr=False)
class Checkup:
    """What `sparkcal.doctor` found. Each check has a `name`, a `finding` and, if it failed, a `remedy`."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return not any(check.remedy for check in self.checks)

    def __repr__(self) -> str:
        lines = []
        for check in self.checks:
            lines.append(f"{'FAILED' if check.remedy else 'ok':7}{check.name:11}{check.finding}")
            lines += [f"{'':18}{check.remedy}"] if check.remedy else []
        return "\n".join([*lines, f"This place {'can' if self.ok else 'cannot yet'} run a review."])


def machine_checks() -> Iterator[Check]:
    yield Check(
        "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}, sparkcal {VERSION}"
    )
    try:
        modules = [*map(import_module, _LIBRARIES), load_lightgbm()]
    except SparkcalError as error:
        yield Check("Libraries", "LightGBM does not load", str(error))
    except Exception as error:
        yield Check("Libraries", first_cause(error), "Install sparkcal again, in a new environment.")
    else:
        yield Check("Libraries", ", ".join(f"{module.__name__} {module.__version__}" for module in modules))


def _within(seconds: float, work: Callable[[], Any]) -> Any:
    outcome = started(work)
    if not wait([outcome], seconds).done:
        raise TimeoutError(f"no answer within {seconds:g} s")
    return outcome.result()


def output_check(output: storage.Location | None) -> Iterator[Check]:
    if output is None:
        return
    try:
        _within(_OUTPUT_SECONDS, lambda: storage.check_writable(output))
    except (SparkcalError, TimeoutError, ImportError) as error:
        yield Check(
            "Output", str(error), "Name another folder, or mend its permissions, credentials or connector."
        )
    else:
        yield Check("Output", f"{output} can be written")


def _executor_check(spark: Any) -> Check:
    # Both functions travel by value, so that they run on an executor with another sparkcal or none.
    def identity() -> str:
        import hashlib
        from importlib.resources import files

        import numpy  # noqa: F401

        digest, waiting = hashlib.sha256(), [files("sparkcal")]
        while waiting:
            entry = waiting.pop()
            if entry.is_dir() and entry.name != "__pycache__":
                waiting += sorted(entry.iterdir(), key=lambda child: child.name)
            elif entry.name.endswith(".py"):
                digest.update(entry.read_bytes())
        return f"{__import__('sparkcal').__version__} ({digest.hexdigest()[:8]})"

    def probe(batches: Iterable[Any]) -> Iterator[Any]:
        import pyarrow

        return (pyarrow.RecordBatch.from_pydict({"found": [identity()]}) for _ in batches)

    group, context = f"sparkcal-{uuid.uuid4().hex}", None if is_connect(spark) else spark.sparkContext

    def ask() -> set[str]:
        if context:
            context.setJobGroup(group, "sparkcal: checking the executors", interruptOnCancel=True)
        tasks = min(context.defaultParallelism, _MOST_PROBES) if context else 2
        return {row[0] for row in spark.range(0, tasks, 1, tasks).mapInArrow(probe, "found string").collect()}

    try:
        others = _within(EXECUTOR_SECONDS, ask) - {identity()}
    except TimeoutError as error:
        if context:
            context.cancelJobGroup(group)
        return Check("Executors", str(error), "See that the cluster has free executors, and try again.")
    except Exception as error:
        remedy = setup_fault(str(error)) or "Give the executors the driver's Python and packages (PYSPARK_PYTHON)."
        return Check("Executors", first_cause(error), remedy)
    if others:
        finding = f"have sparkcal {', '.join(sorted(others))}, and the driver {identity()}"
        return Check("Executors", finding, "Install the same wheel on both, and restart the session.")
    return Check("Executors", f"have the same sparkcal, {identity()}")


def _spark_checks(spark: Any) -> Iterator[Check]:
    from sparkcal.benchmark.engines import choose_engine

    java = "the server's own"
    with suppress(Exception):  # Spark Connect, and platforms that guard their JVM
        java = spark._jvm.System.getProperty("java.version")
    is_too_new = spark.version.startswith("3.") and java[:2].isdigit() and int(java[:2]) > 17
    yield Check("Java", java, "Spark 3.5 needs Java 17: point JAVA_HOME at it." if is_too_new else None)
    is_too_old = [int(part) for part in spark.version.split(".")[:2]] < [3, 5]
    where = "through Spark Connect" if is_connect(spark) else f"on {spark.sparkContext.master}"
    yield Check("Spark", f"{spark.version} {where}", "sparkcal needs Spark 3.5 or later." if is_too_old else None)
    choice = choose_engine(spark, "auto")
    yield Check("Engine", f"{choice.engine}: {choice.reason}")
    yield _executor_check(spark)


def doctor(*, output: storage.Location | None = None) -> Checkup:
    """Checks Python, Java, Spark, the engine, the executors and the output folder, in under a minute."""
    spark = current_session() if find_spec("pyspark") else None
    no_session = Check("Spark", "no session is active", "Start one. On a laptop, install the extra 'local' first.")
    return Checkup((*machine_checks(), *(_spark_checks(spark) if spark else [no_session]), *output_check(output)))
