"""A worked example: split the French motor portfolio, fit a GLM on the learning rows, and review it.

    spark-submit --jars "$(sparkcal jars)" jobs/french_glm.py freMTPL2freq.parquet reviews/french

The data are freMTPL2freq from the R package CASdatasets, by Christophe Dutang and Arthur Charpentier.
The scored policies are saved beside the report, so that `sparkcal review` can be tried on them.
"""

import argparse

from pyspark.ml.feature import RFormula
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import sparkcal

FEATURES = ["Area", "VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Density", "Region"]


def band(name: str, starts: list[int]) -> Column:
    """The number of the band that a column's value lies in, as text. Each of the `starts` begins a new band."""
    return sum(((F.col(name) >= start).cast("int") for start in starts), F.lit(0)).cast("string")


def with_glm(policies: DataFrame) -> DataFrame:
    """Adds `glm`, a yearly claim frequency from a Poisson GLM that has seen the learning rows only."""
    terms = {
        "power": band("VehPower", [5, 6, 7, 8, 9]),
        "car_age": band("VehAge", [1, 11]),
        "driver_age": band("DrivAge", [21, 26, 31, 41, 51, 71]),
        "bonus": F.least("BonusMalus", F.lit(150)),
        "log_density": F.log("Density"),
    }
    rated = policies.withColumns({**terms, "frequency": F.col("ClaimNb") / F.col("Exposure")})
    formula = RFormula(formula="frequency ~ " + " + ".join([*terms, "Area", "VehBrand", "VehGas", "Region"]))
    design = formula.fit(rated).transform(rated)
    learning = design.where(F.col("split") == "learning").select("features", "label", "Exposure")
    learning = learning.repartition(4).cache()
    glm = GeneralizedLinearRegression(family="poisson", weightCol="Exposure", predictionCol="glm", tol=1e-4)
    model = glm.fit(learning)
    learning.unpersist()
    return model.transform(design).select(*policies.columns, "glm")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="freMTPL2freq as Parquet")
    parser.add_argument("output", help="folder for the report and the scored policies")
    options = parser.parse_args(arguments)
    with SparkSession.builder.getOrCreate() as spark:
        policies = sparkcal.split(spark.read.parquet(options.data), policy_id="IDpol", stratify=["Area"], seed=0)
        scored = f"{options.output}/policies.parquet"
        with_glm(policies).repartition(4).write.mode("overwrite").parquet(scored)
        review = sparkcal.review(
            spark.read.parquet(scored),
            response="ClaimNb",
            exposure="Exposure",
            predictions=["glm"],
            features=FEATURES,
            policy_id="IDpol",
            split="split",
        )
        review.save(options.output)
        print(review)


if __name__ == "__main__":
    main()
