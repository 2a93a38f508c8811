# Databricks notebook source
# MAGIC %md
# MAGIC # Review a pricing model
# MAGIC Install the sparkcal wheel on the cluster, or with `%pip install` in a cell above this one.
# MAGIC Run the first cell, fill in the widgets, then run the rest. Lists take commas.

# COMMAND ----------

from databricks.sdk.runtime import dbutils, displayHTML, spark

import sparkcal

for name, label in {
    "table": "1. Table of policies",
    "response": "2. Response",
    "exposure": "3. Exposure (optional)",
    "predictions": "4. Predictions",
    "features": "5. Features",
    "policy_id": "6. Policy id (optional)",
    "split": "7. Split column (optional)",
    "output": "8. Folder to save in (optional)",
}.items():
    dbutils.widgets.text(name, "", label)
dbutils.widgets.dropdown("family", "poisson", ["poisson", "gamma", "tweedie", "bernoulli"], "9. Family")

# COMMAND ----------


def widget(name: str) -> str:
    return str(dbutils.widgets.get(name)).strip()


def listed(name: str) -> list[str]:
    return [item.strip() for item in widget(name).split(",") if item.strip()]


if not widget("table"):
    raise sparkcal.InputError("Fill in the widgets at the top of the notebook first.")

review = sparkcal.review(
    spark.table(widget("table")),
    response=widget("response"),
    exposure=widget("exposure") or None,
    predictions=listed("predictions"),
    features=listed("features"),
    policy_id=widget("policy_id") or None,
    split=widget("split") or None,
    family=widget("family"),
)
if widget("output"):
    review.save(widget("output"))

# COMMAND ----------

displayHTML(review.to_html())
