"""The wheel's metadata, proved in new environments: at its floors, at its newest, and on Databricks' packages."""

import re
import shlex
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pandas as pd
import py4j
import pyspark
import pytest
from sklearn.linear_model import PoissonRegressor

import sparkcal
from tests.platforms.laptop import laptop_without_java
from tests.support import ROOT, assert_same_results, real_data, run, simulated, statistics_of

pytestmark = pytest.mark.slow
PLATFORM = pytest.mark.platform
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
README = (ROOT / "README.md").read_text()
FRENCH_NAMES = {
    "id": "IDpol",
    "expo": "Exposure",
    "age": "DrivAge",
    "ac": "VehAge",
    "power": "BonusMalus",
    "area": "Area",
}
# What each runtime ships of sparkcal's dependencies, and of theirs.
DATABRICKS = {
    "15.4": """numpy==1.23.5 scipy==1.11.1 pandas==1.5.3 pyarrow==14.0.1 matplotlib==3.7.2 contourpy==1.0.5
        fonttools==4.25.0 packaging==23.2 pillow==9.4.0 python-dateutil==2.8.2 pytz==2022.7
        typing_extensions==4.10.0""",
    "16.4": """numpy==1.26.4 scipy==1.13.1 pandas==1.5.3 pyarrow==15.0.2 matplotlib==3.8.4 contourpy==1.2.0
        fonttools==4.51.0 packaging==24.1 pillow==10.3.0 python-dateutil==2.9.0.post0 pytz==2024.1
        typing_extensions==4.11.0""",
}
ON_BOTH = "charset-normalizer==2.0.4 cycler==0.11.0 kiwisolver==1.4.4 pyparsing==3.0.9 six==1.16.0"


class Environment:
    """Sees the packages of `base`, and installs beside them only what they lack."""

    def __init__(self, folder, variables, base=None):
        venv.create(folder, symlinks=True)
        self.folder, self.python, self.variables = folder, folder / "bin/python", variables
        [self.site] = folder.glob("lib/*/site-packages")
        if base:
            (self.site / "base.pth").write_text(str(base.site))

    def pip(self, *arguments):
        return run(sys.executable, "-m", "pip", "--python", self.python, *arguments, timeout=900).stdout

    def install(self, *requirements):
        self.pip("install", "--no-compile", *requirements)
        return self

    def packages(self):
        return set(self.pip("list", "--format=freeze").lower().split())

    def with_a_clusters_spark(self):
        for package in (pyspark, py4j):
            (self.site / package.__name__).symlink_to(Path(package.__file__).parent)
        return self

    def run(self, *arguments, **options):
        return run(self.python, *arguments, **{"cwd": self.folder, "env": self.variables} | options)


@pytest.fixture(scope="module")
def new(tmp_path_factory, clean_environment):
    variables = clean_environment | {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1",
    }
    return lambda name, base=None: Environment(tmp_path_factory.mktemp(name), variables, base)


@pytest.fixture(scope="module")
def newest(new, wheel):
    return new("newest").install(wheel)


def whole_review(environment):
    book = simulated(20_000)
    book.drop(columns="claims").to_csv(environment.folder / "policies.csv", index=False)
    book.loc[book.index.repeat(book["claims"]), ["id"]].assign(paid="$1,200").to_parquet(
        environment.folder / "claims.parquet"
    )
    environment.run(ROOT / "tests/platforms/whole_review.py")
    review = sparkcal.Review.load(environment.folder / "out")
    assert review.result["claims"]["matched"] == {
        "claims": book["claims"].sum(),
        "amount": 1_200 * book["claims"].sum(),
    }
    assert review.models["expected"][0] == pytest.approx(book["expo"] @ book["glm"])
    assert review.result["benchmark"]["rounds"] > 0
    assert statistics_of(review) == pytest.approx(
        statistics_of(sparkcal.Review.load(environment.folder / "again"))
    )
    return review.result["versions"]


@pytest.mark.parametrize("runtime", ["15.4", pytest.param("16.4", marks=PLATFORM)])
def test_installing_on_databricks_packages_changes_none_and_a_review_runs(new, wheel, runtime):
    environment = new("databricks").install(*DATABRICKS[runtime].split(), *ON_BOTH.split(), "setuptools")
    shipped = environment.packages()
    assert shipped < environment.install(wheel).packages()
    assert f"numpy=={whole_review(environment.with_a_clusters_spark())['numpy']}" in shipped


@PLATFORM
def test_every_dependency_at_its_floor(new, wheel):
    extras = PROJECT["optional-dependencies"]
    stated = PROJECT["dependencies"] + extras["local"] + extras["mlflow"]
    floors = [re.sub(r">=([\d.]+)[^;]*", r"==\1", line) for line in stated if ">=" in line.split(";")[0]]
    environment = new("floors").install(f"{wheel}[local,mlflow]", *floors)
    versions = whole_review(environment)
    assert {f"{name}=={versions[name]}" for name in ("numpy", "scipy", "lightgbm")} <= set(floors)
    environment.run("-c", "import sparkcal; sparkcal.Review.load('out').log_to_mlflow()")


@pytest.fixture(scope="module")
def spark4(new, newest):
    return new("spark4", newest).install("pyspark[connect]>=4")


@PLATFORM
def test_the_newest_of_everything(spark4):
    assert whole_review(spark4)["spark"].startswith("4.")
    assert int(spark4.run("-c", "import pandas; print(pandas.__version__[0])").stdout) >= 3


