"""Finds the master that a site has set up, which spark-submit would use."""

import os
import re
from collections.abc import Mapping
from pathlib import Path


def _site_defaults() -> str:
    """The text of the site's spark-defaults.conf. Empty if there is none."""
    from pyspark.find_spark_home import _find_spark_home

    folder = os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home()) / "conf"
    file = Path(folder) / "spark-defaults.conf"
    return file.read_text("utf-8", errors="replace") if file.is_file() else ""


def configured_master(spark_conf: Mapping[str, str] | None) -> str | None:
    """The master that the user or the site has named, if any, in spark-submit's order of precedence."""
    in_arguments = re.findall(
        r"(?:--master[ =]+|spark\.master=)['\"]?([^\s'\"]+)", os.getenv("PYSPARK_SUBMIT_ARGS", "")
    )
    in_defaults = re.findall(r"^[ \t]*spark\.master[ \t=:]+(\S.*?)\s*$", _site_defaults(), re.MULTILINE)
    named = [(spark_conf or {}).get("spark.master"), *in_arguments[-1:], *in_defaults[-1:]]
    return next(filter(None, named), None)
