import ast
import re
import sys
from graphlib import TopologicalSorter

from tests.support import ROOT, run

PAGE = (ROOT / "docs/architecture.md").read_text()
FOLDERS = re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE)  # each may import from those below it
PACKAGE = ROOT / "sparkcal"


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


MODULES = {name_of(path): path for path in PACKAGE.glob("*/**/[a-z]*.py")}


def imports_of(path):
    """The modules of the package that a file imports, wherever in it."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    return names & set(MODULES)


IMPORTS = {name: imports_of(path) for name, path in MODULES.items()}


def test_the_manual_lists_every_folder_and_each_says_what_belongs_there():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    assert [
        path for path in PACKAGE.rglob("__init__.py") if not ast.get_docstring(ast.parse(path.read_text()))
    ] == []


def test_imports_run_one_way_in_the_order_of_the_manual():
    def depth(module):
        return FOLDERS.index(module.split(".")[1])

    assert [(name, other) for name in IMPORTS for other in IMPORTS[name] if depth(other) < depth(name)] == []
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)  # it raises on a cycle


def test_statistics_results_and_reports_load_without_spark():
    modules = [name for name in MODULES if name.split(".")[1] in ("core", "findings", "result", "report")]
    modules += ["sparkcal.api.in_memory", "sparkcal.api.tariff.finished", "sparkcal.plots"]
    assert len(modules) > 100
    run(sys.executable, "-c", f"import sys; sys.modules['pyspark'] = None; import {', '.join(modules)}")


def test_the_tests_mirror_the_folders():
    of_the_whole = {"benchmarks", "golden", "platforms"}
    folders = [path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").glob("*/**/__init__.py")]
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == of_the_whole


def test_no_measure_is_untyped():
    untyped = [
        path.name
        for path in (PACKAGE / "findings").rglob("*.py")
        if re.search(r"import .*\bAny\b", path.read_text())
    ]
    assert sorted(untyped) == ["smoothing.py", "topic.py", "topics.py", "workbook.py"]


def test_the_jobs_use_public_names():
    imported = {
        line for path in ROOT.glob("jobs/*.py") for line in re.findall("from sparkcal.*", path.read_text())
    }
    assert imported == {"from sparkcal.cli.main import run"}
