"""The report's sentences, for a reader who does not know what a p-value is."""

from sparkcal.measures.parts.ratios import Ratio
from sparkcal.measures.repair import PriceChange
from sparkcal.reading.periods import in_likely_order
from sparkcal.result.typed import Model
from sparkcal.verdict.text import at_least

# By chart: its section, the table that it needs, its title, and how to read it.
PLOTS = {
    "sign_off": ("limits", "limits", "How far off could it be?", "The worst group's error lies within each bar."),
    "actual_vs_predicted": (
        "overview",
        "bins",
        "Actual against predicted",
        "Policies are grouped by price: a dot whose bar lies above the dashed line marks prices that are too "
        "low, and one below it prices that are too high.",
    ),
    "double_lift": (
        "overview",
        "lift",
        "Benchmark against model (double lift)",
        "Test policies are grouped by how far the benchmark differs from the model: where the dots follow "
        "the benchmark and leave the dashed line, the model is the one that is wrong (a thin "
        "group's bar may run off the top).",
    ),
    "lookup": (
        "overview",
        "lookup",
        "Auto-calibration lookup",
        "Where the solid line runs above the dashed one, the benchmark expects more from the policies at "
        "that price than they pay for; at the extremes the benchmark is itself too cautious.",
    ),
    "cumulative_residuals": (
        "overview",
        "curves",
        "Cumulative residuals",
        "A long climb marks a range of prices that is too low and a long fall one that is too high; chance "
        "alone makes the line wander, but seldom out of the band.",
    ),
    "lorenz": (
        "overview",
        "curves",
        "Lorenz and concentration curves",
        "The further the solid line sags, the better the model separates risks, and a dotted line that sags "
        "further still means that prices are spread too widely.",
    ),
    "segments": (
        "segments",
        "segments",
        "Segments",
        "Right of the dashed line a segment is priced too low, and left of it too high.",
    ),
    "comparison": (
        "comparison",
        "comparison_lift",
        "Double lift",
        "Policies are grouped by how far the two models differ. The better model's line is the one that the "
        "dots follow.",
    ),
    "price_changes": ("repair", "price_changes", "Who moves", "The base factor is included."),
    "evidence": (
        "time",
        "periods",
        "Evidence of a fault",
        "Each period adds to the evidence of the earlier ones. A right model's line stays near 1.",
    ),
    "alarm_segment": (
        "time",
        "alarm_segments",
        "The segment over time",
        "It was picked as the worst on these same claims, so its gap is somewhat overstated.",
    ),
    "period_levels": (
        "time",
        "periods",
        "Level by period",
        "The level raises no alarm. The latest periods may look low while their claims are still being reported.",
    ),
    "business_mix": (
        "time",
        "periods",
        "Mix of business",
        "How far the three columns that moved most are from the book's first period. A new mix is no fault if its "
        "prices are right.",
    ),
    "development": (
        "development",
        "development",
        "Claims reported so far",
        "By period of loss. A shaded period is immature: under 95% of its claims are known.",
    ),
    "ratio_history": (
        "history",
        "history",
        "Actual/expected over time",
        "A bar that lies wholly above the dashed line marks a period when prices as a whole were too low.",
    ),
    "share_history": (
        "history",
        "history",
        "Mispriced share over time",
        "The solid line is what each period's data could prove, so it also rises when the portfolio grows.",
    ),
}
DIRECTIONS = {
    "benchmark": "gap to the benchmark",
    "residual": "trees on the residuals",
    "level": "overall level",
    "slope": "spread of prices",
    "detail": "the model's interactions",
    "lasting": "groups that stay off",
    "certain": "predictions of exactly 0 or 1",
    "lookup": "benchmark by price",
    "cohorts": "residuals by price",
}
_RECALIBRATION = {
    "helps": "Yes. Adjusting each price level, in the same order, fits unseen claims better.",
    "hurts": "No. Adjusting each price level fits unseen claims worse.",
    "no clear effect": "Not clearly. Adjusting each price level fits unseen claims about as well.",
}


def response_unit(model: Model) -> str:
    return {"poisson": "claims", "bernoulli": "events"}.get(model.settings.family, "claim amount")


def rate_unit(model: Model) -> str:
    per = "claim" if model.settings.family == "gamma" else "unit of exposure" if model.settings.exposure else "row"
    return f"{response_unit(model).removeprefix('claim ')} per {per}"


def segment_ratio(model: Model) -> str:
    return "Actual/expected, rebased" if model.has_rebased_segments else "Actual/expected"


def gap(ratio: Ratio) -> str:
    """'12% above expected'."""
    excess = ratio.actual_to_expected - 1
    size = f"{abs(excess):.0%}" if abs(excess) >= 0.1 else f"{abs(excess):.1%}"
    return f"{size} {'above' if excess > 0 else 'below'} expected"


def change_band(band: PriceChange) -> str:
    low, high = band.change_from, band.change_to
    if low is None or high is None:
        return f"under {high:+.0%}" if low is None else f"over {low:+.0%}"
    return f"{low:+.0%} to {high:+.0%}"


def level_is_far_off(model: Model) -> bool:
    """Enough that it would swamp what is said of the structure, which version 1 does not judge."""
    return bool(model.structure) and model.level.is_off and abs(model.level.actual_to_expected - 1) > 0.03


def level(model: Model) -> str:
    cause = "which chance can explain"
    if model.settings.rebase:
        cause = "which this review sets aside"
    elif model.level.is_off:
        cause = (
            "more than chance explains"
            if model.headline.rejected
            else "which is at the edge of what chance explains"
        )
    return f"In total, claims are {gap(model.level)}, {cause}."


def price_bands(model: Model) -> str:
    """So that a plot without a miss is not read as a denial of the verdict."""
    if not (model.structure and model.structure.structure_rejected and model.bins):
        return ""
    if (
        any(test.rejected for test in model.tests if test.method == "bands")
        or sum(own.ratio.is_off for own in model.bins) > len(model.bins) / 4
    ):
        return "It also shows between broad bands of price."
    return "It mostly cancels within broad bands of price, so the plot of those shows little."


def recalibration(model: Model) -> str:
    if model.headline.recalibrates:
        return f"This is {model.headline.recalibrates} after recalibration."
    effect = model.recalibration.recalibration
    answer = _RECALIBRATION.get(effect or "", "Not assessed.")
    if effect != "helps" and model.headline.rejected and model.level.is_off and not model.structure:
        answer += " But the total is off, and one factor on all prices would correct that."
    return answer


def change(model: Model) -> tuple[str, str] | None:
    """The previous period, and what has changed since."""
    now, past = model.settings.period or "", {own.period: own for own in model.history}
    order = in_likely_order({now, *past})
    if not order.index(now):
        return None
    before = past[order[order.index(now) - 1]]
    states = ["rejected" if own else "not rejected" for own in (before.rejected, model.headline.rejected)]
    verdict = f"Still {states[1]}." if states[0] == states[1] else f"Was {states[0]}, is now {states[1]}."
    ratios = before.ratio.actual_to_expected, model.level.actual_to_expected
    text = f"{verdict} Actual/expected went from {ratios[0]:.3f} to {ratios[1]:.3f}"
    if before.mispriced_share_lower is not None and model.shares:
        shares = at_least(before.mispriced_share_lower), at_least(model.shares.mispriced_share_lower)
        text += f", and the share shown to be mispriced from {shares[0]} to {shares[1]}"
    return before.period, text + "."
