"""Formats figures for the reader."""

import math
from collections.abc import Mapping

from sparkcal.book.claims.account import Reconciliation
from sparkcal.findings.measuring.outcome import HypothesisTest
from sparkcal.findings.measuring.ratios import Ratio

# The heading of each step from the rows of a claims table to its claims.
STEPS_TO_CLAIMS = {
    "rows_as_read": "rows as read",
    "superseded": "less snapshots of another date",
    "merged": "less rows added to another of their claim",
    "closed_at_nothing": "less claims that closed at nothing",
}
_FRACTIONS = {
    0: "next to none",
    1 / 10: "about a tenth",
    1 / 5: "about a fifth",
    1 / 4: "about a quarter",
    1 / 3: "about a third",
    2 / 5: "about two fifths",
    1 / 2: "about half",
    3 / 5: "about three fifths",
    2 / 3: "about two thirds",
    3 / 4: "about three quarters",
    4 / 5: "about four fifths",
    9 / 10: "about nine tenths",
    1: "nearly all",
}


def at_least(share: float) -> str:
    """A lower limit as a percentage, rounded down."""
    return f"{math.floor(share * 1000) / 10:.1f}%"


def at_most(share: float) -> str:
    """An upper limit as a percentage, rounded up."""
    return f"{math.ceil(round(share * 1000, 6)) / 10:.1f}%"


def share_in_words(share: float) -> str:
    """A share as the nearest simple fraction, such as 'about a third'."""
    return _FRACTIONS[min(_FRACTIONS, key=lambda fraction: abs(fraction - share))]


def rounded_amount(value: float) -> str:
    """An amount to two significant digits."""
    return amount(float(f"{value:.2g}"))


def p_text(log10_p: float | None) -> str:
    """A p-value as text. It is given as its logarithm, since it may be far below the smallest double."""
    if log10_p is None:
        return "-"
    if log10_p >= -3:
        return f"{10**log10_p:.3f}"
    exponent = math.floor(log10_p)
    mantissa = min(10 ** (log10_p - exponent), 9.9)  # so that it is never rounded to 10.0
    return f"{mantissa:.1f}e{exponent}"


def ratio_text(ratio: Ratio) -> str:
    """Actual/expected with its limits, such as '1.050 (1.020 to 1.080)'."""
    return "{:.3f} ({:.3f} to {:.3f})".format(*ratio.with_limits)


def with_limits(value: float | None, lower: float | None, upper: float | None) -> str:
    """A figure with its limits to two decimals, or a dash if it is missing."""
    return "-" if value is None else f"{value:.2f} ({lower:.2f} to {upper:.2f})"


def number_text(value: float | None, form: str) -> str:
    """A number in the format `form`, or a dash if it is missing."""
    return "-" if value is None or math.isnan(value) else format(value, form)


def amount(value: float | None) -> str:
    """An amount with thousands separators. One under 100 keeps a decimal, unless it is whole."""
    needs_decimal = value and abs(value) < 100 and value != round(value)
    return number_text(value, ",.1f" if needs_decimal else ",.0f")


def outcome(test: HypothesisTest) -> str:
    """A test's outcome in words."""
    if test.statistic is None:
        return "not tested"
    return "rejected" if test.rejected else "not rejected"


def printable(text: str) -> str:
    """The text with a space for each character that cannot be printed, such as a terminal's control codes."""
    return "".join(character if character.isprintable() else " " for character in text)


def reconciliation_rows(claims: Reconciliation) -> list[list[str]]:
    """The rows of the table that shows what became of the claims, each a heading, a number and an amount.

    The row 'claims in all' is the sum of those below it.
    """
    parts = {STEPS_TO_CLAIMS[name]: step for name, step in claims.steps_to_claims.items()}
    parts |= {
        "claims in all": claims.read,
        "matched": claims.matched,
        "without a policy": claims.without_policy,
        "outside cover": claims.outside_cover,
    }
    rare = {"outside the window, or not yet known": claims.outside_window, "invalid": claims.invalid}
    parts |= {words: part for words, part in rare.items() if part.claims}
    rows = [[words, f"{part.claims:,}", number_text(part.amount, ",.2f")] for words, part in parts.items()]
    if claims.cap:
        above = claims.above_cap
        rows.append([f"above the cap, from {above.claims:,} of the matched", "-", f"{above.amount:,.2f}"])
    return rows


def share_text(share: float) -> str:
    """A share as a percentage. One that is small but not zero keeps a decimal."""
    if share == 0:
        return "none"
    if share >= 0.0095:  # it rounds to 1% or more
        return f"{share:.0%}"
    if share >= 0.0005:  # it rounds to 0.1% or more
        return f"{share:.1%}"
    return "under 0.1%"


def setting_text(value: object) -> str:
    """The value of a setting as one line of text."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {setting_text(item)}" for name, item in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
