"""Figures as the reader sees them."""

import math

from sparkcal.measures.parts.outcome import HypothesisTest
from sparkcal.measures.parts.ratios import Ratio
from sparkcal.portfolio.profile import Reconciliation


def at_least(share: float) -> str:
    """A lower limit is rounded down."""
    return f"{math.floor(share * 1000) / 10:.1f}%"


def at_most(share: float) -> str:
    """And an upper limit up."""
    return f"{math.ceil(round(share * 1000, 6)) / 10:.1f}%"


def p_text(log10_p: float | None) -> str:
    """Works from the logarithm, since a p-value may be far below the smallest double."""
    if log10_p is None:
        return "-"
    if log10_p >= -3:
        return f"{10**log10_p:.3f}"
    exponent = math.floor(log10_p)
    return f"{min(10 ** (log10_p - exponent), 9.9):.1f}e{exponent}"


def is_weak(log10_p: float | None) -> bool:
    return log10_p is not None and log10_p > -2


def ratio_text(ratio: Ratio) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(*ratio.with_limits)


def number_text(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def amount(value: float | None) -> str:
    return number_text(value, ",.0f" if not value or abs(value) >= 100 or value == round(value) else ",.1f")


def outcome(test: HypothesisTest) -> str:
    return "not tested" if test.statistic is None else "rejected" if test.rejected else "not rejected"


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def reconciliation_rows(claims: Reconciliation) -> list[list[str]]:
    """A heading, the number of claims, and their amount. The first row is the sum of the others."""
    parts = {
        "read": claims["read"],
        "matched": claims["matched"],
        "without a policy": claims["without_policy"],
        "outside cover": claims["outside_cover"],
    }
    rare = {"outside the window, or not yet known": claims.get("outside_window"), "invalid": claims["invalid"]}
    parts |= {words: part for words, part in rare.items() if part and part["claims"]}
    rows = [[words, f"{part['claims']:,}", number_text(part["amount"], ",.2f")] for words, part in parts.items()]
    if claims["cap"]:
        above = claims["above_cap"]
        rows.append([f"above the cap, from {above['claims']:,} of the matched", "-", f"{above['amount']:,.2f}"])
    return rows
