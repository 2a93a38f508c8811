"""What each command does. Each returns its exit status."""

import logging
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

import sparkcal
from sparkcal import progress, storage
from sparkcal.benchmark.lightgbm_library import load_lightgbm
from sparkcal.cli.arguments import (
    ClaimsInput,
    DemoSettings,
    DoctorSettings,
    OutputSettings,
    ReportSettings,
    SplitOutput,
)
from sparkcal.cli.jars import synapseml_jars
from sparkcal.cli.maven import JarsUnavailableError
from sparkcal.cli.outputs import check_outputs, deliver, publish
from sparkcal.cli.session import JAR_REMEDY, JarSettings, SessionSettings, session
from sparkcal.errors import InputError, SparkcalError, first_cause
from sparkcal.finished_review import REPORT_FILE, Review, result_file
from sparkcal.platforms import WINUTILS_REMEDY, is_databricks, is_local, lacks_winutils
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.schedule.tracking import require_mlflow
from sparkcal.settings import SETS, Settings, SplitSettings
from sparkcal.tariff.finished import TariffReview
from sparkcal.tariff.perils import Tariff, TariffSettings

log = logging.getLogger("sparkcal")
_DOCTORS_JAR_SECONDS = 15


def _check_together(settings: Settings, output: OutputSettings) -> None:
    for wrong, message in (
        (not output.output, "Name the folder for the results with --output."),
        (not settings.predictions, "Name at least one model's column with --prediction."),
        (
            output.fail_on == "tolerance" and settings.tolerance is None,
            "--fail-on tolerance needs --tolerance.",
        ),
        (
            output.fail_on == "unsigned" and not settings.acceptable_error,
            "--fail-on unsigned needs --acceptable-error.",
        ),
        (output.fail_on == "alarm" and not settings.time, "--fail-on alarm needs --time."),
        (
            (output.history or output.history_table) and not (settings.period or settings.time),
            "A history needs --period, or --time.",
        ),
        (settings.benchmark and output.load_benchmark, "Give --benchmark or --load-benchmark, not both."),
        (
            settings.benchmark and output.save_benchmark,
            "With --benchmark, none is trained that could be saved.",
        ),
    ):
        if wrong:
            raise InputError(message)
    if output.mlflow_experiment:
        require_mlflow()


def _note_the_input(result: dict[str, Any], reading: ReadSettings, claims: str | None, notes: list[str]) -> None:
    result["input"] = {"source": reading.input, "claims": claims, "filter": reading.filter}
    result["warnings"] += notes
    if reading.filter:
        result["assumptions"].append(f"Only the rows that meet {reading.filter} were read.")


def review(values: dict[str, Any]) -> int:
    reading, settings, output = ReadSettings.pick(values), Settings.pick(values), OutputSettings.pick(values)
    claims = ClaimsInput.pick(values).claims
    _check_together(settings, output)
    if claims:
        settings.for_attaching()  # refuses what does not fit before Spark starts
    engine = "lightgbm" if settings.benchmark or output.load_benchmark else settings.engine
    inputs = [reading.input, claims] if claims else [reading.input]
    with session(SessionSettings.pick(values), engine, inputs=inputs) as spark, ExitStack() as cleanup:
        from sparkcal.cli.inputs import read_book
        from sparkcal.flow import reviewed

        load_lightgbm()
        check_outputs(output)
        saved = sparkcal.Benchmark.load(output.load_benchmark) if output.load_benchmark else None
        with progress.shown():
            policies, losses, settings, notes = read_book(spark, reading, claims, settings, saved, cleanup)
        found = reviewed(policies, losses, settings, saved._model if saved else None, reading.filter)
        _note_the_input(found.result, reading, claims, notes)
        return deliver(found, output)


def tariff(values: dict[str, Any]) -> int:
    reading, output, claims = (
        ReadSettings.pick(values),
        OutputSettings.pick(values),
        ClaimsInput.pick(values).claims,
    )
    chosen = Tariff.of(
        TariffSettings.pick(values), {name: values[name] for name in Settings.names() if name in values}
    )
    _check_together(chosen.settings, output)
    if not claims:
        raise InputError("Name the table of claims with --claims.")
    with (
        session(SessionSettings.pick(values), chosen.settings.engine, inputs=[reading.input, claims]) as spark,
        ExitStack() as cleanup,
    ):
        from sparkcal.cli.inputs import read_book
        from sparkcal.tariff.reviewing import reviewed_tariff

        load_lightgbm()
        check_outputs(output)
        with progress.shown():
            policies, losses, settings, notes = read_book(spark, reading, claims, chosen.settings, None, cleanup)
        found = reviewed_tariff(policies, losses, replace(chosen, settings=settings), reading.filter)
        for result in filter(None, (part["result"] for part in found.result["parts"])):
            _note_the_input(result, reading, claims, notes)
        return deliver(found, output)


