"""Reads numbers as accounts format them: with a currency or a percent sign, in brackets, or with a last minus."""

import pyarrow as pa
import pyarrow.compute as pc

PERCENT = "%"
POINT_CURRENCIES = ("$", "£", "¥", "US$", "USD", "GBP", "JPY")  # written with a decimal point
_CURRENCY_CODES = (
    "USD EUR GBP CHF JPY CNY CAD AUD NZD SEK NOK DKK PLN CZK HUF RON ZAR INR BRL MXN SGD HKD ILS TRY AED SAR"
)
_SPACE = r"[ \x{a0}\x{202f}]*"
_UNIT = rf"(?:US|AU|CA|NZ|HK|[ACRS])\$|\p{{Sc}}|%|{_CURRENCY_CODES.replace(' ', '|')}|kr\.?|Fr\.|zł|Kč"
_MINUS = r"[-\x{2212}]"
_DIGITS = r"[.,]?\d(?:[\d.,' \x{2019}\x{a0}\x{202f}]*\d)?"
_FORMATTED_NUMBER = (
    rf"^(?P<open>[(+]|{_MINUS})?{_SPACE}(?P<before>{_UNIT})?{_SPACE}(?P<inner>[(+]|{_MINUS})?{_SPACE}"
    rf"(?P<digits>{_DIGITS}|-){_SPACE}(?P<close>\)|{_MINUS})?{_SPACE}(?P<after>{_UNIT})?(?P<last>\)|{_MINUS})?$"
)
# The sign of a number, by the marks that stand around it.
_SIGNS = {"": "", "+": "", "-": "-", "\u2212": "-", "()": "-"}


def strip_units(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Splits each formatted number into its bare number and its unit: "($5)" gives "-5" and "$".

    Any other cell comes back as it is, with the unit "".
    """
    no_unit = pa.repeat("", len(cells))
    if not pc.any(pc.match_substring_regex(cells, rf"{_UNIT}|\(|\x{{2212}}|\d-$")).as_py():
        return cells, no_unit
    parts = pc.extract_regex(cells, _FORMATTED_NUMBER)
    sign_marks = pc.binary_join_element_wise(*map(parts.field, ("open", "inner", "close", "last")), "")
    sign = pa.array(_SIGNS.values()).take(pc.index_in(sign_marks, value_set=pa.array(_SIGNS)))
    unit_before, digits, unit_after = parts.field("before"), parts.field("digits"), parts.field("after")
    unit = pc.binary_join_element_wise(unit_before, unit_after, "")

    is_dash = pc.equal(digits, "-")  # a spreadsheet's "$ -" is zero
    is_bare_dash = pc.and_(is_dash, pc.equal(unit, ""))
    has_at_most_one_unit = pc.or_(pc.equal(unit_before, ""), pc.equal(unit_after, ""))
    is_number = pc.and_(pc.and_(parts.is_valid(), sign.is_valid()), has_at_most_one_unit)
    is_number = pc.and_not(is_number, is_bare_dash).fill_null(False)
    bare = pc.if_else(is_dash, "0", pc.binary_join_element_wise(sign, digits, ""))
    return pc.if_else(is_number, bare, cells), pc.if_else(is_number, unit, no_unit)
