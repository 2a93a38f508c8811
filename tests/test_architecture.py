import ast
import re
import sys

from tests.support import ROOT, run

PAGE = (ROOT / "docs/architecture.md").read_text()
LAYERS = re.findall(r"^\| (`.*?) \|.*\|(.*)\|$", PAGE, re.MULTILINE)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sparkcal"):
            yield from node.module.split(".")[1:2] or [name.name for name in node.names]


def test_imports_run_one_way_in_the_order_of_the_manual():
    order = [name for names, _ in LAYERS for name in re.findall(r"`(\w+)`", names)]
    package = ROOT / "sparkcal"
    for path in set(package.rglob("*.py")) - set(package.glob("__*")):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        assert [part for part in imported_parts(path) if order.index(part) > order.index(own)] == [], path


def test_the_layers_marked_so_load_without_spark():
    layers = [names.strip("`") for names, spark in LAYERS if spark.strip() == "no"]
    paths = [path for layer in layers for path in ROOT.glob(f"sparkcal/{layer}/[a-z]*.py")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    assert len(modules) > 20
    run(sys.executable, "-c", f"import sys; sys.modules['pyspark'] = None; import {', '.join(modules)}")
