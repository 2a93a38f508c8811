"""The means to declare a setting once, for keyword arguments, flags and TOML files alike."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from typing import Any, Self

from sparkcal.core.errors import InputError, unknown_name


class Key:
    """The kind of a setting that names one column or several. One is kept as text, and several as a tuple."""


class Pairs(Key):
    """The kind of a setting that is a `Key`, or that maps the names in one table to those in another."""


class Edges:
    """The kind of a setting that maps columns to lists of numbers or dates. Dates are kept as text."""


class Sections:
    """The kind of a setting that maps names to settings of their own."""


class Reasons:
    """The kind of a setting that maps names to reasons, none of which may be empty."""


class Captions:
    """The kind of a setting that maps headings to a line of text each. Numbers and dates are kept as text."""


class Attributes:
    """The kind of a setting that maps names to a column, or to several. In a list, each column is its own name."""


class Day:
    """The kind of a setting that is a date. It is kept as text."""


Names = Mapping[str, str] | str | tuple[str, ...] | None  # the stored value of a Key or of Pairs
# The tables whose columns a setting may name. The policies include their scores, and the columns that are added.
POLICIES, CLAIMS = "policies", "claims"
Spell = Callable[[str], str]  # gives the name to use for a column
# What a value of each kind must be, for the message that refuses another.
_KIND_DESCRIPTIONS = {
    Key: "a name or a list of names",
    Pairs: "a name, a list of names, or a mapping of names",
    Day: "a date",
    Reasons: "a mapping of names to their reasons, with some words for each",
    Captions: "a mapping of headings to text",
    Attributes: "a list of columns, or a mapping of names to a column or a list of columns",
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
    columns_of: str | None = None,
) -> Any:
    """Declares a setting, as a field of a dataclass. The kind `list` stands for names, and `tuple` for numbers.

    The `description` is shown in --help and in docstrings. `within` holds the least and greatest value allowed.
    `columns_of` is the table whose columns the setting names. `Pairs` have none, since they name those of two.
    """
    metadata = {"kind": kind, "help": description, "choices": choices, "within": within, "columns_of": columns_of}
    return field(default=default, metadata=metadata)


def names_of(key: Names) -> tuple[str, ...]:
    """The columns of a key, as a tuple. Of a mapping, those that the first table has."""
    if not key:
        return ()
    return (key,) if isinstance(key, str) else tuple(key)


def paired_names(key: Names) -> tuple[str, ...]:
    """The columns of a key as the other table names them."""
    return tuple(key.values()) if isinstance(key, Mapping) else names_of(key)


def _columns_in(kind: type, value: Any) -> tuple[str, ...]:
    """The columns that the value of a setting names."""
    if kind is Attributes:
        return tuple(column for columns in (value or {}).values() for column in names_of(columns))
    return names_of(value)


def _respelt(setting: str, kind: type, value: Any, spell: Spell) -> Any:
    """The value of a setting, with each of its columns under the name that `spell` gives."""
    if not value:
        return value
    if kind is Attributes:
        return {name: _respelt(setting, Key, columns, spell) for name, columns in value.items()}
    if kind is Edges:
        refuse_repeated(setting, [spell(column) for column in value])
        return {spell(column): edges for column, edges in value.items()}
    return spell(value) if isinstance(value, str) else tuple(map(spell, value))


def refuse_repeated(setting: str, columns: Sequence[str]) -> None:
    """Refuses a setting that names a column twice."""
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"The setting {setting!r} names {repeated[0]!r} twice.")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _convert_edge_list(value: Any) -> tuple[float | str, ...] | None:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if items and all(isinstance(item, date | str) for item in items):
        return tuple(str(item)[: len("YYYY-MM-DD")] for item in items)
    return _convert(tuple, items) or None


def _convert_captions(value: Any) -> dict[str, str] | None:
    if not isinstance(value, Mapping):
        return None
    if not all(isinstance(text, str | numbers.Real | date) for text in value.values()):
        return None
    return {str(heading): str(text).strip() for heading, text in value.items()}


def _convert_attributes(value: Any) -> dict[str, Names] | None:
    if not isinstance(value, Mapping):
        columns = _convert(list, value)
        return None if columns is None else {column: column for column in columns}
    attributes = {str(name): _convert(Key, columns) for name, columns in value.items()}
    return attributes if all(attributes.values()) else None


def _convert_edges(value: Any) -> dict[str, tuple[float | str, ...] | None] | None:
    if not isinstance(value, Mapping):
        return None
    edges_by_column = {str(name): _convert_edge_list(edges) for name, edges in value.items()}
    return None if None in edges_by_column.values() else edges_by_column


def _convert_reasons(value: Any) -> dict[str, str] | None:
    if not isinstance(value, Mapping):
        return None
    if not all(isinstance(reason, str) and reason.strip() for reason in value.values()):
        return None
    return {str(name): reason.strip() for name, reason in value.items()}


def _convert_sections(value: Any) -> dict[str, dict[str, Any]] | None:
    if not isinstance(value, Mapping):
        return None
    if not all(isinstance(section, Mapping) for section in value.values()):
        return None
    return {str(name): dict(section) for name, section in value.items()}


def _convert_items(item_kind: type, value: Any) -> tuple[Any, ...] | None:
    """Converts each item of a list. A single text counts as a list of one."""
    if not isinstance(value, Iterable):
        return None
    items = [value] if isinstance(value, str) else list(value)
    converted = tuple(_convert(item_kind, item) for item in items)
    return None if None in converted else converted


def _convert(kind: type, value: Any) -> Any:
    """Converts a value to the stored form of its kind. Like its helpers above, it gives None for a wrong value."""
    if kind is float:
        return float(value) if _is_number(value) else None
    if kind is int:
        return int(value) if _is_number(value) and value == int(value) else None
    if kind is Day:
        return str(value) if isinstance(value, date | str | numbers.Integral) else None
    if kind is Edges:
        return _convert_edges(value)
    if kind is Reasons:
        return _convert_reasons(value)
    if kind is Captions:
        return _convert_captions(value)
    if kind is Attributes:
        return _convert_attributes(value)
    if kind is Sections:
        return _convert_sections(value)
    if kind is Pairs and isinstance(value, Mapping):
        return _convert(dict, value)
    if issubclass(kind, Key):
        names = _convert(list, value)
        return names[0] if names and len(names) == 1 else names
    if kind is dict:
        return {str(key): str(text) for key, text in value.items()} if isinstance(value, Mapping) else None
    if kind is list:
        return _convert_items(str, value)
    if kind is tuple:
        return _convert_items(float, value)
    return value if isinstance(value, kind) else None


def _validate(name: str, value: Any, metadata: Mapping[str, Any]) -> Any:
    """Converts a value to its stored form. Refuses one of the wrong kind, or outside its choices or limits."""
    converted = _convert(metadata["kind"], value)
    if converted is None:
        raise InputError(f"The setting {name!r} must be {_KIND_DESCRIPTIONS[metadata['kind']]}, not {value!r}.")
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
            value = declared.default if value is None else _validate(declared.name, value, declared.metadata)
            object.__setattr__(self, declared.name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [declared.name for declared in fields(cls)]

    @classmethod
    def naming(cls, table: str) -> dict[str, type]:
        """The settings that name columns of a table, each with its kind."""
        declarations = (declared for declared in fields(cls) if declared.metadata["columns_of"] == table)
        return {declared.name: declared.metadata["kind"] for declared in declarations}

    def named_columns(self, table: str) -> list[str]:
        """The columns of a table that the settings name."""
        kinds = self.naming(table)
        return [column for name, kind in kinds.items() for column in _columns_in(kind, getattr(self, name))]

    def respelt_value(self, name: str, spell: Spell) -> Any:
        """One setting's value, with each of its columns under the name that `spell` gives."""
        return _respelt(name, self.__dataclass_fields__[name].metadata["kind"], getattr(self, name), spell)

    def respelt(self, spellings: Mapping[str, Spell]) -> Self:
        """The settings with every column under the name that its table's spelling gives, and checked again."""
        changes: dict[str, Any] = {}
        for table, spell in spellings.items():
            changes |= {name: self.respelt_value(name, spell) for name in self.naming(table)}
        return replace(self, **changes)

    @classmethod
    def build(cls, values: Mapping[str, Any]) -> Self:
        """Builds the settings from a mapping, and refuses a name that is no setting."""
        for name in values:
            if name not in cls.names():
                raise unknown_name("setting", name, cls.names(), see="the settings in docs/reference.md")
        return cls(**values)

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        """Rebuilds the settings as a result stored them. Today's checks might refuse what passed in its day."""
        settings = object.__new__(cls)
        vars(settings).update({name: values[name] for name in cls.names()})
        return settings

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """Builds the settings from a mapping that may hold other names too."""
        return cls(**{name: values[name] for name in cls.names() if name in values})
