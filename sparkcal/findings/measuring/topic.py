"""The base class of a topic's evidence, which holds the rows that its measures conclude with."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self, get_args, get_origin, get_type_hints

from sparkcal.findings.measuring.measure import EVERY_SCOPE, Measure, Row

AnyMeasure = Measure[Any, Any]


class Place(NamedTuple):
    """A field of a topic, and the kind of row that it holds."""

    name: str
    kind: type[Row]
    is_table: bool  # it holds a tuple of rows
    is_optional: bool  # it holds one row, or None


@dataclass(frozen=True)
class Topic:
    """What one topic found about one model.

    Each field holds the rows of one class: a tuple of them, exactly one, or one or None. Outside the topic's
    `scopes` nothing is stored, and its fields keep their defaults.
    """

    measures: ClassVar[tuple[AnyMeasure, ...]] = ()
    scopes: ClassVar[tuple[str, ...]] = EVERY_SCOPE

    @classmethod
    @cache
    def places(cls) -> list[Place]:
        hints, places = get_type_hints(cls), []
        for field in fields(cls):
            hint = hints[field.name]
            kind, *_ = get_args(hint) or [hint]
            is_optional = field.default is None
            places.append(Place(field.name, kind, is_table=get_origin(hint) is tuple, is_optional=is_optional))
        return places

    @classmethod
    def measures_in(cls, scope: str) -> list[AnyMeasure]:
        return [measure for measure in cls.measures if scope in measure.scopes]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Self:
        """Puts each row in the field for its class."""
        places = {place.kind: place for place in cls.places()}
        found: dict[Place, list[Row]] = {}
        for row in rows:
            if type(row) not in places:
                raise TypeError(f"{cls.__name__} needs a field for {type(row).__name__}.")
            found.setdefault(places[type(row)], []).append(row)
        values: dict[str, Any] = {}
        for place, its_rows in found.items():
            values[place.name] = tuple(its_rows) if place.is_table else its_rows[-1]
        return cls(**values)

    def rows(self) -> list[Row]:
        """All of its rows, in the order of its fields."""
        rows: list[Row] = []
        for value in vars(self).values():
            rows += value if isinstance(value, tuple) else filter(None, [value])
        return rows
