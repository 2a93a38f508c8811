"""Tells whether a cause would explain an error in the overall level of the prices."""

import math

from sparkcal.measures.level import Level
from sparkcal.measures.parts.measure import Findings

_MOST_LEFT_UNEXPLAINED = 0.75


def explains_the_level(model: Findings, factor: float) -> bool:
    """Whether the level is off, and this factor on actual/expected removes over a quarter of the error."""
    level = model.of(Level)
    if not (level.is_off and level.actual_to_expected > 0 and factor > 0):
        return False
    log_error = math.log(level.actual_to_expected)
    return abs(log_error + math.log(factor)) < _MOST_LEFT_UNEXPLAINED * abs(log_error)
