"""Cuts a filter into parts, so that each applies as soon as the columns that it names are there."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from pyspark.sql import DataFrame

from sparkcal.core.names import mentions
from sparkcal.reading.sources import apply_filter

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"|--[^\n]*|/\*.*?\*/"""  # quoted, or a comment
_TOKEN = re.compile(rf"{_TEXT}|`[^`]*`|[()]|\.?\w+", re.DOTALL)


def _conjuncts(condition: str) -> list[str]:
    """The conditions that AND joins at the top of a SQL condition, however they are bracketed."""
    condition = condition.strip()
    nesting: list[str] = []
    parts, start, is_in_between, closings = [], 0, False, []
    for token in _TOKEN.finditer(condition):
        word = token.group().upper()
        if word in ("(", "CASE"):
            nesting.append(word)
        elif nesting and (nesting[-1], word) in (("(", ")"), ("CASE", "END")):
            nesting.pop()
            if not nesting:
                closings.append(token.end())
        elif nesting:
            continue
        elif word == "OR":
            return [condition]
        elif word == "AND" and not is_in_between:
            parts.append(condition[start : token.start()])
            start = token.end()
        elif word in ("AND", "BETWEEN"):
            is_in_between = word == "BETWEEN"
    if parts:
        return [conjunct for part in (*parts, condition[start:]) for conjunct in _conjuncts(part)]
    is_bracketed = condition.startswith("(") and closings == [len(condition)]
    inner = _conjuncts(condition[1:-1]) if is_bracketed else []
    return inner if len(inner) > 1 else [condition]


def _names_any(conjunct: str, names: Iterable[str]) -> bool:
    without_text = re.sub(_TEXT, "", conjunct, flags=re.DOTALL)
    return any(mentions(without_text, name) for name in names)


@dataclass(frozen=True)
class Filter:
    """Conditions in Spark SQL that must all hold. Without any, it is false and keeps every row."""

    conjuncts: tuple[str, ...] = ()

    @classmethod
    def of(cls, condition: str | None) -> "Filter":
        return cls(tuple(_conjuncts(condition)) if condition else ())

    def __bool__(self) -> bool:
        return bool(self.conjuncts)

    def __str__(self) -> str:
        if len(self.conjuncts) == 1:
            return self.conjuncts[0]
        return " AND ".join(f"({part}\n)" if "--" in part else f"({part})" for part in self.conjuncts)

    def naming(self, names: Iterable[str]) -> "Filter":
        """The conditions that name any of these columns."""
        names = list(names)
        return Filter(tuple(part for part in self.conjuncts if _names_any(part, names)))

    def without(self, names: Iterable[str]) -> "Filter":
        """The conditions that name none of these columns."""
        naming = self.naming(names).conjuncts
        return Filter(tuple(part for part in self.conjuncts if part not in naming))

    def apply(self, frame: DataFrame) -> DataFrame:
        """The rows that meet the conditions. It refuses if there is none."""
        return apply_filter(frame, str(self))
