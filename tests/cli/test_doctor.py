import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import sparkcal
from sparkcal.api import checkup
from sparkcal.cli.main import main


def test_a_sound_place(spark, synapseml, tmp_path, capsys):
    assert main(["doctor", f"--output={tmp_path}/new"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines[:-1]] == [
        "Python",
        "Libraries",
        "Java",
        "Spark",
        "Engine",
        "Executors",
        "Output",
    ]
    assert "synapseml: SynapseML can run" in lines[4]
    assert list(tmp_path.iterdir()) == []


def test_another_sparkcal_on_the_executors_and_a_closed_folder_fail_with_their_remedies(spark, monkeypatch):
    monkeypatch.setattr(sparkcal, "__version__", "9.9")
    found = sparkcal.doctor(output="/dev/null/out")
    assert not found.ok
    assert [check.name for check in found.checks if check.remedy] == ["Executors", "Output"]
    assert "and the driver 9.9" in str(found)


@pytest.mark.slow
def test_a_busy_cluster_gets_an_answer_and_keeps_its_own_jobs(spark, monkeypatch):
    monkeypatch.setattr(checkup, "EXECUTOR_SECONDS", 1)
    context = spark.sparkContext
    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(context.parallelize(range(2), 2).map(lambda _: time.sleep(3)).count)
        while not context.statusTracker().getActiveStageIds():
            time.sleep(0.05)
        assert "no answer within 1 s" in str(sparkcal.doctor())
        assert busy.result() == 2
