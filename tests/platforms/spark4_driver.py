"""Run under Spark 4: the command line in ANSI mode, classic or through Connect."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import sparkcal
from sparkcal.book import placing
from sparkcal.cli.main import main
from sparkcal.launch.session import LOOPBACK

task, folder, book, *flags = sys.argv[1:]
mode, _, is_brief = task.partition(", ")
os.environ.update(LOOPBACK, PYSPARK_PYTHON=sys.executable)
builder = SparkSession.builder.config("spark.ui.enabled", "false").config("spark.sql.shuffle.partitions", "2")
builder = builder.config("spark.driver.host", "127.0.0.1").config(
    "spark.connect.grpc.binding.address", "127.0.0.1"
)
builder = builder.config("spark.driver.memory", "4g")
builder = builder.config("spark.python.daemon.module", "sparkcal.launch.worker_daemon")
spark = (builder.remote("local[2]") if mode == "connect" else builder.master("local[2]")).getOrCreate()
assert spark.conf.get("spark.sql.ansi.enabled") == "true"
assert ("connect" in type(spark).__module__) == (mode == "connect")


def refuse(*_):
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")


if mode == "connect":  # as on Databricks serverless
    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        setattr(type(spark.range(1)), name, refuse)

usual, placing.driver_rows = placing.driver_rows, lambda _: -1  # so that the executors do the passes
assert main(["review", book, *flags, f"--output={folder}/parquet"]) == 0
placing.driver_rows = usual
noise = pd.DataFrame(np.random.default_rng(0).random((100_000, 2)), columns=["claims", "price"])
sparkcal.fit_recalibration(noise, response="claims", prediction="price", family="gamma")  # over 1 MB, so a view
assert not spark.catalog.listTables()
if is_brief:
    spark.stop()
    sys.exit()
assert main(["review", f"{folder}/book.csv", *flags, f"--output={folder}/csv"]) == 0
assert main(["review", book, *flags, "--exposure=ac", f"--output={folder}/refused"]) == 2  # zeros with claims

rows = sparkcal.split(spark.read.parquet(book).drop("split"), stratify=["area"])
columns = {"response": "claims", "exposure": "expo", "split": "split"}
trained = sparkcal.review(rows, **columns, predictions=["glm"], features=["age", "brand"], recalibrate=True)
trained.save(f"{folder}/trained")
recalibration = sparkcal.fit_recalibration(rows, **columns, prediction="glm")
scored = recalibration.transform(trained.benchmark.transform(rows))
assert scored.where("benchmark > 0 and recalibrated > 0").count() == 40_000

claims = spark.read.parquet(book).where("claims > 0").selectExpr("id", "100.5 as paid", "date'2026-03-01' as day")
claims = claims.selectExpr("*", "unhex(md5(string(id))) as hash_key")  # bytes that are no text
covers = spark.range(20_000).selectExpr("id", "date'2026-01-01' as start", "'2026-12-31' as end")
dates = {"claim_date": "day", "cover_start": "start", "cover_end": "end", "large_claim_cap": 100}
attached = sparkcal.attach_claims(covers, claims, policy_id="id", claim_amount="paid", **dates)
assert attached.selectExpr("sum(claim_amount)").first()[0] == 100 * claims.count()
earning = {
    "response": "claim_count",
    "exposure": "earned_exposure",
    "predictions": ["price"],
    "benchmark": "price",
}
earning |= {"policy_id": "id", "claim_date": "day", "cover_start": "start", "cover_end": "end", "scope": "paper"}
earned = sparkcal.review(covers.selectExpr("*", "0.1 as price"), claims=claims, **earning)
assert earned.result["data"]["exposure"] == 20_000
policies = spark.read.parquet(book).dropDuplicates(["id"]).selectExpr("id", "expo", "age", "glm", "100.0 as size")
perils, losses = {"theft": {"frequency": "glm", "severity": "size"}}, claims.selectExpr("*", "'theft' as cause")
settings = {
    "exposure": "expo",
    "policy_id": "id",
    "features": ["age"],
    "claim_amount": "paid",
    "claim_peril": "cause",
}
tariff = sparkcal.review_tariff(policies, claims=losses, perils=perils, rounds=5, **settings)
assert round(tariff.waterfall["effect"][1], 6) == 0.5 * claims.count()

if mode == "connect":  # the most models that a review takes, each with prices of its own, pass in no message
    prices = {f"m{n}": f"0.1 + pmod(xxhash64(id, {n}), 1000000007) / 1e10" for n in range(32)}
    many = spark.range(400_000, numPartitions=4).selectExpr(
        "id",
        "int(id % 7 = 0) as claims",
        "id % 50 as x",
        *(f"{price} as {name}" for name, price in prices.items()),
    )
    settings = {"response": "claims", "features": ["x"], "policy_id": "id", "rounds": 5, "scope": "paper"}
    assert len(sparkcal.review(many, predictions=list(prices), **settings).models) == 32
if mode == "connect":  # Spark 3.5 puts a table of up to 64 MiB in the query, once for each use
    spark.conf.set("spark.sql.session.localRelationCacheThreshold", 2**26)
    noise = pd.DataFrame(np.random.default_rng(0).random((600_000, 11))).add_prefix("x")
    wide = noise.assign(id=noise.index)
    attached = sparkcal.attach_claims(wide, wide[:200_000], policy_id="id", claim_amount="x0")
    assert attached._plan.to_proto(spark.client).ByteSize() < 1_000_000
    assert attached.selectExpr("sum(claim_count)").first()[0] == 200_000
with ThreadPoolExecutor(1) as pool:
    checkup = pool.submit(sparkcal.doctor).result()
assert checkup.ok, checkup
spark.stop()
