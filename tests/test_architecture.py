import ast
import re
import sys

import pytest

from sparkcal.findings import catalogue
from tests.support import ROOT, SIMULATED, review_in_memory, run, simulated

PAGE = (ROOT / "docs/architecture.md").read_text()
LAYERS = re.findall(r"^\| (`.*?) \|.*\|(.*)\|$", PAGE, re.MULTILINE)
PACKAGE = ROOT / "sparkcal"


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sparkcal"):
            yield from node.module.split(".")[1:2] or [name.name for name in node.names]


def test_imports_run_one_way_in_the_order_of_the_manual():
    order = [name for names, _ in LAYERS for name in re.findall(r"`(\w+)`", names)]
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*")):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert [part for part in imported_parts(path) if order.index(part) > order.index(layer)] == [], path


def test_the_layers_marked_so_load_without_spark():
    layers = [names.strip("`") for names, spark in LAYERS if spark.strip() == "no"]
    paths = [path for layer in layers for path in (PACKAGE / layer).rglob("[a-z]*.py")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    assert len(modules) > 20
    run(sys.executable, "-c", f"import sys; sys.modules['pyspark'] = None; import {', '.join(modules)}")


def test_only_the_catalogue_of_measures_is_untyped():
    paths = [path for folder in ("search", "measures", "runner") for path in (PACKAGE / folder).rglob("*.py")]
    assert [path.name for path in paths if re.search(r"\bAny\b", path.read_text())] == ["catalogue.py"]


def test_the_jobs_use_public_names():
    imported = {
        line for path in ROOT.glob("jobs/*.py") for line in re.findall("from sparkcal.*", path.read_text())
    }
    assert imported == {"from sparkcal.cli.main import run"}


def test_the_manuals_new_measure(monkeypatch):
    [example], defined = re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL), {}
    exec(example, defined)
    book = simulated(70_000)
    with monkeypatch.context() as changed:
        changed.setattr("sparkcal.findings.analysis.MEASURES", [*catalogue.MEASURES, defined["AbsoluteError"]()])
        review = review_in_memory(book, **SIMULATED, predictions=["glm"], benchmark="true_rate", split=None)
    expected = (book["claims"] - book["expo"] * book["glm"]).abs().mean()
    assert review.models["mean_absolute_error"][0] == pytest.approx(expected)
