"""`sparkcal.doctor`, which checks whether this place can run a review and says what would mend it if not."""

import platform
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from sparkcal.api.calls import setup_fault
from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.core import storage
from sparkcal.core.background import run_in_background
from sparkcal.core.errors import SparkcalError, first_cause
from sparkcal.core.platforms import is_connect
from sparkcal.core.version import VERSION
from sparkcal.launch.session import shared_session

EXECUTOR_SECONDS = 25.0
_OUTPUT_SECONDS = 10.0
_LIBRARIES = (
    "numpy",
    "pandas",
    "pyarrow",
    "scipy",
    "matplotlib",
    "jinja2",
    "msgspec",
    "charset_normalizer",
    "tqdm",
)
_MAX_PROBE_TASKS = 16
_STATUS_WIDTH, _NAME_WIDTH = 7, 11  # of the printed columns


@dataclass(frozen=True)
class Check:
    """One thing that was checked, what was found, and how to mend it if it failed."""

    name: str
    finding: str
    remedy: str | None = None  # only for a failure


@dataclass(frozen=True, repr=False)
class Checkup:
    """What `sparkcal.doctor` found. Each check has a `name`, a `finding` and, if it failed, a `remedy`."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether every check passed, so that this place can run a review.

        Returns
        -------
        bool

        Examples
        --------
        >>> sparkcal.doctor().ok
        True
        """
        return not any(check.remedy for check in self.checks)

    def __repr__(self) -> str:
        lines = []
        for check in self.checks:
            status = "FAILED" if check.remedy else "ok"
            lines.append(f"{status:{_STATUS_WIDTH}}{check.name:{_NAME_WIDTH}}{check.finding}")
            if check.remedy:
                lines.append(" " * (_STATUS_WIDTH + _NAME_WIDTH) + check.remedy)
        return "\n".join([*lines, f"This place {'can' if self.ok else 'cannot yet'} run a review."])


def _machine_checks() -> Iterator[Check]:
    """Checks Python, and that the libraries load."""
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


def _result_within(seconds: float, outcome: Future[Any]) -> Any:
    """Waits for work that runs in the background, and raises TimeoutError if it takes too long."""
    if not wait([outcome], seconds).done:
        raise TimeoutError(f"no answer within {seconds:g} s")
    return outcome.result()


def _output_check(output: storage.Location | None) -> Iterator[Check]:
    """Checks that the output folder can be written to, if one is named."""
    if output is None:
        return
    try:
        _result_within(_OUTPUT_SECONDS, run_in_background(lambda: storage.check_writable(output)))
    except (SparkcalError, TimeoutError, ImportError) as error:
        yield Check(
            "Output", str(error), "Name another folder, or mend its permissions, credentials or connector."
        )
    else:
        yield Check("Output", f"{output} can be written")


def _executor_check(spark: Any) -> Check:
    """Checks that the executors answer, and that they have the same sparkcal as the driver."""
    from sparkcal.spark.cluster import Cluster, new_tag

    # These two functions are nested so that they are pickled by value. They then run on an executor that has
    # another sparkcal, or none.
    def fingerprint() -> str:
        """This process's version of sparkcal, with a hash of its source files."""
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

        return (pyarrow.RecordBatch.from_pydict({"fingerprint": [fingerprint()]}) for _ in batches)

    tag, cluster = new_tag(), None if is_connect(spark) else Cluster(spark)

    def collect_fingerprints() -> set[str]:
        tasks = min(cluster.context.defaultParallelism, _MAX_PROBE_TASKS) if cluster else 2
        answers = spark.range(0, tasks, 1, tasks).mapInArrow(probe, "fingerprint string").collect()
        return {row["fingerprint"] for row in answers}

    outcome = cluster.start(collect_fingerprints, tag) if cluster else run_in_background(collect_fingerprints)
    try:
        other_versions = _result_within(EXECUTOR_SECONDS, outcome) - {fingerprint()}
    except TimeoutError as error:
        if cluster:
            cluster.context.cancelJobsWithTag(tag)
        return Check("Executors", str(error), "See that the cluster has free executors, and try again.")
    except Exception as error:
        remedy = setup_fault(str(error)) or "Give the executors the driver's Python and packages (PYSPARK_PYTHON)."
        return Check("Executors", first_cause(error), remedy)
    if other_versions:
        finding = f"have sparkcal {', '.join(sorted(other_versions))}, and the driver {fingerprint()}"
        return Check("Executors", finding, "Install the same wheel on both, and restart the session.")
    return Check("Executors", f"have the same sparkcal, {fingerprint()}")


def _spark_checks(spark: Any) -> Iterator[Check]:
    """Checks Java, Spark, the engine and the executors."""
    from sparkcal.benchmark.engines import choose_engine

    java = "the server's own"
    with suppress(Exception):  # Spark Connect, and platforms that guard their JVM
        java = spark._jvm.System.getProperty("java.version")
    is_too_new = spark.version.startswith("3.") and java[:2].isdigit() and int(java[:2]) > 17
    yield Check("Java", java, "Spark 3.5 needs Java 17: point JAVA_HOME at it." if is_too_new else None)
    major, minor, *_ = spark.version.split(".")
    is_too_old = (int(major), int(minor)) < (3, 5)
    where = "through Spark Connect" if is_connect(spark) else f"on {spark.sparkContext.master}"
    yield Check("Spark", f"{spark.version} {where}", "sparkcal needs Spark 3.5 or later." if is_too_old else None)
    choice = choose_engine(spark, "auto")
    yield Check("Engine", f"{choice.engine}: {choice.reason}")
    yield _executor_check(spark)


def without_spark(error: Exception, output: storage.Location | None) -> Checkup:
    """The checkup for a session that failed to start with `error`: all that can be checked without Spark."""
    cause = str(error) if isinstance(error, SparkcalError) else f"{first_cause(error)} --verbose shows more."
    return Checkup((*_machine_checks(), Check("Spark", "cannot start", cause), *_output_check(output)))


def doctor(*, output: storage.Location | None = None) -> Checkup:
    """Checks Python, Java, Spark, the engine, the executors and the output folder, in under a minute.

    Parameters
    ----------
    output : path, optional
        A folder to try writing to.

    Returns
    -------
    Checkup
        Print it for the findings and their remedies. It has `ok` and `checks`.

    Examples
    --------
    >>> sparkcal.doctor(output="reviews").ok
    True
    """
    try:
        spark = shared_session()
    except Exception as error:
        return without_spark(error, output)
    return Checkup((*_machine_checks(), *_spark_checks(spark), *_output_check(output)))
