"""The programs that benchmarks/scale.py times. Each runs in a process of its own and prints JSON.

The two baselines do the paper's two tests as a user would write them, with sparkcal's tree settings.
"""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FEATURES = ["age", "ac", "power", "gas", "brand", "area", "dens", "ct"]
TEXT = ["gas", "brand", "area", "ct"]
LEAF_ROWS = 5_000
Record = dict[str, Any]


class Stages(logging.Handler):
    """Seconds by stage. sparkcal's progress messages mark its stages."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: dict[str, float] = {}
        self._name, self._since = "start", time.monotonic()

    def begin(self, name: str) -> None:
        now = time.monotonic()
        self.seconds[self._name] = self.seconds.get(self._name, 0) + now - self._since
        self._name, self._since = name, now

    def emit(self, record: logging.LogRecord) -> None:
        stages = {
            "Reading": "read",
            "Following": "search",
            "Checking": "read",
            "Engine": "train",
            "Averaging": "score",
            "Looking": "search",
        }
        if name := (stages | {"Testing": "score", "Writing": "report"}).get(record.getMessage().split()[0]):
            self.begin(name)


def _spark(engine: str, **conf: str) -> Any:
    from sparkcal.launch.session import SessionSettings, start_local

    return start_local(
        SessionSettings(spark_conf=conf), engine, Path(tempfile.gettempdir()) / "sparkcal-scale.log"
    )


def test_ids(stages: Stages, path: str) -> Record:
    """The script is given sparkcal's test rows, so that their statistics differ by method and not by chance."""
    from sparkcal import split

    ids = split(_spark("lightgbm").read.parquet(path).select("id"), policy_id="id").where("split = 'test'")
    ids.write.parquet(str(Path(path).with_name("test_ids")))
    return {}


def script(stages: Stages, path: str) -> Record:
    import lightgbm

    stages.begin("read")
    book = pd.read_parquet(path, columns=["claims", "expo", "glm", *FEATURES], read_dictionary=TEXT)
    is_test = np.zeros(len(book), bool)
    is_test[pd.read_parquet(Path(path).with_name("test_ids"))["id"]] = True
    earlier, test = book[~is_test], book[is_test]
    held_out = np.random.default_rng(0).random(len(earlier)) < 0.2
    stages.begin("train")
    parameters = {"objective": "poisson", "poisson_max_delta_step": 1e-6, "max_depth": 3, "num_leaves": 8}
    parameters |= {"learning_rate": 0.1, "min_data_in_leaf": LEAF_ROWS, "verbosity": -1}
    data = lightgbm.Dataset(earlier[FEATURES], earlier["claims"] / earlier["expo"], weight=earlier["expo"])
    fitting, validation = (data.subset(np.flatnonzero(part).tolist()) for part in (~held_out, held_out))
    stop = lightgbm.early_stopping(30, verbose=False)
    rounds = lightgbm.train(parameters, fitting, 500, valid_sets=[validation], callbacks=[stop]).best_iteration
    model = lightgbm.train(parameters, data, rounds)
    stages.begin("score")
    sums = (
        earlier.assign(total=earlier["expo"] * model.predict(earlier[FEATURES]))
        .groupby("glm")[["total", "expo"]]
        .sum()
    )
    residual = test["claims"] - test["expo"] * test["glm"]
    statistics = []
    for challenger in (
        model.predict(test[FEATURES]),
        np.interp(test["glm"], sums.index, sums["total"] / sums["expo"]),
    ):
        z = residual * np.where(challenger == test["glm"], 0.01, np.sign(challenger - test["glm"]))
        statistics.append(z.mean() / z.sem())
    return {"rounds": rounds, "statistics": statistics}


