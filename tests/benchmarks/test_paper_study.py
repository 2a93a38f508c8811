import re
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.paper_study import policies
from benchmarks.paper_study.faults import true_faults
from benchmarks.paper_study.published import MODELS
from sparkcal import InputError
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets
from sparkcal.core.settings import Settings
from tests.support import ROOT, run


def swiss_file(path, rows=3_000, **changes):
    """Simulated policies, saved in the form of MTPL_data.csv."""
    book = policies.stand_in(rows).to_pandas().rename(columns={"true_rate": "truefreq"}).assign(**changes)
    book.to_csv(path, sep=";", index_label="id")
    return path


def test_the_swiss_form_reads_as_the_policies_that_were_saved(tmp_path):
    found = policies.read_swiss(str(swiss_file(tmp_path / "MTPL_data.csv")))
    pd.testing.assert_frame_equal(found.to_pandas(), policies.stand_in(3_000).to_pandas(), check_dtype=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"expo": 0}, "'expo' must be"),
        ({"claims": -1}, "'claims' must be"),
        ({"age": "old"}, "'age' must be"),
        ({"ct": ""}, "'ct' is missing in 50 rows"),
    ],
)
def test_a_bad_swiss_file_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        policies.read_swiss(str(swiss_file(tmp_path / "bad.csv", 50, **change)))


def test_a_folder_keeps_to_its_policies(tmp_path):
    policies.keep(policies.stand_in(2_000), tmp_path)
    policies.keep(policies.stand_in(2_000), tmp_path)
    with pytest.raises(InputError, match="other policies"):
        policies.keep(policies.stand_in(2_001), tmp_path)


def test_true_faults_cancel_within_a_price_and_leave_out_the_learning_rows():
    book = pd.DataFrame({"expo": [1, 1, 1, 2.0], "true_rate": [9, 0.05, 0.15, 0.3]})
    book = book.assign(**{model: [0.1, 0.1, 0.1, 0.4] for model in MODELS})
    faults = true_faults(book, np.array([0, 1, 2, 2])).loc["GLM"]
    assert list(faults) == pytest.approx([-20, 20, 20, 30, 50])


def test_text_as_pandas_3_writes_it_gives_the_same_review():
    table, sets = policies.stand_in(3_000), draw_sets(np.arange(3_000), 0)
    large = table.drop_columns("brand").append_column("brand", table["brand"].cast(pa.large_string()))
    settings = Settings(response="claims", predictions=["true_rate"], features=["brand"], scope="paper")
    first, second = (finish(analyse_in_memory(form, sets, settings)).result["tests"] for form in (table, large))
    assert first == second


@pytest.mark.long
def test_the_study_runs_on_a_swiss_file_and_goes_on_where_it_stopped(tmp_path):
    folder, data = tmp_path / "study", swiss_file(tmp_path / "MTPL_data.csv")
    command = (sys.executable, "-m", "benchmarks.paper_study", folder, "--data", data, "--histories=1")
    first = run(*command, cwd=ROOT)
    assert first.stdout.startswith("The policies of MTPL_data.csv: 3,000 rows")
    assert len(list(folder.glob("*.png"))) == 6
    (folder / "80-10-10/histories/0.json").unlink()
    again = run(*command, cwd=ROOT)
    assert again.stdout == first.stdout == (folder / "tables.md").read_text() + "\n"
    assert re.findall(r"(\d+) of \d+ histories", again.stderr) == ["0", "0", "0", "0", "1", "0"]
