"""The sentences on who pays more and who pays less."""

from dataclasses import dataclass

from sparkcal.findings.impact.dislocation import GIVEN, REPAIRED, ImpactBand, ImpactMover, LargeChange
from sparkcal.report.sentences.text import share_text
from sparkcal.result.model import Model, Result

_NO_CHANGE = 0.0005  # a smaller change would be written as 0.0%
_OTHER_UNIT = 3  # totals that differ by this factor are taken to be in different units


@dataclass(frozen=True)
class PriceMove:
    """The dislocation from the current prices to a model's prices, or to those of its repair."""

    prices: str  # GIVEN or REPAIRED
    current: str
    proposed: str
    bands: tuple[ImpactBand, ...]
    large_changes: tuple[LargeChange, ...]
    movers: tuple[ImpactMover, ...]

    @property
    def title(self) -> str:
        return f"From {self.current} to {self.proposed}"

    @property
    def exposure(self) -> float:
        return sum(band.exposure for band in self.bands)


def price_moves(result: Result, model: Model) -> list[PriceMove]:
    """The moves from the current prices that the report shows for a model.

    The first is to the model's prices, unless those are the current ones. The second is to its repair's, if
    the repair is recommended.
    """
    current = result.settings.current_premium or result.models[0].name
    moves = []
    for prices, proposed in ((GIVEN, model.name), (REPAIRED, f"{model.name} with its repair")):
        impact = model.impact.of_prices(prices)
        if impact.bands:
            moves.append(PriceMove(prices, current, proposed, impact.bands, impact.large_changes, impact.movers))
    return moves


def who_moves(move: PriceMove) -> str:
    """The sentence on the shares of the exposure whose prices rise or fall by over 10%."""
    rises = sum(side.exposure_share for side in move.large_changes if side.change > 0)
    falls = sum(side.exposure_share for side in move.large_changes if side.change < 0)
    if not move.large_changes:
        return f"{move.title}, at the same total premium, no price moves by more than 10%."
    return (
        f"{move.title}, at the same total premium, {share_text(rises)} of the exposure pays over 10% more, and "
        f"{share_text(falls)} pays over 10% less."
    )


def largest_movers(move: PriceMove) -> str:
    """The sentences on the kind of policy whose price rises most, and the kind whose price falls most."""
    sentences = []
    for direction, sign in (("rise", 1), ("fall", -1)):
        if movers := [mover for mover in move.movers if sign * mover.change > 0]:
            largest = max(movers, key=lambda mover: abs(mover.change))
            sentences.append(f"Prices {direction} most where {largest.rule} ({largest.change:+.0%}).")
    return " ".join(sentences)


def claims_behind_changes(move: PriceMove) -> str:
    """The sentences that compare the large rises and falls with what the claims of those policies call for."""
    sentences = []
    for side in move.large_changes:
        ratio, lower, upper = side.actual_to_expected, side.actual_to_expected_lower, side.actual_to_expected_upper
        if ratio is not None and lower is not None and upper is not None:
            changes = "rises" if side.change > 0 else "falls"
            sentences.append(
                f"The {changes} of over 10% come to {side.change:+.0%} on average, and the claims of those "
                f"policies call for {ratio - 1:+.0%} ({lower - 1:+.0%} to {upper - 1:+.0%})."
            )
    return " ".join(sentences)


def change_of_total(move: PriceMove) -> str:
    """The sentence on the change in total premium. The table omits it, as it scales to the current total."""
    ratio = 1 / move.bands[0].scale  # the proposed total over the current one
    if abs(ratio - 1) < _NO_CHANGE:
        return "The total premium stays as it is."
    if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
        return (
            f"The two are in different units: {move.proposed} was multiplied by {1 / ratio:,.4g} to compare them."
        )
    return f"Beyond that, the total premium {'rises' if ratio > 1 else 'falls'} by {abs(ratio - 1):.1%}."
