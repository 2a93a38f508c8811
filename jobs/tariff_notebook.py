# Databricks notebook source
# MAGIC %md
# MAGIC # Review a whole tariff
# MAGIC Install the sparkcal wheel on the cluster. Run the first cell, fill in the widgets, then run the rest.
# MAGIC The settings file is like conf/tariff.toml, with the arguments of `sparkcal.review_tariff`.

# COMMAND ----------

import tomllib
from pathlib import Path

from databricks.sdk.runtime import dbutils, displayHTML, spark

import sparkcal

for name, label in {
    "table": "a. Table of policies",
    "claims": "b. Table of claims",
    "settings": "c. Settings file, on a volume",
    "output": "d. Folder to save in (optional)",
    "history_table": "e. History table (optional)",
}.items():
    dbutils.widgets.text(name, "", label)
dbutils.widgets.dropdown("fail_on", "never", ["never", "rejected", "alarm", "unsigned"], "f. Fail the run if")

# COMMAND ----------


def widget(name: str) -> str:
    return str(dbutils.widgets.get(name)).strip()


if not (widget("table") and widget("claims") and widget("settings")):
    raise sparkcal.InputError("Fill in the widgets at the top of the notebook first.")

settings = tomllib.loads(Path(widget("settings")).read_text("utf-8-sig"))
settings.pop("output", None)
tariff = sparkcal.review_tariff(spark.table(widget("table")), claims=spark.table(widget("claims")), **settings)
try:
    if widget("history_table"):
        tariff.add_to_history(table=widget("history_table"))
finally:
    if widget("output"):
        tariff.save(widget("output"))

# COMMAND ----------

displayHTML(tariff.to_html())

# COMMAND ----------

if widget("fail_on") != "never" and (tripped := tariff.tripped(widget("fail_on"))):
    raise sparkcal.SparkcalError(f"The gate {widget('fail_on')} tripped for {', '.join(tripped)}.")
