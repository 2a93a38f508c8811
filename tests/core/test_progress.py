import logging
import re
import sys
import time

import pytest

from sparkcal.core import progress


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.05)


def long_stage():
    with progress.show_progress():
        progress.begin("Training")
        progress.report(progress.Count(7, 10, "rounds"))
        time.sleep(0.4)


def test_a_terminal_gets_one_bar_that_is_cleared(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    long_stage()
    shown = capsys.readouterr().err
    assert re.search(r"\rTraining:  70%\|.+\| 7/10 rounds, 00:00", shown)
    assert "\n" not in shown
    assert shown.endswith(" \r")


def test_a_notebook_shows_it_unless_the_log_is_turned_down(capsys, caplog):
    from IPython.core.interactiveshell import InteractiveShell

    shell = InteractiveShell.instance(user_ns={"long_stage": long_stage})
    try:
        shell.run_cell("long_stage()")
        assert "7/10 rounds" in capsys.readouterr().err
        with caplog.at_level(logging.WARNING, "sparkcal"):
            shell.run_cell("long_stage()")
        assert capsys.readouterr().err == ""
    finally:
        InteractiveShell.clear_instance()


def test_a_job_gets_lines_in_its_log_and_nothing_else(capsys, caplog):
    with caplog.at_level(logging.INFO, "sparkcal"):
        long_stage()
    assert caplog.messages[:2] == ["Training", "Training: 7 of 10 rounds, 0 s"]
    assert capsys.readouterr().err == ""