def plain_spark(stages: Stages, path: str) -> Record:
    spark = _spark(
        "synapseml", **{"spark.driver.memory": "8g", "spark.sql.execution.arrow.pyspark.enabled": "true"}
    )
    from pyspark.ml.feature import StringIndexer, VectorAssembler
    from pyspark.sql import functions as F
    from pyspark.sql.pandas.functions import pandas_udf
    from synapse.ml.lightgbm import LightGBMRegressor

    stages.begin("read")
    book = spark.read.parquet(path)
    book = StringIndexer(inputCols=TEXT, outputCols=[f"{name}_code" for name in TEXT]).fit(book).transform(book)
    slots = [f"{name}_code" if name in TEXT else name for name in FEATURES]
    book = VectorAssembler(inputCols=slots, outputCol="features").transform(book)
    book = book.select("features", "claims", "expo", "glm", (F.col("claims") / F.col("expo")).alias("label"))
    earlier, test = (part.cache() for part in book.randomSplit([0.8, 0.2], 0))
    rows = earlier.count()
    stages.begin("train")

    def fit(data: Any, **settings: Any) -> Any:
        settings |= {"objective": "poisson", "passThroughArgs": "poisson_max_delta_step=1e-6", "maxDepth": 3}
        settings |= {"numLeaves": 8, "minDataInLeaf": LEAF_ROWS, "weightCol": "expo", "samplingMode": "global"}
        return LightGBMRegressor(numThreads=spark.sparkContext.defaultParallelism, **settings).fit(data)

    flagged = earlier.withColumn("held_out", F.rand(0) < min(0.2, 150_000 / rows))  # these rows are broadcast
    first = fit(flagged, numIterations=500, validationIndicatorCol="held_out", earlyStoppingRound=30)
    rounds = first.getNativeModel().count("\nTree=")
    model = fit(earlier, numIterations=rounds)
    stages.begin("score")
    average = (F.sum(F.col("expo") * F.col("prediction")) / F.sum("expo")).alias("average")
    knots = spark.sparkContext.broadcast(
        model.transform(earlier).groupBy("glm").agg(average).toPandas().sort_values("glm")
    )

    def look_up(price: pd.Series) -> pd.Series:
        return pd.Series(np.interp(price, knots.value["glm"], knots.value["average"]))

    scored = model.transform(test).withColumn("average", pandas_udf(look_up, "double")("glm"))  # type: ignore[call-overload]
    gaps = (F.col(name) - F.col("glm") for name in ("prediction", "average"))
    zs = (F.expr("claims - expo * glm") * F.when(gap == 0, 0.01).otherwise(F.signum(gap)) for gap in gaps)
    statistics = scored.agg(*(F.avg(z) / F.stddev(z) * F.sqrt(F.count("*")) for z in zs)).first()
    return {"rounds": rounds, "statistics": list(statistics)}


def handover(stages: Stages, path: str) -> Record:
    """The least that Python on Spark can take: the review's columns cross once, and nothing is done with them."""
    book = _spark("lightgbm").read.parquet(path).select("id", "claims", "expo", "glm", *FEATURES)
    stages.begin("read")
    book.mapInArrow(lambda batches: (batch.select(["id"])[:1] for batch in batches), "id long").collect()
    return {}


def sparkcal(stages: Stages, path: str, *flags: str) -> Record:
    from sparkcal.cli.main import main

    logging.getLogger("sparkcal").addHandler(stages)
    with tempfile.TemporaryDirectory() as folder:
        columns = ["--response=claims", "--exposure=expo", f"--features={','.join(FEATURES)}"]
        if main(["review", path, *columns, *flags, f"--output={folder}"]):
            raise SystemExit(1)
        result = json.loads((Path(folder) / "result.json").read_text())
    statistics = [test["statistic"] for test in result["tests"] if test["method"] == "sign"]
    return {
        "rounds": result["benchmark"]["rounds"],
        "statistics": statistics[:2],
        **{name: result[name] for name in ("models", "segments")},
    }


def warm(stages: Stages, path: str) -> Record:
    """The median of five reviews on a running Spark, after a first."""
    from sparkcal import review

    book, seconds = _spark("lightgbm").read.parquet(path), []
    columns: Record = {"response": "claims", "exposure": "expo", "policy_id": "id", "features": FEATURES}
    for _ in range(6):
        started = time.monotonic()
        found = review(book, **columns, predictions=["glm"], engine="lightgbm")
        seconds.append(time.monotonic() - started)
    return {"seconds": np.median(seconds[1:]), "each": seconds, "rounds": found.result["benchmark"]["rounds"]}


if __name__ == "__main__":
    programs: dict[str, Callable[..., Record]] = {
        f.__name__: f for f in (test_ids, script, plain_spark, handover, sparkcal, warm)
    }
    timer = Stages()
    outcome = programs[sys.argv[1]](timer, *sys.argv[2:])
    timer.begin("end")
    print(json.dumps({**outcome, "stages": timer.seconds}))