def split(values: dict[str, Any]) -> int:
    reading, settings, output = (
        ReadSettings.pick(values),
        SplitSettings.pick(values),
        SplitOutput.pick(values),
    )
    if not output.output or output.output.lower().endswith((".csv", ".xlsx", ".gz")):
        raise InputError("Name a new folder for the rows with --output. They are written as Parquet.")
    taken = InputError(f"{output.output} already exists, and a split is never overwritten. Name a new folder.")
    local = storage.local_path(output.output)
    if local and local.exists():
        raise taken
    if lacks_winutils():
        raise SparkcalError(f"Spark cannot write files on this Windows. {WINUTILS_REMEDY}")
    named = frozenset(filter(None, (*settings.policy_columns, settings.seen, *settings.stratify)))
    request = Request(reading, named, keep_all=True)
    with session(SessionSettings.pick(values)) as spark, ExitStack() as cleanup:
        from sparkcal.cli.inputs import with_whole_name
        from sparkcal.reading.columns import quoted
        from sparkcal.reading.sources import filtered, read

        policies = filtered(read(spark, request, cleanup), reading.filter)
        settings = with_whole_name(settings, "policy_id", policies)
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
                raise taken from error
            raise
        counts = {
            row[0]: row[1] for row in spark.read.parquet(target).groupBy(quoted(output.column)).count().collect()
        }
    for name in SETS:
        print(f"{name:9} {counts.get(name, 0):>13,} rows  {counts.get(name, 0) / sum(counts.values()):6.1%}")
    print(f"Written to {output.output}. Fit your model on the learning rows.")
    return 0


def demo(values: dict[str, Any]) -> int:
    settings = DemoSettings.pick(values)
    with session(SessionSettings.pick(values), settings.engine) as spark, ExitStack() as cleanup:
        from sparkcal.engine.caching import cached
        from sparkcal.simulation.policies import FEATURES

        storage.check_writable(settings.output)
        log.info("Simulating %s motor policies", f"{settings.rows:,}")
        found = sparkcal.review(
            cached(sparkcal.simulate_portfolio(spark, settings.rows, seed=settings.seed), cleanup),
            response="claims",
            exposure="expo",
            predictions=["glm", "true_rate"],
            features=FEATURES,
            policy_id="id",
            true_rate="true_rate",
            engine=settings.engine,
            seed=settings.seed,
        )
        found.result["input"] = {"source": "a simulated motor portfolio", "filter": None}
        print("A simulated portfolio: glm is a tariff that misses interactions, true_rate is the truth.\n")
        publish(found, settings.output)
    return 0


def doctor(values: dict[str, Any]) -> int:
    from sparkcal.checkup import Check, Checkup, machine_checks, output_check

    output, session_settings = DoctorSettings.pick(values).output, SessionSettings.pick(values)
    with ExitStack() as stack:
        try:
            stack.enter_context(session(session_settings, "auto", jar_seconds=_DOCTORS_JAR_SECONDS))
        except Exception as error:
            cause = (
                str(error) if isinstance(error, SparkcalError) else f"{first_cause(error)} --verbose shows more."
            )
            found = Checkup((*machine_checks(), Check("Spark", "cannot start", cause), *output_check(output)))
        else:
            found = sparkcal.doctor(output=output)
    print(found)
    return 0 if found.ok else 1


def report(values: dict[str, Any]) -> int:
    settings = ReportSettings.pick(values)
    path = storage.local_path(settings.input)
    if not settings.input or path is None:
        raise InputError("Name a result.json on this machine, or its folder.")
    target = settings.output or (path if path.is_dir() else path.parent) / REPORT_FILE
    if storage.local_path(target) == path or str(target).endswith(".json"):
        raise InputError("--output names the HTML file to write, not the result.")
    is_tariff = b'"sparkcal tariff"' in storage.read_bytes(result_file(path))[:100]
    storage.write_bytes(target, (TariffReview if is_tariff else Review).load(path).to_html().encode())
    print(f"Report: {target}")
    return 0


def jars(values: dict[str, Any]) -> int:
    settings = JarSettings.pick(values)
    try:
        print(",".join(map(str, synapseml_jars(settings.jars, settings.maven_repository))))
    except JarsUnavailableError as error:
        raise InputError(f"No SynapseML jars: {error}. {JAR_REMEDY}") from error
    return 0
