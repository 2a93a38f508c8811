"""A worker's link goes down, so that it sends nothing more, not even a reset."""

import json
import shutil

import pandas as pd
import pytest

import sparkcal
from sparkcal.launch.jars import synapseml_jars
from tests.platforms.hosts import WORKERS, three_hosts
from tests.support import ROOT, assert_same_results, real_data

pytestmark = pytest.mark.slow
PLATFORM = pytest.mark.platform


@pytest.fixture
def hosts(tmp_path, clean_environment, book_file):
    with three_hosts(tmp_path, clean_environment) as started:
        shutil.copy(book_file, tmp_path / "disks/driver/book.parquet")
        yield started


def jars():
    return ",".join(map(str, synapseml_jars()))


def review_with_a_loss(hosts, moment, settings, lost=WORKERS[:1]):
    driver = ROOT / "tests/platforms/lost_host_driver.py"
    hosts.submit("--jars", jars(), driver, moment, json.dumps(settings), *map(hosts.namespace, lost))
    facts = json.loads((hosts.folder / "disks/driver/facts.json").read_text())
    assert facts["seconds_after_notice"] < 300
    return facts, hosts.folder / "disks/driver/review"


@PLATFORM
def test_a_file_that_only_the_driver_has_gives_local_modes_results(hosts, reference, reference_flags):
    hosts.submit(ROOT / "jobs/review.py", "book.parquet", *reference_flags[1:], "--output=review")
    assert_same_results(sparkcal.Review.load(hosts.folder / "disks/driver/review"), reference)
    assert not list(hosts.folder.glob("disks/worker*/book.parquet"))
    assert all(list(hosts.folder.glob(f"disks/{worker}/work/app-*/*/stderr")) for worker in WORKERS)


@pytest.mark.parametrize(
    "moment",
    [
        pytest.param("before the fit", marks=PLATFORM),
        pytest.param("as the fit starts", marks=PLATFORM),
        "during the fit",
    ],
)
def test_synapseml_finishes_on_the_worker_that_is_left(hosts, synapseml, book_settings, reference, moment):
    facts, folder = review_with_a_loss(hosts, moment, book_settings | {"rounds": 400})
    review = sparkcal.Review.load(folder)
    assert (review.result["benchmark"]["engine"], review.result["benchmark"]["rounds"]) == ("synapseml", 400)
    assert "on 1 task," in [message for message in facts["messages"] if "SynapseML trains" in message][-1]
    assert list(review.models["expected"]) == pytest.approx(list(reference.models["expected"]))
    assert facts["free_cores"] == 1
    if moment == "during the fit":
        assert any(message.startswith("Replacing executor") for message in facts["messages"])


@PLATFORM
def test_a_loss_during_a_scan_changes_nothing(hosts, book_settings, reference):
    _, folder = review_with_a_loss(hosts, "during a scan", book_settings | {"engine": "lightgbm"})
    assert_same_results(sparkcal.Review.load(folder), reference)


@pytest.mark.parametrize("moment", ["during the fit", "during a scan"])
@PLATFORM
def test_with_no_worker_left_the_review_ends_and_says_so(hosts, synapseml, book_settings, moment):
    facts, folder = review_with_a_loss(hosts, moment, book_settings | {"rounds": 400}, lost=WORKERS)
    assert facts["error"].startswith("The cluster has no executor left")
    assert not folder.exists()


@PLATFORM
def test_the_french_book_through_spark_submit_trains_with_synapseml(hosts, synapseml):
    book = pd.read_parquet(real_data("freMTPL2freq"))
    by_age = book.groupby(book["DrivAge"].clip(upper=80) // 10)[["ClaimNb", "Exposure"]].transform("sum")
    book.assign(glm=by_age["ClaimNb"] / by_age["Exposure"]).to_parquet(
        hosts.folder / "disks/driver/french.parquet"
    )
    flags = [
        "--response=ClaimNb",
        "--exposure=Exposure",
        "--prediction=glm",
        "--policy-id=IDpol",
        "--output=review",
    ]
    flags.append("--features=Area,VehPower,VehAge,DrivAge,BonusMalus,VehBrand,VehGas,Density,Region")
    hosts.submit("--jars", jars(), ROOT / "jobs/review.py", "french.parquet", *flags)
    review = sparkcal.Review.load(hosts.folder / "disks/driver/review")
    assert (review.result["benchmark"]["engine"], review.models["rejected"][0]) == ("synapseml", True)
    assert review.models["actual"][0] == book["ClaimNb"].sum()
    assert "on 2 tasks" in (hosts.folder / "driver.log").read_text()