def test_a_review_through_spark_connect_gives_the_same_and_leaves_no_view(
    new, reference, reference_flags, tmp_path
):
    environment = new("connect")
    (environment.site / "dependencies.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}")
    environment.install("pyspark[connect]>=4")
    environment.run(ROOT / "tests/platforms/spark4_driver.py", "connect, one review", tmp_path, *reference_flags)
    assert_same_results(sparkcal.Review.load(tmp_path / "parquet"), reference)


@PLATFORM
@pytest.mark.parametrize("mode", ["classic", "connect"])
def test_spark_4_gives_the_results_of_spark_3(mode, spark4, reference, reference_flags, book_file, tmp_path):
    pd.read_parquet(book_file).to_csv(tmp_path / "book.csv", sep=";", decimal=",", index=False)
    spark4.run(ROOT / "tests/platforms/spark4_driver.py", mode, tmp_path, *reference_flags)
    for source in ("parquet", "csv"):
        assert_same_results(sparkcal.Review.load(tmp_path / source), reference)
    trained = sparkcal.Review.load(tmp_path / "trained").result["benchmark"]
    assert trained["engine"] == "lightgbm"
    assert ("Spark Connect" if mode == "connect" else "no SynapseML jars") in trained["engine_reason"]


@pytest.fixture(scope="module")
def without_java(new, newest, wheel):
    """The extra 'local', on a machine with no Java and a cache that has only the jars."""
    environment = new("local", newest).install(f"{wheel}[local]")
    environment.variables = laptop_without_java(environment.folder, environment.variables)
    return environment


@PLATFORM
def test_the_extra_local_needs_no_java_and_the_doctor_says_what_is_lacking(newest, without_java):
    assert "extra 'local'" in newest.run("-m", "sparkcal", "doctor", status=1).stdout
    printed = without_java.run("-m", "sparkcal", "doctor", "--output=out").stdout
    assert re.search(r"ok +Java +17\.0\.9.*have the same sparkcal.*This place can run", printed, re.DOTALL)


@PLATFORM
def test_the_readmes_review_command_runs_twice_without_java(without_java):
    [command] = re.findall(r"^sparkcal (review .*)", README.replace("\\\n", " "), re.MULTILINE)
    book = simulated(20_000).eval("glm = 1000 * glm").rename(columns=FRENCH_NAMES)
    book.drop(columns="claims").to_csv(without_java.folder / "policies.csv", index=False)
    claims = book.loc[book.index.repeat(book["claims"]), ["IDpol"]].assign(ClaimAmount=1_000)
    claims.to_csv(without_java.folder / "claims.csv", index=False)
    for _ in range(2):
        assert without_java.run("-m", "sparkcal", *shlex.split(command)).stdout.startswith("20,000 rows")
        review = sparkcal.Review.load(without_java.folder / "reviews/q4")
        assert review.result["claims"]["matched"]["claims"] == len(claims)


@PLATFORM
def test_the_french_book_from_its_path_with_scores_in_a_second_file(without_java, spark, tmp_path):
    path, features = real_data("freMTPL2freq"), ["DrivAge", "VehAge", "BonusMalus", "Area"]
    book = pd.read_parquet(path)
    design = pd.get_dummies(book[features], dtype=float)
    glm = PoissonRegressor(alpha=1e-6, solver="newton-cholesky")
    glm.fit(design, book["ClaimNb"] / book["Exposure"], book["Exposure"])
    scores = pd.DataFrame({"ref": book["IDpol"].astype(int), "glm": glm.predict(design).round(8)})
    scores.sample(frac=1, random_state=0).to_csv(tmp_path / "scores.csv", index=False)
    settings = {"response": "ClaimNb", "exposure": "Exposure", "policy_id": "IDpol", "engine": "lightgbm"}
    joined = sparkcal.review(book.assign(glm=scores["glm"]), **settings, predictions=["glm"], features=features)
    settings |= {"scores": str(tmp_path / "scores.csv")}
    arguments = settings | {"predictions": ["glm"], "features": features, "scores_on": {"IDpol": "ref"}}
    without_java.run("-c", f"import sparkcal; sparkcal.review({str(path)!r}, **{arguments}).save('from-python')")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    flags += [
        "--prediction=glm",
        f"--features={','.join(features)}",
        "--scores-on=IDpol=ref",
        "--output=from-flags",
    ]
    without_java.run("-m", "sparkcal", "review", path, *flags)
    for folder in ("from-python", "from-flags"):
        assert_same_results(sparkcal.Review.load(without_java.folder / folder), joined)


JOBS = {
    "excel": """
import io, openpyxl
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.reading.xlsx import read_xlsx
book = openpyxl.Workbook()
book.active.append(["a"]), book.active.append([7]), book.save(saved := io.BytesIO())
assert read_xlsx(saved.getvalue(), Request(ReadSettings(input="book"), keep_all=True)).to_pylist() == [{"a": 7}]
""",
    "mlflow": f"""
import mlflow, sparkcal
run = sparkcal.Review.load({str(ROOT / "tests/stored/result-1.json")!r}).log_to_mlflow()
assert mlflow.MlflowClient().get_run(run).data.metrics["price.actual"] == 4
""",
    "study": f"import sys; sys.path.append({str(ROOT)!r}); import benchmarks.paper_study.__main__",
    "benchmarks": f"""
import sys
sys.path.append({str(ROOT)!r})
import synapse.ml.lightgbm, benchmarks.power, benchmarks.real_portfolios, benchmarks.scale, benchmarks.contenders
""",
}


@PLATFORM
@pytest.mark.parametrize("extra", JOBS)
def test_each_extra_alone_does_its_job(new, newest, wheel, extra):
    environment = new(extra, newest)
    assert "Error" in environment.run("-c", JOBS[extra], status=1).stderr
    environment.install(f"{wheel}[{extra}]").run("-c", JOBS[extra])
