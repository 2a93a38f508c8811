"""Submitted by test_cluster.py: trains and reviews on two executors, stops a fit, and kills one during each."""

import _thread
import json
import logging
import runpy
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import sparkcal
from sparkcal.book import placing
from sparkcal.launch.session import SessionSettings, session

job, worker_pid, folder, settings, *flags = sys.argv[1:]
settings, folder = json.loads(settings), Path(folder)
placing.driver_rows = lambda _: -1  # so that the executors do the passes
stack = ExitStack()
spark = stack.enter_context(session(SessionSettings()))
tracker, facts = spark.sparkContext.statusTracker(), {"kills": [], "messages": []}


def executors():
    children = psutil.Process(int(worker_pid)).children()  # of the worker that the test started
    return [child for child in children if child.name() == "java" and child.status() != psutil.STATUS_ZOMBIE]


def running_tasks():
    return sum(stage.numActiveTasks for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage)


def kill_an_executor():
    executors()[0].kill()
    facts["kills"].append(time.monotonic())


def act_when(busy, act):
    while not busy():
        time.sleep(0.005)
    act()


def training_is_under_way():
    """The executors have connected to each other on one of LightGBM's ports."""
    links = (link for process in executors() for link in process.net_connections())
    return any(link.status == psutil.CONN_ESTABLISHED and 12_400 <= link.laddr.port < 13_400 for link in links)


class Saboteur(logging.Handler):
    cue = None

    def emit(self, record):
        facts["messages"].append(record.getMessage())
        if self.cue and record.getMessage().startswith(self.cue[0]):
            threading.Thread(target=act_when, args=self.cue[1:], daemon=True).start()
            self.cue = None


saboteur = Saboteur()
logging.getLogger("sparkcal").addHandler(saboteur)
logging.getLogger("sparkcal").setLevel(logging.INFO)
rows = spark.read.parquet(flags[0])

trained = sparkcal.fit_benchmark(rows, engine="synapseml", **settings)
facts["trained"] = {"rounds": trained.rounds, "executors": len(executors())}
facts["addresses"] = [link.raddr.ip for process in executors() for link in process.net_connections() if link.raddr]

wide = pd.DataFrame(np.random.default_rng(0).random((3_000_000, 12)), columns=list("abcdefghijkl"))
wide = sparkcal.split(wide.assign(id=wide.index), policy_id="id")
facts["pandas_rows"] = wide.where("a + b + c + d + e + f + g + h + i + j + k + l > 0").count()

wide = pd.DataFrame(np.random.default_rng(0).random((900_000, 70))).add_prefix("x")
wide = wide.assign(id=wide.index, claims=wide.index % 2)
columns = {"response": "claims", "policy_id": "id", "features": list(wide)[2:70], "max_sample_rows": 20_000}
review = sparkcal.review(wide, **columns, predictions=["x0"], benchmark="x1", scope="paper")
facts["wide_rows"] = review.result["data"]["rows"]

anothers = spark.sparkContext.parallelize(range(2), 2).setName("another job's").cache()
anothers.count()
for stop, timeout in (("interrupt", 3_600), ("timeout", 6)):
    before = {process.pid for process in executors()}
    if stop == "interrupt":
        saboteur.cue = ("Fitting the benchmark", training_is_under_way, _thread.interrupt_main)
    try:
        sparkcal.fit_benchmark(rows, engine="synapseml", rounds=5_000, training_timeout=timeout, **settings)
    except (KeyboardInterrupt, sparkcal.SparkcalError):
        assert training_is_under_way()
        while training_is_under_way():
            time.sleep(0.5)
        [stored] = [rdd for rdd in spark.sparkContext._jsc.sc().getRDDStorageInfo() if rdd.id() == anothers.id()]
        same_executors = before == {process.pid for process in executors()}
        facts[stop] = {"same_executors": same_executors, "cached_partitions": stored.numCachedPartitions()}

saboteur.cue = ("Fitting the benchmark", training_is_under_way, kill_an_executor)
facts["rounds_after_kill"] = sparkcal.fit_benchmark(rows, engine="synapseml", rounds=800, **settings).rounds
facts["seconds_after_kill"] = time.monotonic() - facts["kills"][0]

saboteur.cue = ("Averaging the benchmark", running_tasks, kill_an_executor)
sys.argv = [job, *flags, f"--output={folder}/killed"]
runpy.run_path(job, run_name="__main__")
(folder / "facts.json").write_text(json.dumps(facts))
stack.close()
