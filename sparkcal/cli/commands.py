"""One function for each command. It takes the settings by name, and returns the exit status."""

import logging
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import sparkcal
from sparkcal.api.finished import result_file
from sparkcal.api.finished_review import Review
from sparkcal.api.tariff.finished import TariffReview
from sparkcal.api.tariff.perils import Tariff, TariffSettings
from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.book.headers import with_whole_names
from sparkcal.cli.arguments import (
    DemoSettings,
    DoctorSettings,
    FurtherTables,
    OutputSettings,
    ReportSettings,
    SavedResult,
    SplitOutput,
)
from sparkcal.cli.outputs import check_outputs, deliver, publish
from sparkcal.core import storage
from sparkcal.core.errors import InputError, SparkcalError
from sparkcal.core.options import POLICIES
from sparkcal.core.platforms import WINUTILS_REMEDY, is_databricks, is_local, lacks_winutils
from sparkcal.core.settings import SETS, Judgement, Settings, SplitSettings
from sparkcal.core.stored import stored_json
from sparkcal.launch.jars import synapseml_jars
from sparkcal.launch.maven import JarsUnavailableError
from sparkcal.launch.session import JAR_REMEDY, JarSettings, SessionSettings, session
from sparkcal.reading.request import FileSettings, ReadSettings, Request
from sparkcal.report.folder import REPORT_FILE
from sparkcal.report.tracking import require_mlflow
from sparkcal.result.evidence import Input
from sparkcal.result.model import Result
from sparkcal.result.reading import read_any

if TYPE_CHECKING:
    from sparkcal.book.inputs import Inputs

log = logging.getLogger("sparkcal")


def _check_combinations(settings: Settings, output: OutputSettings) -> None:
    """Refuses flags that are missing or that do not fit together, before Spark starts."""
    if not output.output:
        raise InputError("Name the folder for the results with --output.")
    if not settings.predictions:
        raise InputError("Name at least one model's column with --prediction.")
    if output.fail_on == "tolerance" and settings.tolerance is None:
        raise InputError("--fail-on tolerance needs --tolerance.")
    if output.fail_on == "unsigned" and not settings.acceptable_error:
        raise InputError("--fail-on unsigned needs --acceptable-error.")
    if output.fail_on == "alarm" and not settings.time:
        raise InputError("--fail-on alarm needs --time.")
    if (output.history or output.history_table) and not (settings.period or settings.time):
        raise InputError("A history needs --period, or --time.")
    if settings.benchmark and output.load_benchmark:
        raise InputError("Give --benchmark or --load-benchmark, not both.")
    if settings.benchmark and output.save_benchmark:
        raise InputError("With --benchmark, none is trained that could be saved.")
    if output.mlflow_experiment:
        require_mlflow()


def _inputs(reading: ReadSettings, tables: FurtherTables) -> "Inputs":
    from sparkcal.book.inputs import Inputs

    return Inputs(reading.input, tables.claims or None, tables.scores or None, FileSettings.pick(asdict(reading)))


def review(values: dict[str, Any]) -> int:
    """Reviews one model or several, and delivers the result."""
    reading, settings, output = ReadSettings.pick(values), Settings.pick(values), OutputSettings.pick(values)
    tables = FurtherTables.pick(values)
    _check_combinations(settings, output)
    if tables.claims:
        settings.attach_settings()  # refuses what does not fit before Spark starts
    engine = "lightgbm" if settings.benchmark or output.load_benchmark else settings.engine
    with session(SessionSettings.pick(values), engine, inputs=[reading.input, *tables.named]):
        from sparkcal.api.flow import run_review

        load_lightgbm()
        check_outputs(output)
        saved = sparkcal.Benchmark.load(output.load_benchmark)._model if output.load_benchmark else None
        return deliver(run_review(_inputs(reading, tables), settings, saved), output)


def tariff(values: dict[str, Any]) -> int:
    """Reviews each part of a tariff, and delivers the result."""
    reading, output, tables = ReadSettings.pick(values), OutputSettings.pick(values), FurtherTables.pick(values)
    shared = {name: values[name] for name in Settings.names() if name in values}
    checked_tariff = Tariff.of(TariffSettings.pick(values), shared, has_table=bool(tables.claims))
    _check_combinations(checked_tariff.settings, output)
    engine = checked_tariff.settings.engine
    with session(SessionSettings.pick(values), engine, inputs=[reading.input, *tables.named]):
        from sparkcal.api.tariff.reviewing import run_tariff_review

        load_lightgbm()
        check_outputs(output)
        return deliver(run_tariff_review(_inputs(reading, tables), checked_tariff), output)


def _load_saved(location: str) -> Review | TariffReview:
    with stored_json(result_file(location), "result", "tariff") as stored:
        result = read_any(stored)
    return Review(result) if isinstance(result, Result) else TariffReview(result)


def decide(values: dict[str, Any]) -> int:
    """Decides a saved review again, and delivers the new result."""
    location, output = SavedResult.pick(values).input, OutputSettings.pick(values)
    if not (location and output.output):
        raise InputError("Name the saved result, and the folder for the new one with --output.")
    decided = _load_saved(location).decide(**{name: values[name] for name in Judgement.names() if name in values})
    if output.fail_on:
        decided.tripped(output.fail_on)  # refuses a gate that lacks its setting before anything is written
    check_outputs(output)
    return deliver(decided, output)


