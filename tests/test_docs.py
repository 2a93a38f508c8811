import re
import shlex

import pytest

import sparkcal
from sparkcal.cli.arguments import COMMANDS, flag_of, parse
from tests.support import ROOT, python_without_sparkcal, run

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") and page != "tutorial.md"])
def test_python_examples_run(page, spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in blocks(page, "python"):
        exec(example, {"spark": spark})
    assert list(tmp_path.iterdir())  # each example saves something


@pytest.mark.slow
def test_the_tutorial_runs_from_the_wheel_and_says_what_happens(wheel, tmp_path, clean_environment):
    python, place = python_without_sparkcal(tmp_path / "env"), {"cwd": tmp_path, "env": clean_environment}
    run(python, "-m", "pip", "install", "--no-deps", "--no-index", "--ignore-installed", wheel)
    run(python, "-c", *blocks("tutorial.md", "python"), **place)
    (tmp_path / "review.toml").write_text(*blocks("tutorial.md", "toml"))
    commands = [shlex.split(block.replace("\\\n", " ")) for block in blocks("tutorial.md", "sh")]
    reviewed, _, monitored = (
        " ".join(run(python.with_name(program), *words, status=status, **place).stdout.split())
        for (program, *words), status in zip(commands, (0, 0, 3), strict=True)
    )
    assert all(words in reviewed for words in ("Repair the tariff", "age <= 30 and fuel = diesel"))
    assert "priced too low since about 2025-Q3" in monitored
    for name in re.findall(r"`(review/[^`]+)`", PAGES["tutorial.md"].read_text()):
        assert (tmp_path / name).exists()


def test_shell_examples_use_real_flags():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(r"(?:sparkcal review|jobs/review.py) (.*)", text)
    assert len(commands) >= 3
    for command in commands:
        assert parse(["review", *shlex.split(command)])[2]["output"]


def test_the_reference_names_every_setting_and_public_name():
    page = PAGES["reference.md"].read_text()
    settings = {name for _, groups in COMMANDS.values() for group in groups for name in group.names()} - {"input"}
    assert [name for name in settings if f"`{name}`" not in page and flag_of(name) not in page] == []
    assert [name for name in (*sparkcal.__all__, *sparkcal.plots.__all__) if f"`{name}" not in page] == []


def test_links_lead_somewhere():
    links = [(path, link) for path in PAGES.values() for link in re.findall(r"\]\(([^)#]+)", path.read_text())]
    assert links
    assert [link for path, link in links if not (path.parent / link).exists()] == []
