"""Caches what would be costly, or different, if it were worked out again. Plain files are simply read again."""

import logging
import re
from contextlib import ExitStack
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from sparkcal.errors import first_cause
from sparkcal.platforms import is_connect

log = logging.getLogger("sparkcal")
_CHEAP_STEPS = {"Project", "Filter", "Generate", "Union", "Relation", "RelationV2", "InMemoryRelation", "Range"}
_COSTLY = r"\b(randn?|uuid|shuffle|UDF|monotonically_increasing_id)\(|\] (csv|json|text)$|JDBC"


def keep(frame: DataFrame, cleanup: ExitStack, level: StorageLevel) -> bool:
    """Until `cleanup` closes. Where caching is refused, each pass works the rows out again."""
    try:
        frame.persist(level)
    except Exception as refusal:  # platforms refuse with errors of their own
        log.debug("Not caching: %s", first_cause(refusal))
        return False
    cleanup.callback(frame.unpersist)
    return True


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    keep(frame, cleanup, StorageLevel.MEMORY_AND_DISK_DESER)
    return frame


def _is_plain_scan(frame: Any) -> bool:
    try:
        plan = frame._explain_string(True) if is_connect(frame) else frame._jdf.queryExecution().toString()
        plan = plan.split("== Optimized Logical Plan ==")[1].split("== Physical Plan ==")[0]
    except Exception:  # a platform that does not show its plans
        return False
    plan = plan if "Union" in plan else plan.partition("InMemoryRelation")[0]
    steps = re.findall(r"^[ :+-]*([A-Z]\w+)", plan, re.MULTILINE)
    return set(steps) <= _CHEAP_STEPS and not re.search(_COSTLY, plan, re.MULTILINE)


def settled(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    return frame if _is_plain_scan(frame) else cached(frame, cleanup)
