"""The report's sentences, for a reader who does not know what a p-value is."""

from typing import NamedTuple

from sparkcal.core.periods import in_likely_order
from sparkcal.findings.impact.dislocation import ImpactBand
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.repair.effect import PriceChange
from sparkcal.report.sentences.text import at_least
from sparkcal.result.model import Model

_FAR_OFF_LEVEL = 0.03


class ChangeSince(NamedTuple):
    """What has changed since the review of an earlier period."""

    period: str
    text: str


# How to read the chart of price changes against claims.
IMPACT = (
    "Where the dots follow the squares, the claims bear out the change. Where they stay on the dashed line, "
    "they do not. A thin band's bar may run off the plot."
)
# The reader's name for each direction in which the main test looks for a fault.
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
    """The word for what the response counts or measures."""
    return {"poisson": "claims", "bernoulli": "events"}.get(model.settings.family, "claim amount")


def rate_unit(model: Model) -> str:
    """The unit of a prediction, such as 'claims per unit of exposure'."""
    if model.settings.family == "gamma":
        per = "claim"
    elif model.settings.exposure:
        per = "unit of exposure"
    else:
        per = "row"
    return f"{response_unit(model).removeprefix('claim ')} per {per}"


def segment_ratio(model: Model) -> str:
    """The heading for the segments' actual/expected."""
    return "Actual/expected, rebased" if model.has_advice else "Actual/expected"


def gap(ratio: Ratio) -> str:
    """How far claims are from expected, such as '12% above expected'."""
    excess = ratio.actual_to_expected - 1
    size = f"{abs(excess):.0%}" if abs(excess) >= 0.1 else f"{abs(excess):.1%}"
    return f"{size} {'above' if excess > 0 else 'below'} expected"


def change_band(band: PriceChange | ImpactBand) -> str:
    """The label of a band of price changes, such as '+5% to +10%'."""
    low, high = band.change_from, band.change_to
    if low is None:
        return f"under {high:+.0%}"
    if high is None:
        return f"over {low:+.0%}"
    return f"{low:+.0%} to {high:+.0%}".replace("+0%", "0%")


def repair_title(model: Model) -> str:
    if model.decision.repair_recommended:
        return f"The repair of {model.name}"
    return f"Appendix: a repair of {model.name} that is not recommended"


def level_is_far_off(model: Model) -> bool:
    """Whether the level is so far off that it would swamp what is said of the structure."""
    return model.has_advice and model.level.is_off and abs(model.level.actual_to_expected - 1) > _FAR_OFF_LEVEL


def level(model: Model) -> str:
    """The sentence that compares total claims with total expected claims."""
    if model.settings.rebase:
        cause = "which this review sets aside"
    elif not model.level.is_off:
        cause = "which chance can explain"
    elif model.headline.rejected:
        cause = "more than chance explains"
    else:
        cause = "which is at the edge of what chance explains"
    return f"In total, claims are {gap(model.level)}, {cause}."


def price_bands(model: Model) -> str:
    """The sentence that says whether the fault shows between broad bands of price.

    Without it, a plot of those bands that shows no miss could be read as a denial of the verdict.
    """
    if not (
        model.calibration.structure and model.calibration.structure.structure_rejected and model.calibration.bins
    ):
        return ""
    test_of_bands_rejects = any(test.rejected for test in model.calibration.tests if test.method == "bands")
    bands_off = sum(price_bin.ratio.is_off for price_bin in model.calibration.bins)
    if test_of_bands_rejects or bands_off > len(model.calibration.bins) / 4:
        return "The fault also shows between broad bands of price."
    return "The fault mostly cancels within broad bands of price, so the plot of those shows little."


def recalibration(model: Model) -> str:
    """The answer to whether recalibration would help."""
    if model.headline.recalibrates:
        return f"This is {model.headline.recalibrates} after recalibration."
    effect = model.fit.effect_of_recalibration
    answer = _RECALIBRATION.get(effect or "", "Not assessed.")
    if effect != "helps" and model.headline.rejected and model.level.is_off and not model.has_advice:
        answer += " But the total is off, and one factor on all prices would correct that."
    return answer


def change(model: Model) -> ChangeSince | None:
    """What has changed since the previous period in the history, or None if there is no earlier one."""
    period = model.settings.period or ""
    past_reviews = {past_review.period: past_review for past_review in model.history}
    periods = in_likely_order({period, *past_reviews})
    position = periods.index(period)
    if position == 0:
        return None
    previous = past_reviews[periods[position - 1]]
    was = "rejected" if previous.rejected else "not rejected"
    now = "rejected" if model.headline.rejected else "not rejected"
    text = f"Still {now}." if was == now else f"Was {was}, is now {now}."
    old_ratio, new_ratio = previous.ratio.actual_to_expected, model.level.actual_to_expected
    text += f" Actual/expected went from {old_ratio:.3f} to {new_ratio:.3f}"
    if previous.mispriced_share_lower is not None and model.calibration.shares:
        old_share, new_share = (
            at_least(previous.mispriced_share_lower),
            at_least(model.calibration.shares.mispriced_share_lower),
        )
        text += f", and the share shown to be mispriced from {old_share} to {new_share}"
    return ChangeSince(previous.period, f"{text}.")