def split(values: dict[str, Any]) -> int:
    """Writes the policies as Parquet, with a column that says learning, boosting or test."""
    reading, settings, output = (
        ReadSettings.pick(values),
        SplitSettings.pick(values),
        SplitOutput.pick(values),
    )
    if not output.output or output.output.lower().endswith((".csv", ".xlsx", ".gz")):
        raise InputError("Name a new folder for the rows with --output. They are written as Parquet.")
    already_exists = InputError(
        f"{output.output} already exists, and a split is never overwritten. Name a new folder."
    )
    local = storage.local_path(output.output)
    if local and local.exists():
        raise already_exists
    if lacks_winutils():
        raise SparkcalError(f"Spark cannot write files on this Windows. {WINUTILS_REMEDY}")
    needed_columns = frozenset(settings.named_columns(POLICIES))
    request = Request(reading, needed_columns, keep_all=True, keys_and_dates=frozenset(settings.policy_columns))
    with session(SessionSettings.pick(values)) as spark, ExitStack() as cleanup:
        from sparkcal.reading.columns import quoted
        from sparkcal.reading.sources import apply_filter, read

        storage.refuse_vanishing(output.output)
        policies = apply_filter(read(spark, request, cleanup), reading.filter)
        settings = with_whole_names(settings, POLICIES, policies.columns)
        for note in dict.fromkeys(request.notes):
            log.warning("%s", note)
        log.info("Splitting")
        target = output.output
        if local and not target.startswith("file:"):  # on a cluster, each executor would write to its own disk
            is_shared = is_local(spark) or (is_databricks() and target.startswith("/dbfs/"))
            target = storage.spark_path(local) if is_shared else str(local.absolute())
        try:
            sparkcal.split(policies, column=output.column, **asdict(settings)).write.parquet(target)
        except Exception as error:
            if "PATH_ALREADY_EXISTS" in str(error):
                raise already_exists from error
            raise
        counts = spark.read.parquet(target).groupBy(quoted(output.column)).count().collect()
    rows_by_set = dict(map(tuple, counts))
    for name in SETS:
        rows = rows_by_set.get(name, 0)
        print(f"{name:9} {rows:>13,} rows  {rows / sum(rows_by_set.values()):6.1%}")
    print(f"Written to {output.output}. Fit your model on the learning rows.")
    return 0


def demo(values: dict[str, Any]) -> int:
    """Simulates a portfolio, and reviews a flawed model and the true one on it."""
    settings = DemoSettings.pick(values)
    with session(SessionSettings.pick(values), settings.engine) as spark, ExitStack() as cleanup:
        from sparkcal.api.simulation.policies import FEATURES
        from sparkcal.spark.caching import cached

        storage.check_writable(settings.output)
        log.info("Simulating %s motor policies", f"{settings.rows:,}")
        demo_review = sparkcal.review(
            cached(sparkcal.simulate_portfolio(spark, settings.rows, seed=settings.seed), cleanup),
            response="claims",
            exposure="expo",
            predictions=["glm", "true_rate"],
            features=FEATURES,
            policy_id="id",
            true_rate="true_rate",
            repair_form="auto",
            engine=settings.engine,
            seed=settings.seed,
        )
        evidence = replace(demo_review._result.evidence, input=Input("a simulated motor portfolio"))
        print("A simulated portfolio: glm is a tariff that misses interactions, true_rate is the truth.\n")
        publish(Review(replace(demo_review._result, evidence=evidence)), settings.output)
    return 0


def doctor(values: dict[str, Any]) -> int:
    """Checks that a review can run here, and prints the findings."""
    from sparkcal.api.checkup import without_spark

    output, session_settings = DoctorSettings.pick(values).output, SessionSettings.pick(values)
    with ExitStack() as stack:
        try:
            stack.enter_context(session(session_settings))
        except Exception as error:
            checkup = without_spark(error, output)
        else:
            checkup = sparkcal.doctor(output=output)
    print(checkup)
    return 0 if checkup.ok else 1


def report(values: dict[str, Any]) -> int:
    """Draws the report of a saved review again."""
    settings = ReportSettings.pick(values)
    path = storage.local_path(settings.input)
    if not settings.input or path is None:
        raise InputError("Name a result.json on this machine, or its folder.")
    folder = path if path.is_dir() else path.parent
    target = settings.output or folder / REPORT_FILE
    if storage.local_path(target) == path or str(target).endswith(".json"):
        raise InputError("--output names the HTML file to write, not the result.")
    storage.write_bytes(target, _load_saved(settings.input).to_html().encode())
    print(f"Report: {target}")
    return 0


def jars(values: dict[str, Any]) -> int:
    """Fetches the SynapseML jars, and prints their paths."""
    settings = JarSettings.pick(values)
    try:
        print(",".join(map(str, synapseml_jars(settings.jars, settings.maven_repository))))
    except JarsUnavailableError as error:
        raise InputError(f"No SynapseML jars: {error}. {JAR_REMEDY}") from error
    return 0
