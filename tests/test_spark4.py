import os

import pandas as pd
import pytest

import sparkcal
from tests.support import ROOT, assert_same_results, run, unavailable


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["classic", "connect"])
def test_spark_4_gives_the_results_of_spark_3(
    mode, reference, reference_flags, book_file, tmp_path, clean_environment
):
    if not (python := os.environ.get("SPARKCAL_SPARK4_PYTHON")):
        unavailable("SPARKCAL_SPARK4_PYTHON is not set")
    pd.read_parquet(book_file).to_csv(tmp_path / "book.csv", sep=";", decimal=",", index=False)
    environment = clean_environment | {"PYTHONPATH": str(ROOT)}
    run(python, ROOT / "tests/spark4_driver.py", mode, tmp_path, *reference_flags, cwd=tmp_path, env=environment)
    for source in ("parquet", "csv"):
        found = sparkcal.Review.load(tmp_path / source)
        assert found.result["versions"]["spark"].startswith("4.")
        assert_same_results(found, reference)
    trained = sparkcal.Review.load(tmp_path / "trained").result["benchmark"]
    assert trained["engine"] == "lightgbm"
    assert ("Spark Connect" if mode == "connect" else "no SynapseML jars") in trained["engine_reason"]
