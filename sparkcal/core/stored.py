"""Saves things as JSON, marked with their kind and version, and opens them again in today's format."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from sparkcal.core.errors import DamageError, InputError
from sparkcal.core.storage import Location, read_bytes, write_bytes
from sparkcal.core.upgrade import VERSIONS, Json, upgrade

DAMAGE = (ValueError, LookupError, TypeError, AttributeError, msgspec.ValidationError)  # as reading meets it


def to_builtins(content: object) -> Any:
    """Dataclasses as dicts, and NumPy's numbers as Python's."""
    return msgspec.to_builtins(content, enc_hook=np.generic.item)


def check_version(stored_version: Any, newest: int, what: str) -> None:
    """Refuses a format version that this release cannot read. `what` names the thing that was stored."""
    if not isinstance(stored_version, int) or not 1 <= stored_version <= newest:
        raise InputError(
            f"{what} has format version {stored_version}; this sparkcal reads up to {newest}. Upgrade it."
        )


def _size(value: Any) -> int:
    """The number of values in a piece of JSON, each list and object among them."""
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + sum(map(_size, value)) if isinstance(value, list | tuple) else 1


def marked(kind: str, content: Mapping[str, Any]) -> Json:
    """The content with its kind, its format version, and the size of each entry, by which a lost part shows.

    A history is no part of what it is stored with, and may be replaced by a shorter one.
    """
    sizes = {name: _size(entry) for name, entry in content.items() if name != "history"}
    return {"format": f"sparkcal {kind}", "format_version": VERSIONS[kind], **content, "sizes": sizes}


def kind_of(stored: Json) -> str:
    return stored["format"].removeprefix("sparkcal ")


def _check_whole(stored: Json) -> None:
    """Raises a `DamageError` if an entry is absent, or smaller than it was saved."""
    for name, size in stored.get("sizes", {}).items():
        if name not in stored:
            raise DamageError(f"it has lost {name!r}")
        if _size(stored[name]) < size:
            raise DamageError(f"it has lost a part of {name!r}")


def store_json(location: Location, kind: str, content: object) -> None:
    write_bytes(location, json.dumps(marked(kind, to_builtins(content)), allow_nan=False).encode())


@contextmanager
def stored_json(location: Location, *kinds: str) -> Iterator[Json]:
    """Opens a saved file of one of these kinds, in today's format.

    A field that the caller finds missing, or of another type, is reported as damage.
    """
    try:
        stored = json.loads(read_bytes(location))
        kind = kind_of(stored)
        if kind not in kinds:
            raise InputError(f"{location} holds a {stored['format']}, not a sparkcal {kinds[0]}.")
        check_version(stored["format_version"], VERSIONS[kind], str(location))
        _check_whole(stored)
        yield upgrade(kind, stored)
    except InputError:
        raise
    except DamageError as error:
        raise InputError(f"{location} is damaged: {error}. Restore it from a copy, or make it again.") from error
    except DAMAGE as error:
        raise InputError(f"{location} is not a sparkcal {kinds[0]}, or is damaged ({error!r}).") from error
