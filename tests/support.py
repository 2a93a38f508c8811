"""What several test files share."""

import io
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from contextlib import ExitStack
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import sparkcal
from sparkcal.api import in_memory
from sparkcal.api.in_memory import draw_sets
from sparkcal.api.simulation.policies import FEATURES, simulate_policies
from sparkcal.core.settings import SETS, Settings
from sparkcal.reading.request import split_file_settings
from sparkcal.result.reading import read_result

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SPARKCAL_DATA", ROOT.parent / "shared" / "data"))
QUICK = settings(max_examples=8, derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseTransparentHugePages"
QUICK_JVM = f"{QUICK_START} -XX:+UseSerialGC"
SIMULATED = {"response": "claims", "exposure": "expo", "features": list(FEATURES), "policy_id": "id"}
TIME_PLOTS = ("evidence", "alarm_segment", "period_levels", "business_mix")
TINY = {
    "response": "claims",
    "exposure": "expo",
    "predictions": ["price"],
    "benchmark": "bench",
    "split": "split",
}
TINY_FLAGS = ["--response=claims", "--exposure=expo", "--prediction=price", "--benchmark=bench", "--split=split"]


def tiny_book():
    """Eleven rows whose two sign statistics are known."""
    rows = {
        "split": ["learning", "learning", "boosting", "learning"] + ["test"] * 7,
        "claims": [0, 1, 0, 0, 1, 0, 0, 2, 1, 0, 0],
        "expo": [1, 0.25, 0.5, 1, 1, 0.5, 1, 1, 0.5, 1, 1],
        "price": [0.1, 0.1, 0.2, 0.4, 0.1, 0.12, 0.18, 0.3, 0.4, 0.05, 0.5],
        "bench": [0.16, 0.05, 0.15, 0.4, 0.08, 0.2, 0.25, 0.5, 0.4, 0.02, 0.6],
    }
    return pd.DataFrame(rows)


TINY_STATISTICS = [0.054715283, -0.103004202]


def unavailable(reason):
    if os.environ.get("SPARKCAL_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def real_data(name):
    path = DATA / f"{name}.parquet"
    if not path.exists():
        pytest.skip(f"{name} from CASdatasets is not in SPARKCAL_DATA")
    return path


def simulated(rows, seed=0, years=1):
    """Simulated policies with a split, as pandas."""
    ids = np.repeat(np.arange(rows // years), years)
    book = simulate_policies(ids, seed).to_pandas()
    if years > 1:
        book["claims"] = np.random.default_rng(seed).poisson(book["expo"] * book["true_rate"])
    return book.assign(split=np.array(SETS)[draw_sets(ids, seed)])


def review_in_memory(book, **settings):
    return in_memory.review_in_memory(book, **{"split": "split", **settings})


def from_stored(content):
    """The review of a result.json's content, which a test may have edited."""
    return sparkcal.Review(read_result(content))


def labelled(review, period):
    """The same review, as that of another period."""
    content = deepcopy(review.result)
    content["settings"]["period"] = period
    return from_stored(content)


def prepared(policies, claims=None, scores=None, **settings):
    """The checked rows of a review, as pandas, and their profile. Nothing is trained or measured."""
    from sparkcal.book.inputs import Inputs
    from sparkcal.book.intake import Intake

    options, settings = split_file_settings(settings)
    with ExitStack() as cleanup:
        inputs, chosen = Inputs(policies, claims, scores, options).read(Settings.build(settings), cleanup)
        rows, profile = Intake(inputs, chosen, cleanup).check_rows()
        return rows.gather().table.to_pandas(), profile


def as_if_large(change=setattr):
    """Keeps a small book on Spark, with several buckets and a broadcast."""
    from sparkcal.book import placing
    from sparkcal.spark import spark_rows, tasks

    change(placing, "driver_rows", lambda _: -1)
    change(spark_rows, "_BUCKET_KEYS", 5_000)
    change(tasks, "_SMALL_BYTES", 20_000)


def refuse_caching(frame, change=setattr):
    def refuse(*_):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")

    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        change(type(frame), name, refuse)


def statistics_of(review, method="sign", model=None):
    tests = review.tests
    chosen = (tests["method"] == method) & (tests["model"] == (model or tests["model"][0]))
    return list(tests.loc[chosen, "statistic"])


def assert_same_results(left, right, tables=("models", "tests", "directions", "segments", "by_feature", "bins")):
    for name in tables:
        pd.testing.assert_frame_equal(left.table(name), right.table(name), rtol=1e-9, atol=1e-11, obj=name)


def read_back(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False)


def run(*command, status=0, timeout=1_200, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == status, f"{done.stdout[-3000:]}\n{done.stderr[-6000:]}"
    return done


def python_without_sparkcal(folder):
    """A new environment that sees this one's dependencies, but not its editable install."""
    venv.create(folder)
    [site] = folder.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    assert "No module named" in run(python, "-c", "import sparkcal", status=1, cwd=folder).stderr
    return python


def copy_of_source(folder):
    shutil.copytree(ROOT / "sparkcal", folder / "sparkcal", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def build_wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy_of_source(folder))
    return next(folder.glob("dist/*.whl"))
