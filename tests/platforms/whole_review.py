"""Run in other environments: a review with training on the driver, saved, loaded, and drawn again."""

from pathlib import Path

import pandas as pd

import sparkcal
from sparkcal.cli.main import main
from sparkcal.launch.session import SessionSettings, session

COLUMNS = {"response": "claim_count", "exposure": "expo", "policy_id": "id", "claim_amount": "paid"}
QUICK = {"spark.sql.shuffle.partitions": "2"}

with session(SessionSettings(spark_conf=QUICK)):
    flags = [f"--{name.replace('_', '-')}={column}" for name, column in COLUMNS.items()]
    flags += ["--prediction=glm", "--features=age,ac,brand,gas", "--engine=lightgbm", "--claims=claims.parquet"]
    flags += ["--output=out", "--csv", "--save-benchmark=benchmark.json", "--history=history", "--period=2026"]
    assert main(["review", "policies.csv", *flags]) == 0
    policies = pd.read_csv("policies.csv").astype({"gas": "category"})
    policies["claims"] = pd.read_parquet("claims.parquet")["id"].value_counts()
    cancelled = policies.head(50).assign(expo=-0.5, claims=0)
    policies.loc[:49, "expo"] += 0.5
    sparkcal.review(
        pd.concat([policies, cancelled]),
        response="claims",
        missing_response="zero",
        exposure="expo",
        policy_id="id",
        scope="paper",
        predictions=["glm"],
        benchmark=sparkcal.Benchmark.load("benchmark.json"),
    ).save("again")
assert sparkcal.Review.load("out").to_html() == Path("out/report.html").read_text()
