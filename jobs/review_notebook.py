# Databricks notebook source
# MAGIC %md
# MAGIC # Review a pricing model
# MAGIC Install the sparkcal wheel on the cluster, or with `%pip install` in a cell above this one.
# MAGIC Run the first cell, fill in the widgets, then run the rest. Separate the names in a list with commas.

# COMMAND ----------

from databricks.sdk.runtime import dbutils, displayHTML, spark

import sparkcal

for name, label in {
    "table": "a. Table of policies",
    "response": "b. Response",
    "exposure": "c. Exposure (optional)",
    "predictions": "d. Predictions",
    "features": "e. Features",
    "policy_id": "f. Policy id (optional)",
    "split": "g. Split column (optional)",
    "claims": "h. Table of claims (optional)",
    "claim_amount": "i. Its amount (optional)",
    "time": "j. Period or date, to monitor (optional)",
    "output": "n. Folder to save in (optional)",
    "acceptable_error": "o. Acceptable error, such as 0.1 (optional)",
}.items():
    dbutils.widgets.text(name, "", label)
dbutils.widgets.dropdown("time_unit", "labels", ["labels", "month", "quarter", "year"], "k. Periods")
dbutils.widgets.dropdown("family", "poisson", ["poisson", "gamma", "tweedie", "bernoulli"], "l. Family")
dbutils.widgets.dropdown("rebase", "no", ["no", "yes"], "m. Leave the level free")
dbutils.widgets.dropdown("fail_on", "never", ["never", "rejected", "alarm", "unsigned"], "p. Fail the run if")

# COMMAND ----------


def widget(name: str) -> str:
    return str(dbutils.widgets.get(name)).strip()


def widget_list(name: str) -> list[str]:
    return [item.strip() for item in widget(name).split(",") if item.strip()]


if not widget("table"):
    raise sparkcal.InputError("Fill in the widgets at the top of the notebook first.")

review = sparkcal.review(
    spark.table(widget("table")),
    response=widget("response"),
    exposure=widget("exposure") or None,
    predictions=widget_list("predictions"),
    features=widget_list("features"),
    policy_id=widget_list("policy_id") or None,
    split=widget("split") or None,
    claims=spark.table(widget("claims")) if widget("claims") else None,
    claim_amount=widget("claim_amount") or None,
    time=widget("time") or None,
    time_unit=None if widget("time_unit") == "labels" else widget("time_unit"),
    family=widget("family"),
    rebase=widget("rebase") == "yes",
    acceptable_error=float(widget("acceptable_error")) if widget("acceptable_error") else None,
)
if widget("output"):
    review.save(widget("output"))

# COMMAND ----------

displayHTML(review.to_html())

# COMMAND ----------

if widget("fail_on") != "never" and (tripped := review.tripped(widget("fail_on"))):
    raise sparkcal.SparkcalError(f"The gate {widget('fail_on')} tripped for {', '.join(tripped)}.")
