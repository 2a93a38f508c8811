"""The caveats of a verdict: what a reader must know before relying on it, whatever the decision."""

from collections.abc import Iterator

from sparkcal.book.claims.account import is_immature
from sparkcal.book.profile import LeftOutAs
from sparkcal.core.errors import count_of, join_words
from sparkcal.findings.calibration.headline import headline_test
from sparkcal.findings.calibration.level import Level
from sparkcal.findings.causes.lasting import ShockTests
from sparkcal.findings.doubts.units import fits_as_probabilities, level_if_probabilities
from sparkcal.findings.doubts.wild_prices import WildPrices
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.segments.confirmed import Segments

_WORTH_SAYING = 0.01  # a smaller share of the book is not mentioned
_LEAST_UNREPORTED_SHARE = 0.001
_LOOKS_TOO_DEAR = 0.9  # actual/expected of a model that is not rejected


def _wild_prices(model: Findings) -> Iterator[str]:
    """The rows that were set aside for a wild price, and the level with and without them."""
    wild = model.of(WildPrices) if model.profile.wild else None
    if not wild:
        return
    fields, rows = wild
    yield (
        f"This leaves out {count_of(len(rows), 'row')} with a wild price, such as {rows[0].prediction:.4g}; see "
        f"the table wild_prices. Actual/expected is {model.of(Level).actual_to_expected:.4g} without them, and "
        f"{fields.actual_to_expected_with_wild:.4g} with them."
    )


def _shocks(model: Findings) -> Iterator[str]:
    """What was judged of the groups that `shocks_by` names."""
    if lasting := model.of(ShockTests):
        names = join_words(model.settings.shocks_by or ())
        if "lasting" not in lasting.log_ps:
            yield f"With one period, a fault by {names} cannot be told from a shock, and was not judged."
        elif lasting.groups and headline_test(model).rejected:
            yield f"The fault lasts from period to period, most where {lasting.groups}."
        else:
            yield f"This allows for shocks by {names}, and shows no lasting fault in those groups."


def _large_shares(parts: dict[str, tuple[float, float]]) -> str:
    """The shares worth saying, such as '3.2% of the rows and 1.4% of the claims', from each part and its whole."""
    shares = {name: part / whole for name, (part, whole) in parts.items() if whole}
    return join_words(f"{share:.1%} of the {name}" for name, share in shares.items() if share > _WORTH_SAYING)


def _rows_left_out(model: Findings) -> Iterator[str]:
    """The share of the book that was left out, apart from rows outside the window and wild prices."""
    profile, kept = model.profile, model.profile.in_sets()
    dropped = [rows for rows in profile.left_out if rows.kind not in (LeftOutAs.OUTSIDE_WINDOW, LeftOutAs.WILD)]
    exposure = sum(abs(rows.exposure) for rows in dropped)
    claims = sum(abs(rows.response) for rows in dropped)
    parts: dict[str, tuple[float, float]] = {"rows": (sum(rows.rows for rows in dropped), profile.rows_read)}
    if model.settings.exposure:
        parts["exposure"] = (exposure, exposure + kept.exposure)
    parts["claims"] = (claims, claims + kept.response)
    shares = _large_shares(parts)
    if not shares:
        return
    if all(rows.kind is LeftOutAs.EMPTY for rows in dropped):
        yield f"Left out: {shares}, with {LeftOutAs.EMPTY.value}."
    else:
        yield f"Left out: {shares}. This holds for the rest alone."


def _unmatched_claims(model: Findings) -> Iterator[str]:
    """The share of the claims in the window that no policy row took."""
    claims = model.profile.claims
    if not claims:
        return
    lost = (claims.without_policy, claims.outside_cover, claims.invalid)
    read, outside = claims.read, claims.outside_window
    lost_count = sum(part.claims for part in lost)
    lost_amount = sum(abs(part.amount or 0) for part in lost)
    count_in_window = read.claims - outside.claims
    amount_in_window = abs((read.amount or 0) - (outside.amount or 0))
    shares = _large_shares({"claims": (lost_count, count_in_window), "amount": (lost_amount, amount_in_window)})
    if shares:
        yield f"Left out of the claims table, as no policy row took it: {shares}."


