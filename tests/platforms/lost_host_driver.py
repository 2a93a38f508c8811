"""Submitted by test_lost_host.py: reviews a book, and cuts workers off at a given moment."""

import json
import logging
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd

import sparkcal
from sparkcal.book import placing
from sparkcal.launch.session import shared_session
from sparkcal.spark import lost_hosts
from sparkcal.spark.cluster import Cluster

moment, settings, *namespaces = sys.argv[1:]  # of the workers to cut off
placing.driver_rows = lambda _: -1  # so that the executors do the passes
lost_hosts.SECONDS_TO_REPLACE_EXECUTORS = 20
spark = shared_session()
cluster, facts = Cluster(spark), {"messages": []}


def tasks_are_running():
    tracker = spark.sparkContext.statusTracker()
    return any(stage.numActiveTasks for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage)


def training_is_under_way():
    """The workers have connected to each other on one of LightGBM's ports."""
    ports = "( sport >= :12400 and sport < :13400 ) or ( dport >= :12400 and dport < :13400 )"
    command = ["ip", "netns", "exec", namespaces[0], "ss", "-Htn", "state", "established", ports]
    return bool(subprocess.run(command, capture_output=True, check=True).stdout)


def cut_off_when(is_time):
    while not is_time():
        time.sleep(0.01)
    executors = len(cluster.executors())
    for namespace in namespaces:
        subprocess.run(["ip", "-n", namespace, "link", "set", "eth0", "down"], check=True)
    while len(cluster.executors()) == executors:
        time.sleep(0.2)
    facts["noticed"] = time.monotonic()


CUE, CONDITION = {
    "before the fit": ("Engine synapseml", tasks_are_running),
    "as the fit starts": ("SynapseML trains on", lambda: True),
    "during the fit": ("SynapseML trains on", training_is_under_way),
    "during a scan": ("Checking the rows", tasks_are_running),
}[moment]
saboteur = threading.Thread(target=cut_off_when, args=[CONDITION], daemon=True)


class Listener(logging.Handler):
    def emit(self, record):
        facts["messages"].append(record.getMessage())
        print(time.strftime("%X"), record.getMessage(), flush=True)
        if record.getMessage().startswith(CUE) and saboteur.ident is None:
            saboteur.start()


logging.getLogger("sparkcal").addHandler(Listener())
logging.getLogger("sparkcal").setLevel(logging.INFO)
try:
    sparkcal.review(pd.read_parquet("book.parquet"), **json.loads(settings)).save("review")
except sparkcal.SparkcalError as error:
    facts["error"] = str(error)
facts["seconds_after_notice"] = time.monotonic() - facts["noticed"]
if "error" not in facts:
    every_task = spark.sparkContext.parallelize([0] * cluster.task_slots(), cluster.task_slots())
    facts["free_cores"] = every_task.barrier().mapPartitions(lambda rows: rows).count()  # all at once, or never
Path("facts.json").write_text(json.dumps(facts))
