"""The types of all checks: a `Check` looks at a `Case` and finds a `Sign`, which is stored as a `Doubt`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

from sparkcal.findings.calibration.level import Level
from sparkcal.findings.measuring.measure import Findings, Row
from sparkcal.findings.monitoring.outcome import ModelMonitoring

# What a doubt affects: the whole verdict, the overall level of the prices, or who pays what.
ALL, LEVEL, STRUCTURE = "all", "level", "structure"


@dataclass(frozen=True)
class Case:
    """What a check may look at: one model's findings, and its monitoring."""

    model: Findings
    watched: ModelMonitoring | None  # None without the setting `time`


@dataclass(frozen=True)
class Sign:
    """What a check found in the data."""

    evidence: str  # a sentence, without its full stop
    column: str | None = None
    detail: str = ""  # fills {detail} in the check's sentences
    affects: str | None = None  # set only if it differs from what the check usually affects
    level_error: float = 0.0  # the relative standard error that its cause would add to the level


@dataclass(frozen=True)
class Check:
    """A search for one cause that could pass for a wrong price, with the words that tell the user about it.

    The suspicion and the remedy may use {column} and {detail}, which are filled from the sign.
    """

    code: str
    affects: str
    find: Callable[[Case], Iterable[Sign]]
    suspicion: str
    remedy: str
    explains: tuple[str, ...] = ()  # the codes whose signs its cause would give too; it hides them while open
    by_column: bool = False  # it is raised, and accepted, for one column at a time
    needs_tests: bool = False  # it reads tests that the scope `paper` leaves out


@dataclass(frozen=True)
class Doubt(Row):
    """A sign in words, as a decision shows it."""

    table = "doubts"
    doubt: str  # the name that `accept` takes
    code: str
    column: str | None
    affects: str
    evidence: str
    remedy: str
    accepted: bool
    reason: str | None  # why it was accepted
    suspicion: str
    leaves_level: bool  # an error of level would stand even if the doubt were true
    remains: str | None  # a sentence on what would remain of the fault in the structure


@dataclass(frozen=True)
class WordedSign(Doubt):
    """A doubt before the decision. The evidence holds all of them, also those that another hides."""

    explains: tuple[str, ...] = ()  # as in `Check`

    def shown(self, reason: str | None) -> Doubt:
        """The doubt, accepted if there is a `reason`."""
        doubt = Doubt(*(getattr(self, field.name) for field in fields(Doubt)))
        return replace(doubt, accepted=reason is not None, reason=reason)


def doubt_name(code: str, column: str | None) -> str:
    """The name by which a doubt is shown and accepted, such as 'fleets' or 'leak:bonus'."""
    return code if column is None else f"{code}:{column}"


_MOST_LEFT_UNEXPLAINED = 0.75


def explains_the_level(model: Findings, factor: float) -> bool:
    """Whether the level is off, and this factor on actual/expected removes over a quarter of the error."""
    level = model.of(Level)
    if not (level.is_off and level.actual_to_expected > 0 and factor > 0):
        return False
    log_error = math.log(level.actual_to_expected)
    return abs(log_error + math.log(factor)) < _MOST_LEFT_UNEXPLAINED * abs(log_error)