def _rows_not_counted(model: Findings) -> Iterator[str]:
    """The large steps on the way from the rows of a claims table to the claims that are judged."""
    claims = model.profile.claims
    if not claims:
        return
    row_count = claims.rows or 1
    claim_count = (claims.read.claims + claims.closed_at_nothing) or 1
    superseded_share = claims.superseded_rows / row_count
    outside_share = claims.outside_window.claims / claim_count
    shares = {
        "of the rows are snapshots of another date": superseded_share,
        "of the rows were added to others of their claim": (claims.merged_rows or 0) / row_count,
        "of the claims closed without payment and do not count": claims.closed_at_nothing / claim_count,
        "of the claims lie outside the window": outside_share,
    }

    # A step that is small by count may still be large by amount.
    superseded_amount, amount_as_read = claims.superseded_amount, claims.amount_as_read
    if superseded_amount and amount_as_read and superseded_share <= _WORTH_SAYING:
        shares["of the amount is in snapshots of another date"] = abs(superseded_amount / amount_as_read)
    outside_amount, amount = claims.outside_window.amount, claims.read.amount
    if outside_amount and amount and outside_share <= _WORTH_SAYING:
        shares["of the amount lies outside the window"] = abs(outside_amount / amount)

    large = [f"{share:.0%} {words}" for words, share in shares.items() if share > _WORTH_SAYING]
    if large:
        yield f"In the claims table, {join_words(large)}."


def _some_prices_look_too_high(model: Findings) -> bool:
    """Whether the book as a whole, or one of the segments, has fewer claims than its prices allow for."""
    bar = 1 if headline_test(model).rejected else _LOOKS_TOO_DEAR
    if model.of(Level).actual_to_expected < bar and not model.settings.rebase:
        return True
    return model.settings.scope != "paper" and any(found.row.excess < 0 for found in model.of(Segments))


def _large_claims(model: Findings) -> Iterator[str]:
    """What the cap took or, without a cap, that the largest claims may be yet to come."""
    share = model.profile.share_above_cap(model.settings)
    if share > _WORTH_SAYING:
        yield f"The cap took {share:.0%} of the amounts, so this holds for predictions of capped claims."
    is_uncapped = model.of(Noise).is_uncapped and not model.profile.claim_cap(model.settings)
    if is_uncapped and _some_prices_look_too_high(model):
        yield (
            "Where prices look too high, that assumes that the book has already had its largest kinds of claim. "
            "For a firm answer, set large_claim_cap and predict capped claims."
        )


def _unreported(model: Findings) -> Iterator[str]:
    """The allowance that was made for late-reported claims, or that none was made though one is due."""
    profile, totals = model.profile, model.judged
    share = totals.unreported / totals.earned
    if profile.is_developed and share >= _LEAST_UNREPORTED_SHARE:
        yield f"This allows for {share:.1%} of the claims being unreported."
    elif profile.is_developed and share <= -_LEAST_UNREPORTED_SHARE:
        yield f"This allows for the claims falling by {-share / (1 - share):.1%} as open ones are settled."
    elif (
        not profile.is_developed
        and profile.development
        and any(is_immature(period.share) for period in profile.development.periods)
    ):
        yield "The level is immature: claims are still being reported, and no allowance was made for them."


def _taken_as_rates(model: Findings) -> Iterator[str]:
    """A reminder that the predictions must be rates, where probabilities would explain only part of the error."""
    level = level_if_probabilities(model)
    if level and not fits_as_probabilities(level, model):
        yield (
            "Each event ends its cover, so the predictions must be rates. If they are yearly probabilities, give "
            f"-log(1 - x), for which actual/expected is {level.actual_to_expected:.3f}."
        )


def caveats_of(model: Findings) -> list[str]:
    """A model's caveats, in the order in which its verdict gives them."""
    return [
        *_shocks(model),
        *_wild_prices(model),
        *_rows_left_out(model),
        *_rows_not_counted(model),
        *_unmatched_claims(model),
        *_unreported(model),
        *_taken_as_rates(model),
        *_large_claims(model),
    ]
