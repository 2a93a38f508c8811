"""The errors that sparkcal raises on purpose."""

import difflib
from collections.abc import Iterable


class SparkcalError(Exception):
    """A failure that sparkcal can explain. The command line exits with 1."""


class InputError(SparkcalError, ValueError):
    """Bad data or settings. The command line exits with 2."""


class TooFewClaimsError(InputError):
    """There is nothing to judge."""


def unknown_name(kind: str, name: str, known: Iterable[str], *, see: str | None = None) -> InputError:
    """The error for a name that does not exist, with the nearest one that does. `see` replaces the list of all."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    available = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(
        f"There is no {kind} {name!r}.{hint} " + (f"See {see}." if see else f"Available: {available}.")
    )


def is_from_spark(error: BaseException) -> bool:
    return any(kind.__module__.startswith(("py4j", "pyspark")) for kind in type(error).__mro__)


def first_cause(error: BaseException) -> str:
    """The line of a Spark error that says what happened, without its stack trace."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    causes = [line for line in lines if line.startswith("[") or "Error:" in line or "Exception:" in line]
    return (causes or lines or [type(error).__name__])[0].lstrip(": ")[:500]


def count_of(number: float, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str]) -> str:
    """'a', 'a and b' or 'a, b and c'."""
    words = list(items)
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
