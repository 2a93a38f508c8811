"""Installed outside the checkout, and starting a Spark of its own."""

import sys
import zipfile

import pytest

import sparkcal
from tests.support import copy_of_source, python_without_sparkcal, run, simulated


def test_installing_never_asks_for_pyspark(wheel):
    with zipfile.ZipFile(wheel) as archive:
        metadata = archive.read(next(name for name in archive.namelist() if name.endswith("METADATA"))).decode()
    needs_spark = [line for line in metadata.splitlines() if line.startswith("Requires-Dist: pyspark")]
    assert needs_spark
    assert all("extra ==" in line for line in needs_spark)


@pytest.mark.platform
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_review_quietly_even_without_jars(source, wheel, tmp_path, clean_environment):
    target = wheel
    if source == "git":
        repository = copy_of_source(tmp_path / "repository")
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Add sparkcal"]):
            run("git", *command, cwd=repository)
        target = f"git+{repository.as_uri()}"
    python = python_without_sparkcal(tmp_path / "env")
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--ignore-installed",
        target,
    )
    simulated(2_000).to_parquet(tmp_path / "book.parquet")
    flags = ["--response=claims", "--prediction=glm", "--features=age", "--policy-id=id", "--split=split"]
    flags += ["--scope=paper", "--output=out", f"--maven-repository={tmp_path}/empty"]
    environment = clean_environment | {"XDG_CACHE_HOME": str(tmp_path)}
    done = run(python.with_name("sparkcal"), "review", "book.parquet", *flags, cwd=tmp_path, env=environment)
    assert done.stdout.startswith("2,000 rows")
    assert "Engine lightgbm: sparkcal started this local Spark" in done.stderr
    assert all(line.startswith("[") for line in done.stderr.splitlines())
    assert sparkcal.Review.load(tmp_path / "out").result["benchmark"]["engine"] == "lightgbm"


@pytest.mark.platform
def test_nothing_that_only_saves_time_stops_a_review(tmp_path, clean_environment):
    simulated(2_000).to_parquet(tmp_path / "book.parquet")
    flags = ["--response=claims", "--prediction=glm", "--benchmark=true_rate", "--scope=paper", "--output=out"]

    def review(**variables):
        environment = clean_environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | variables
        done = run(
            sys.executable, "-m", "sparkcal", "review", "book.parquet", *flags, cwd=tmp_path, env=environment
        )
        assert done.stdout.startswith("2,000 rows")

    review(_JAVA_OPTIONS="-XX:+UseSerialGC")  # Java refuses a second collector
    review(XDG_CACHE_HOME=str(tmp_path / "book.parquet"))  # a cache that cannot be written
    for marker in tmp_path.glob("cache/sparkcal/classes/*.ok"):
        marker.with_suffix(".jsa").write_bytes(b"damaged" * 10_000)
    review()
