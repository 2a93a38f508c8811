"""What `help`, notebooks and editors show of the public names. It is derived from the declared settings."""

import doctest
import inspect
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks.renewals import Renewals
from sparkcal.api.checkup import Checkup
from sparkcal.api.tariff.perils import NOT_FOR_A_TARIFF
from sparkcal.core.settings import Settings
from sparkcal.reading.request import FileSettings
from tests.support import ROOT, SIMULATED, run


def documented():
    """Every public function, method and property, and the classes that hold them."""
    found = {name: getattr(sparkcal, name) for name in sparkcal.__all__ if name != "plots"}
    found = {name: value for name, value in found.items() if not name.endswith("Error")}
    for kind in [Checkup, *filter(inspect.isclass, found.values())]:
        members = (name for name in vars(kind) if not name.startswith("_"))
        found |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in members}
    return found | {f"plots.{name}": getattr(sparkcal.plots, name) for name in sparkcal.plots.__all__}


@pytest.mark.parametrize("name", documented())
def test_a_docstring_gives_the_parameters_the_result_and_an_example(name):
    value = documented()[name]
    text = inspect.getdoc(value)
    assert "\nExamples\n--------\n>>> " in text
    if inspect.isclass(value):
        return
    signature = inspect.signature(value.fget if isinstance(value, property) else value)
    headings = [line.partition(" : ")[0] for line in text.splitlines() if " : " in line and line[0] != " "]
    described = {word for heading in headings for word in heading.split(", ")}
    assert described == set(signature.parameters) - {"self", "settings"}
    assert ("\nReturns\n" in text) == (signature.return_annotation is not None)


def test_every_setting_is_in_the_signature_with_its_type_and_its_default():
    declared = {**vars(Settings(response="claims")), **vars(FileSettings())}
    parameters = inspect.signature(sparkcal.review).parameters
    assert set(parameters) == {*declared, "policies", "claims", "scores", "settings"}
    assert all(parameter.annotation is not parameter.empty for parameter in parameters.values())
    assert (parameters["family"].annotation, parameters["tolerance"].annotation) == (str, float | None)
    defaults = {name: parameters[name].default for name in set(declared) - {"response", "predictions"}}
    assert vars(Settings.pick(defaults | {"response": "claims"})) | vars(FileSettings.pick(defaults)) == declared
    of_tariff = set(inspect.signature(sparkcal.review_tariff).parameters)
    assert of_tariff == {*parameters, "claim_peril", "perils"} - set(NOT_FOR_A_TARIFF)


def test_the_stub_for_editors_is_up_to_date():
    script = runpy.run_path(ROOT / "scripts/write-stub")
    assert script["STUB"].read_text() == script["stub"](), "Run scripts/write-stub"


@pytest.mark.slow
def test_a_type_checker_knows_the_settings(tmp_path):
    call = "sparkcal.review('book.csv', response='n', predictions=['glm'], {})"
    lines = ["import sparkcal", *map(call.format, ("family='gamma'", "famly='gamma'", "alpha='low'"))]
    (tmp_path / "use.py").write_text("\n".join(lines))
    printed = run(sys.executable, "-m", "mypy", tmp_path / "use.py", status=1, cwd=ROOT).stdout
    assert 'use.py:3: error: Unexpected keyword argument "famly" for "review"; did you mean "family"' in printed
    assert 'use.py:4: error: Argument "alpha"' in printed
    assert "use.py:2" not in printed


@pytest.fixture(scope="module")
def names_in_examples(spark, tmp_path_factory):
    """A review with something for every plot, and one of each other class."""
    book = Renewals(12_000, 8).table(0).to_pandas().rename(columns={"truth": "true_rate"})
    is_cheap = book.eval("age < 35 and gas == 'Diesel' and quarter >= '2024-Q4'")
    book = book.assign(glm=book["true_rate"] * np.where(is_cheap, 0.3, 1))
    columns = {**SIMULATED, "features": ["age", "gas"], "engine": "lightgbm"}
    monitored = {"time": "quarter", "development": [0.99], "repair_form": "tables", "acceptable_error": 0.1}
    review = sparkcal.review(book, **columns, **monitored, predictions=["glm", "true_rate"])
    review.add_to_history(tmp_path_factory.mktemp("history"))
    policies = sparkcal.simulate_portfolio(spark, 20_000)
    tariff = sparkcal.review_tariff(
        policies.selectExpr("*", "1000.0 AS size"),
        claims=policies.where("claims > 0").selectExpr("id", "'theft' AS cause", "900 + id % 200 AS paid"),
        perils={"theft": {"frequency": "glm", "severity": "size"}},
        **{"claim_peril": "cause", "claim_amount": "paid", "period": "2026", "rounds": 5},
        **{name: value for name, value in columns.items() if name != "response"},
    )
    return {
        "sparkcal": sparkcal,
        "pd": pd,
        "policies": policies,
        "review": review,
        "repair": review.repair(),
        "benchmark": review.benchmark,
        "recalibration": sparkcal.fit_recalibration(policies, response="claims", prediction="glm"),
        "tariff": tariff,
    }


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:::mlflow", "ignore:::sqlalchemy", "ignore:::pydantic")
def test_every_example_runs(names_in_examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    runner = doctest.DocTestRunner()
    for name, value in documented().items():
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(value), names_in_examples, name, None, 0))
    assert (runner.failures, runner.tries > len(documented())) == (0, True)
