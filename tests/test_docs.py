import re
import shlex

import pytest

import sparkcal
from sparkcal.cli.arguments import COMMANDS, flag_of, parse
from sparkcal.cli.main import main
from tests.support import ROOT, python_without_sparkcal, run

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page == "README.md" else pytest.mark.long)
        for page in PAGES
        if blocks(page, "python") and page != "tutorial.md"
    ],
)
def test_python_examples_run(page, spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in blocks(page, "python"):
        exec(example, {"spark": spark})
    assert list(tmp_path.iterdir())  # each example saves something


def follow_the_tutorial(folder, command):
    """`command(words, status)` runs one of its commands in the folder, and returns what that printed."""
    (folder / "review.toml").write_text(*blocks("tutorial.md", "toml"))
    commands = [shlex.split(block.replace("\\\n", " ")) for block in blocks("tutorial.md", "sh")]
    reviewed, _, monitored = (
        " ".join(command(words, status).split()) for words, status in zip(commands, (0, 0, 3), strict=True)
    )
    assert all(words in reviewed for words in ("Repair the tariff", "age <= 30 and fuel = diesel"))
    assert "priced too low since about 2025-Q3" in monitored
    for name in re.findall(r"`(review/[^`]+)`", PAGES["tutorial.md"].read_text()):
        assert (folder / name).exists()


@pytest.mark.slow
def test_the_tutorial_says_what_happens(stock_spark, tmp_path, monkeypatch, capsys):
    def command(words, status):
        assert main(words[1:]) == status
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    exec(*blocks("tutorial.md", "python"), {})
    follow_the_tutorial(tmp_path, command)


@pytest.mark.platform
def test_the_tutorial_runs_from_the_wheel(wheel, tmp_path, clean_environment):
    python, place = python_without_sparkcal(tmp_path / "env"), {"cwd": tmp_path, "env": clean_environment}
    run(python, "-m", "pip", "install", "--no-deps", "--no-index", "--ignore-installed", wheel)
    run(python, "-c", *blocks("tutorial.md", "python"), **place)
    follow_the_tutorial(
        tmp_path, lambda words, status: run(python.with_name(words[0]), *words[1:], status=status, **place).stdout
    )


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
