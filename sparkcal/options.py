"""Declare a setting once, for keyword arguments, flags and TOML files alike."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from datetime import date
from typing import Any, Self

from sparkcal.errors import InputError, unknown_name


class Key:
    """The kind of a setting that names one column or several. One is kept as text, and several as a tuple."""


class Pairs(Key):
    """The same, or a mapping from the names in one table to those in another."""


class Edges:
    """The kind of a setting that maps columns to lists of numbers or dates. Dates are kept as text."""


class Sections:
    """The kind of a setting that maps names to settings of their own."""


class Day:
    """The kind of a setting that is a date. It is kept as text."""


Names = Mapping[str, str] | str | tuple[str, ...] | None
_KINDS = {
    Key: "a name or a list of names",
    Pairs: "a name, a list of names, or a mapping of names",
    Day: "a date",
    Sections: "a mapping of names to their settings",
    Edges: "a mapping of columns to lists of numbers or dates",
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list of names",
    tuple: "a list of numbers",
    dict: "a mapping of text to text",
}


def option(
    kind: type,
    default: Any,
    description: str,
    *,
    choices: tuple[str, ...] = (),
    within: tuple[float, float] | None = None,
) -> Any:
    """A dataclass field. The kind `list` stands for names, and `tuple` for numbers."""
    metadata = {"kind": kind, "help": description, "choices": choices, "within": within}
    return field(default=default, metadata=metadata)


def names_of(key: Names) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) and key else tuple(key or ())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _edges(value: Any) -> tuple[float | str, ...] | None:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if items and all(isinstance(item, date | str) for item in items):
        return tuple(str(item)[:10] for item in items)
    return _convert(tuple, items) or None


def _convert(kind: type, value: Any) -> Any:
    """The value in its stored form, or None if it is not of this kind."""
    if kind in (int, float):
        return kind(value) if _is_number(value) and (kind is float or value == int(value)) else None
    if kind is Day:
        return str(value) if isinstance(value, date | str | numbers.Integral) else None
    if kind is Edges:
        lists = (
            {str(name): _edges(own) for name, own in value.items()} if isinstance(value, Mapping) else {"": None}
        )
        return None if None in lists.values() else lists
    if kind is Sections:
        is_nested = isinstance(value, Mapping) and all(isinstance(own, Mapping) for own in value.values())
        return {str(name): dict(own) for name, own in value.items()} if is_nested else None
    if kind is Pairs and isinstance(value, Mapping):
        return _convert(dict, value)
    if issubclass(kind, Key):
        names = _convert(list, value)
        return names[0] if names and len(names) == 1 else names
    if kind is dict:
        return {str(k): str(v) for k, v in value.items()} if isinstance(value, Mapping) else None
    if kind in (list, tuple):
        if not isinstance(value, Iterable):
            return None
        items = [value] if isinstance(value, str) else list(value)
        converted = tuple(_convert(str if kind is list else float, item) for item in items)
        return None if None in converted else converted
    return value if isinstance(value, kind) else None


def _checked(name: str, value: Any, metadata: Mapping[str, Any]) -> Any:
    converted = _convert(metadata["kind"], value)
    if converted is None:
        raise InputError(f"The setting {name!r} must be {_KINDS[metadata['kind']]}, not {value!r}.")
    if metadata["choices"] and converted not in metadata["choices"]:
        raise unknown_name(name, converted, metadata["choices"])
    if metadata["within"]:
        low, high = metadata["within"]
        if not low <= converted <= high:
            raise InputError(f"The setting {name!r} must lie between {low:,} and {high:,}, not {value}.")
    return converted


@dataclass(frozen=True)
class Options:
    """A group of settings that checks its own values."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            value = declared.default if value is None else _checked(declared.name, value, declared.metadata)
            object.__setattr__(self, declared.name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [declared.name for declared in fields(cls)]

    @classmethod
    def build(cls, values: Mapping[str, Any]) -> Self:
        """Refuses a name that is no setting."""
        for name in values:
            if name not in cls.names():
                raise unknown_name("setting", name, cls.names(), see="the settings in docs/reference.md")
        return cls(**values)

    @classmethod
    def restored(cls, values: Mapping[str, Any]) -> Self:
        """As an earlier release stored them, whatever today's checks would say."""
        found = object.__new__(cls)
        vars(found).update({own.name: values.get(own.name, own.default) for own in fields(cls)})
        return found

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """Takes its own settings from a larger set."""
        return cls(**{name: values[name] for name in cls.names() if name in values})
