"""A result as plain text: the summary for a terminal, and CSV."""

import math
import textwrap
from typing import Any

import pandas as pd

from sparkcal.errors import count_of
from sparkcal.result.alarms import alarm_sentences
from sparkcal.result.format import Record

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WIDTH = 100
VOID = "this verdict is void"


def at_least(share: float) -> str:
    """A lower limit is rounded down."""
    return f"{math.floor(share * 1000) / 10:.1f}%"


def p_text(log10_p: float | None) -> str:
    """Works from the logarithm, since a p-value may be far below the smallest double."""
    if log10_p is None:
        return "-"
    if log10_p >= -3:
        return f"{10**log10_p:.3f}"
    exponent = math.floor(log10_p)
    return f"{min(10 ** (log10_p - exponent), 9.9):.1f}e{exponent}"


def ratio_text(record: Record) -> str:
    ratio, lower, upper = (record[f"actual_to_expected{end}"] for end in ("", "_lower", "_upper"))
    return f"{ratio:.3f} ({lower:.3f} to {upper:.3f})"


def number_text(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def csv_text(table: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        value = " ".join(value) if isinstance(value, list) and all(isinstance(v, str) for v in value) else value
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    safe = pd.DataFrame({name: [inert(value) for value in table[name]] for name in table})
    return safe.to_csv(index=False, lineterminator="\r\n")


def reconciliation_rows(claims: Record) -> list[list[str]]:
    """A heading, the number of claims, and their amount. The first row is the sum of the others."""
    headings = {
        "read": "read",
        "matched": "matched",
        "without_policy": "without a policy",
        "outside_cover": "outside cover",
    }
    for name, words in (("outside_window", "outside the window, or not yet known"), ("invalid", "invalid")):
        headings |= {name: words} if claims.get(name, {}).get("claims") else {}
    rows = [
        [text, f"{claims[n]['claims']:,}", number_text(claims[n]["amount"], ",.2f")]
        for n, text in headings.items()
    ]
    if claims["cap"]:
        above = claims["above_cap"]
        rows.append([f"above the cap, from {above['claims']:,} of the matched", "-", f"{above['amount']:,.2f}"])
    return rows


def advice_text(model: Record) -> str:
    if VOID in model["verdict"]:
        return "Settle the doubt about the input first."
    if model["verdict"].startswith("Not tested"):
        return "No advice can be given."
    if model.get("alarm_period") is not None and model["advice"] != "repair":
        return "Look into the alarm: the periods show a fault that the whole book does not."
    rebase = f"Rebase: multiply every price by {model['rebase_factor']:.4g}."
    return {"keep": "Keep the model.", "rebase": rebase, "repair": "Repair the tariff."}[model["advice"]]


def repair_text(model: Record) -> str:
    if model.get("advice") != "repair" or model.get("repair_rules") is None or VOID in model["verdict"]:
        return ""
    if not model["repair_rules"]:
        return "No short rule on the features that a repair may use mends it; refit the model."
    rules = f"A repair of {count_of(model['repair_rules'], 'rule')}"
    if model["repair_gain_lower"] <= 0:
        return f"{rules} was fitted, but the test rows do not show that it helps."
    share = model["repair_share_of_boosted"]
    of_boosted = "" if share is None else "at least as much as" if share >= 1 else f"{share:.0%} of what"
    return (
        f"{rules} fits the test rows better" + f", and gains {of_boosted} boosted trees gain" * bool(share) + "."
    )


def comparison_text(result: Record, comparison: Record) -> str:
    names, better = (comparison["model"], comparison["against"]), comparison["better"]
    if better is None:
        return f"The data cannot tell whether {names[0]} or {names[1]} is better."
    is_off = any(
        m["model"] in names and not m["actual_to_expected_lower"] <= 1 <= m["actual_to_expected_upper"]
        for m in result["models"]
    )
    hint = " That counts errors of level too; rebase compares the structure alone." * (
        is_off and not result["settings"]["rebase"]
    )
    return f"{better} is better than {names[better == names[0]]}.{hint}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ")


def _model_lines(result: Record, model: Record) -> list[str]:
    def own(table: str) -> list[Record]:
        return [record for record in result[table] if record["model"] == model["model"]]

    lines = _wrapped(f"{model['model']}: {model['verdict']}")
    if model.get("advice"):
        lines += textwrap.wrap(
            f"Advice: {advice_text(model)} {repair_text(model)}",
            _WIDTH,
            initial_indent="  ",
            subsequent_indent="  ",
        )
    for sentence in alarm_sentences(result, model)[1:]:
        lines += textwrap.wrap(sentence, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    facts = f"  Actual/expected {ratio_text(model)}. Test deviance {number_text(model['deviance_test'], '.5g')}."
    lines.append(facts + (f" Recalibration: {model['recalibration']}." if model.get("recalibration") else ""))
    tests = [
        [
            test["hypothesis"].replace("_", "-"),
            test["method"],
            number_text(test["statistic"], ".2f"),
            p_text(test["log10_p"]),
            "not tested" if test["statistic"] is None else "rejected" if test["rejected"] else "not rejected",
        ]
        for test in own("tests")
        if test["method"] in ("adaptive", "sign")
    ]
    lines += _aligned([["hypothesis", "method", "statistic", "p", "result"], *tests])
    if segments := [[segment["rule"], ratio_text(segment)] for segment in own("segments")[:3]]:
        lines += _aligned(
            [["largest segments", "actual/expected" + ", rebased" * (result["format_version"] > 1)], *segments]
        )
    return [*lines, ""]


def summary(result: Record) -> str:
    data, benchmark = result["data"], result["benchmark"]
    sets = ", ".join(f"{part['rows']:,} {part['set']}" for part in data["sets"])
    source = benchmark.get("column") or f"{benchmark['engine']}, {benchmark['rounds']} rounds"
    lines = [f"{data['rows']:,} rows: {sets}."]
    lines += [f"Left out: {dropped['rows']:,} ({dropped['reason']})." for dropped in data["left_out"]]
    if result.get("claims"):
        lines += _aligned([["claims table", "claims", "amount"], *reconciliation_rows(result["claims"])])
    lines += [f"Benchmark: {source}. Test deviance {number_text(benchmark['deviance_test'], '.5g')}.", ""]
    for model in result["models"]:
        lines += _model_lines(result, model)
    for comparison in result.get("comparisons", []):
        lines += _wrapped(comparison_text(result, comparison))
    lines += _wrapped(f"Assumed: {result['assumptions'][0]}")
    for warning in result["warnings"]:
        lines += _wrapped(f"Warning: {warning}")
    return "\n".join(map(printable, lines))
