"""Run by test_object_store.py, in a Spark whose default file system is the test's own S3 server."""

import sys
from pathlib import Path

import sparkcal
from sparkcal.cli.main import main
from sparkcal.core import storage
from sparkcal.launch.session import SessionSettings, session

endpoint, jars = sys.argv[1:]
S3A = {
    "endpoint": endpoint,
    "endpoint.region": "us-east-1",
    "path.style.access": "true",
    "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    "access.key": "dummy",
    "secret.key": "dummy",
    "retry.limit": "1",
    "attempts.maximum": "1",
}
CONF = {f"spark.hadoop.fs.s3a.{name}": value for name, value in S3A.items()}
CONF |= {"spark.hadoop.fs.defaultFS": "s3a://books", "spark.driver.extraClassPath": jars.replace(",", ":")}
CONF |= {"spark.sql.shuffle.partitions": "2", "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1"}
FLAGS = ["--response=claims", "--exposure=expo", "--prediction=price", "--features=bench", "--engine=lightgbm"]
FLAGS += [
    "--output=s3a://books/out",
    "--save-benchmark=s3a://books/benchmark.json",
    "--history=s3a://books/history",
]


def review(*flags, source="book.parquet"):
    return main(["review", source, *FLAGS, "--split=split", *flags])


def outputs():
    return [storage.read_bytes(f"s3a://books/out/{name}") for name in ("report.html", "result.json")]


with session(SessionSettings(spark_conf=CONF)) as spark:
    assert review("--period=2026-Q3") == 0
    assert main(["split", "book.parquet", "--column=again", "--output=local"]) == 0
    assert list(Path("local").glob("*.parquet"))
    storage.write_bytes("s3a://books/book.parquet", Path("book.parquet").read_bytes())
    assert review("--period=2026-Q3", "--seed=1", "--scope=paper", source="s3a://books/book.parquet") == 0
    assert sparkcal.Review.load("s3a://books/out").result["settings"]["seed"] == 1
    assert sparkcal.Benchmark.load("s3a://books/benchmark.json").features == ("bench",)

    earlier = outputs()
    Path("deny").write_text("/result.json")
    assert review("--period=2026-Q4", "--scope=paper") == 2
    assert outputs() == earlier

    Path("deny").write_text(".parquet")
    assert review("--period=2026-Q4", "--alpha=0.5", "--fail-on=rejected", "--scope=paper") == 3
    assert sparkcal.Review.load("s3a://books/out").result["settings"]["alpha"] == 0.5
    assert spark.read.parquet("s3a://books/history").count() == 2
    written = spark.read.format("binaryFile").load("s3a://books/out").inputFiles()
    assert {Path(file).name for file in written} == {"report.html", "result.json"}  # the first repair is gone
