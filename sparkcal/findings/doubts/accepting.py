"""Reads the setting `accept`, in which a validator names the doubts that were checked and why they do not hold."""

from collections.abc import Collection, Mapping, Sequence

from sparkcal.core.errors import unknown_name
from sparkcal.core.names import matching_columns
from sparkcal.findings.doubts.catalogue import CHECKS
from sparkcal.findings.doubts.check import doubt_name


def _possible_names(columns: Sequence[str]) -> list[str]:
    """The name of every doubt that a review of these columns could raise."""
    names = []
    for check in CHECKS:
        if check.by_column:
            names += [doubt_name(check.code, column) for column in columns]
        else:
            names.append(check.code)
    return names


def reasons_by_doubt(accept: Mapping[str, str] | None, columns: Sequence[str]) -> dict[str, str]:
    """The reasons in `accept`, each under the exact name of its doubt.

    A name that no review of these `columns` could raise is refused.
    """
    names = _possible_names(columns)
    reasons = {}
    for name, reason in (accept or {}).items():
        matches = matching_columns(name, names)
        if not matches:
            raise unknown_name("doubt (named in accept)", name, dict.fromkeys(names), see="review.doubts")
        reasons[matches[-1]] = reason
    return reasons


def notes_on_unraised_doubts(reasons: Mapping[str, str], raised: Collection[str]) -> list[str]:
    """A note for each doubt that was accepted but not raised.

    That is no error, since a scheduled review keeps its settings from one run to the next.
    """
    return [
        f"The doubt {name!r} was accepted, but this review did not raise it."
        for name in reasons
        if name not in raised
    ]
