"""The sentences on a doubt. The verdict, the warnings, the page and the workbook all take theirs from here."""

from collections.abc import Iterator, Sequence

from sparkcal.core.errors import count_of
from sparkcal.findings.doubts.check import ALL, LEVEL, Doubt

DOUBTS_NAMED = 2  # in a verdict; the table of doubts holds all
_CONSEQUENCES = {ALL: "this verdict is void", LEVEL: "the level is not what it seems"}


def what_was_found(doubt: Doubt) -> str:
    """The evidence, with the name by which the doubt is accepted."""
    return f"{doubt.evidence} ({doubt.doubt})."


def what_follows(doubt: Doubt) -> str:
    """What would settle an open doubt, or why one was accepted."""
    return f"Accepted: {doubt.reason}" if doubt.accepted else f"To settle it, {doubt.remedy}."


def _suspicion(doubt: Doubt, consequence: str = "") -> str:
    return f"{doubt.suspicion}. If so, {consequence}{doubt.remedy}."


def as_warning(doubt: Doubt) -> str:
    return f"{doubt.evidence}: {_suspicion(doubt)}"


def acceptance(doubt: Doubt) -> str:
    return f"The doubt {doubt.doubt} was accepted: {doubt.reason}"


def names(doubts: Sequence[Doubt]) -> str:
    return ", ".join(doubt.doubt for doubt in doubts)


def opening_of_verdict(open_doubts: Sequence[Doubt], *, advises_a_change: bool) -> Iterator[str]:
    """The first open doubts, each with what to do if it is true."""
    if not open_doubts:
        return
    first, *others = open_doubts[:DOUBTS_NAMED]
    consequence = _CONSEQUENCES.get(first.affects, "the findings on who pays what may be false")
    yield f"{'Still open' if advises_a_change else 'Check first'}: {_suspicion(first, f'{consequence}: ')}"
    for doubt in others:
        yield f"Also, {_suspicion(doubt)}"
    unnamed = len(open_doubts) - DOUBTS_NAMED
    if unnamed > 0:
        yield f"The list of doubts has {count_of(unnamed, 'other')}."
