"""Caches what would be costly, or different, if it were worked out again. Plain files are simply read again."""

import logging
import re
from contextlib import ExitStack
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from sparkcal.core.errors import first_cause
from sparkcal.core.platforms import is_connect

log = logging.getLogger("sparkcal")
_CHEAP_STEPS = {"Project", "Filter", "Generate", "Union", "Relation", "RelationV2", "InMemoryRelation", "Range"}
_COSTLY_CALL = r"\b(randn?|uuid|shuffle|UDF|monotonically_increasing_id)\("
_COSTLY = _COSTLY_CALL + r"|\] (csv|json|text)$|JDBC"


def try_to_cache(frame: DataFrame, cleanup: ExitStack, level: StorageLevel) -> bool:
    """Caches a frame until `cleanup` closes, and says whether the platform allowed that.

    Where caching is refused, each pass works the rows out again. A frame that is cached already stays so, since
    the cache is then the caller's.
    """
    try:
        if frame.storageLevel.useMemory or frame.storageLevel.useDisk:
            return True
        frame.persist(level)
    except Exception as refusal:  # platforms refuse with errors of their own
        log.debug("Not caching: %s", first_cause(refusal))
        return False
    cleanup.callback(frame.unpersist)
    return True


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """The frame, cached until `cleanup` closes where the platform allows it."""
    try_to_cache(frame, cleanup, StorageLevel.MEMORY_AND_DISK_DESER)
    return frame


def _optimised_plan(frame: Any) -> str | None:
    """The text of the frame's optimised plan, or None on a platform that does not show its plans."""
    try:
        plans = frame._explain_string(True) if is_connect(frame) else frame._jdf.queryExecution().toString()
        return plans.split("== Optimized Logical Plan ==")[1].split("== Physical Plan ==")[0]
    except Exception:
        return None


def _every_expression(frame: Any) -> str:
    """The frame's formatted plan. It lists every field, where the usual text stops after 25 for each step."""
    if is_connect(frame):
        return frame._explain_string(mode="formatted")
    return frame.sparkSession._jvm.PythonSQLUtils.explainString(frame._jdf.queryExecution(), "formatted")


def _is_plain_scan(frame: DataFrame) -> bool:
    """Whether the frame is cheap to read again, and sure to give the same rows."""
    plan = _optimised_plan(frame)
    if plan is None:
        return False
    plan = plan if "Union" in plan else plan.partition("InMemoryRelation")[0]
    steps = re.findall(r"^[ :+-]*([A-Z]\w+)", plan, re.MULTILINE)
    if not set(steps) <= _CHEAP_STEPS or re.search(_COSTLY, plan, re.MULTILINE):
        return False
    return "more fields" not in plan or not re.search(_COSTLY_CALL, _every_expression(frame))


def carries_driver_data(frame: DataFrame) -> bool:
    """Whether the frame may hold rows that came from the driver. Those travel inside each task."""
    plan = _optimised_plan(frame)
    return plan is None or re.search("LocalRelation|LogicalRDD|ExistingRDD|LocalTableScan", plan) is not None


def cache_unless_plain(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """The frame, cached unless it only reads plain files."""
    return frame if _is_plain_scan(frame) else cached(frame, cleanup)
