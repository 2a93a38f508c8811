"""The errors that sparkcal raises on purpose, and helpers for wording their messages."""

import difflib
import re
from collections.abc import Iterable

_MAX_NAMES_LISTED = 40
_MAX_CAUSE_LENGTH = 500


class SparkcalError(Exception):
    """A failure that sparkcal can explain. The command line exits with 1."""


class InputError(SparkcalError, ValueError):
    """Bad data or settings. The command line exits with 2."""


class TooFewClaimsError(InputError):
    """The portfolio has too few claims for anything to be judged."""


class DamageError(ValueError):
    """A stored file is not as it was saved. `stored_json` reports it with the file's name."""


def unknown_name(kind: str, name: str, known: Iterable[str], *, see: str | None = None) -> InputError:
    """Makes the error for a name that does not exist, which suggests the nearest one that does.

    The message lists the known names, or points to `see` if that is given.
    """
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    available = ", ".join(names[:_MAX_NAMES_LISTED])
    if len(names) > _MAX_NAMES_LISTED:
        available += ", ..."
    where_to_look = f"See {see}." if see else f"Available: {available}."
    return InputError(f"There is no {kind} {name!r}.{hint} {where_to_look}")


def is_from_spark(error: BaseException) -> bool:
    """Whether the error was raised by pyspark, or by Java through py4j."""
    return any(kind.__module__.startswith(("py4j", "pyspark")) for kind in type(error).__mro__)


def is_cancellation(error: BaseException) -> bool:
    """Whether the error says that someone cancelled a Spark job."""
    return is_from_spark(error) and re.search(r"Job \d+ cancelled", str(error)) is not None


def first_cause(error: BaseException) -> str:
    """The line of a Spark error that says what happened, without its stack trace."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line for line in lines if line.startswith("[") or "Error:" in line or "Exception:" in line]
    candidates = causes or lines or [type(error).__name__]
    return candidates[0].lstrip(": ")[:_MAX_CAUSE_LENGTH]


def count_of(number: float, noun: str) -> str:
    """A count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def join_words(items: Iterable[str]) -> str:
    """The items as a list in a sentence: 'a', 'a and b' or 'a, b and c'."""
    words = list(items)
    if not words:
        return ""
    *others, last = words
    return " and ".join(filter(None, (", ".join(others), last)))
