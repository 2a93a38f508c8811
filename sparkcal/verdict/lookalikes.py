"""Doubts that a real pattern in the claims is no fault of the prices: weather, seasons, late reports and leaks."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from sparkcal.benchmark.model import feature_codes
from sparkcal.measures import leaks
from sparkcal.measures.adaptive_test import AdaptiveTest
from sparkcal.measures.explanations import Column, Explanations, explaining
from sparkcal.measures.level import Level
from sparkcal.measures.parts.measure import Findings
from sparkcal.measures.structure import Structure
from sparkcal.monitoring.outcome import Watched
from sparkcal.portfolio.profile import is_immature
from sparkcal.verdict.doubts import Doubt

_MANY_GROUPS, _SEVERAL_GROUPS = 15, 6
_PLAIN_SLOPE = 0.15


def _immaturity_doubts(model: Findings, ratio: float) -> Iterator[Doubt]:
    """Late claims can only make prices look too high, and `rebase` leaves the level free."""
    pattern, settings = model.profile.development, model.settings
    if not pattern or settings.rebase or ratio >= 1 or not model.of(Level).is_off:
        return
    if not model.profile.is_developed and any(is_immature(own["share"]) for own in pattern["periods"]):
        remedy = "give the amounts' own pattern as development, or use rebase"
        if settings.family != "tweedie":
            remedy = "name the cover dates, end the window earlier with earn_to, or use rebase"
        yield Doubt(
            "immature",
            "Claims are still being reported",
            "the level may only be immature",
            remedy,
            of_the_level=True,
        )
    elif pattern["is_unfinished"]:
        yield Doubt(
            "immature",
            "Claims were still being reported at the longest delays that the data can show",
            "more claims may be unreported than the pattern allows for",
            "add earlier years, give the pattern as development, or use rebase",
            of_the_level=True,
        )


def _leak_doubts(model: Findings) -> Iterator[Doubt]:
    columns, codes = model.of(Explanations)[0], feature_codes(model.review_plan.binnings, model.sample.training)
    remedy = "take its value at the start of cover, or leave it out of the features"
    for name in leaks.exposures_in_disguise(model):
        if columns[name].p_scatter < 0.01:
            suspicion = f"{name!r} may be the exposure in disguise, which a claim can cut short"
            yield Doubt("leak", f"{name!r} moves with the exposure", suspicion, remedy)
            return
    for name, share in sorted(leaks.with_few_second_claims(model, codes), key=lambda found: found[1])[:1]:
        evidence = f"Groups of {name!r} with many first claims have only {share:.0%} of the second ones due"
        yield Doubt("leak", evidence, f"{name!r} may have been recorded after the claim", remedy)
        return
    if share := leaks.share_in_fleets(model, codes):
        evidence = f"{share:.0%} of the rows equal several others, and their claims move together"
        yield Doubt("fleets", evidence, "rows that are alike may be fleets", "name the fleet as policy_id")


def exposure_pattern(model: Findings) -> Column | None:
    """If actual/expected plainly changes with the length of cover."""
    settings = model.settings
    if settings.scope == "paper" or settings.family not in ("poisson", "tweedie"):
        return None
    column = model.of(Explanations)[0].get(settings.exposure or "")
    return column if column and column.p_scatter < 1e-4 and abs(column.slope) > _PLAIN_SLOPE else None


def _exposure_doubts(model: Findings) -> Iterator[Doubt]:
    first = [own for own in explaining(model)[:1] if own.row.column == model.settings.exposure]
    for column in [own for own in (exposure_pattern(model), *first) if own and own.row.explains][:1]:
        yield Doubt(
            "exposure",
            f"Actual/expected {'falls' if column.slope < 0 else 'rises'} with the exposure, and that explains it",
            "claims may not grow in step with the exposure, as when short covers are riskier or end at a claim",
            "check the exposure, or add a column of its bands and name that in rebase_by",
        )


def _may_be_weather(column: Column, model: Findings) -> bool:
    """One or two groups that are off among a few are taken for a fault, and so are postcodes."""
    kinds = dict(zip(model.settings.described, model.profile.kinds, strict=True))
    is_scattered = column.groups >= (_SEVERAL_GROUPS if column.p_without_worst < 0.05 else _MANY_GROUPS)
    return (
        kinds.get(column.row.column) == "category" and is_scattered and column.groups <= model.settings.max_levels
    )


def _shock_doubts(model: Findings, watched: Watched | None) -> Iterator[Doubt]:
    if model.settings.shocks_by is not None:
        return
    evidence = {
        name: f"The groups of {name!r} move by about {size:.0%} from period to period, beyond chance"
        for name, size in (watched.shocks if watched else {}).items()
    }
    has_periods = watched is not None and sum(not period.immature for period in watched.periods) > 1
    for column in explaining(model)[: not has_periods]:
        if _may_be_weather(column, model):
            evidence[column.row.column] = f"No fault is shown once the level is free by {column.row.column!r}"
    for name in list(evidence)[:1]:
        remedy = f"set shocks_by to {name!r}{'' if has_periods else ' and give several periods as time'}"
        suspicion = f"the groups of {name!r} may differ by shocks, such as weather, that do not last"
        yield Doubt("shocks", evidence[name], suspicion, f"{remedy}; if not, set shocks_by to an empty list")


def _level_wanders(watched: Watched) -> bool:
    """With the periods as replicates, no error of level is shown."""
    misses = np.array([period.ratio.actual_to_expected - 1 for period in watched.periods])
    error = misses.std(ddof=1) / np.sqrt(len(misses)) if len(misses) > 2 else 0.0
    return bool(error and stdtr(len(misses) - 1, -abs(misses.mean()) / error) > 0.025)


def _period_doubts(model: Findings, watched: Watched) -> Iterator[Doubt]:
    """Of a rejection that no standing alarm bears out."""
    is_structure, columns = model.of(Structure).structure_rejected, model.of(Explanations)[0]
    late = [period.period for period in watched.periods if period.immature]
    is_allowed_for = model.profile.is_developed or model.settings.rebase
    if late and (watched.alarm.provisional_alarm or not is_allowed_for):
        remedy = (
            f"leave out the periods from {late[0]} on, or allow for late claims with report_date or development"
        )
        yield Doubt(
            "immature",
            f"The periods from {late[0]} on look immature",
            "claims may still be unreported",
            remedy,
            of_the_level=True,
        )
    elif is_structure and watched.may_be_a_season:
        evidence = "It is not clear that the segment of the alarm stays off over a whole year"
        yield Doubt("season", evidence, "a segment may have a season of its own", "review whole years")
    elif (
        (by_period := columns.get(str(model.settings.time)))
        and by_period.row.explains
        and not is_structure
        and _level_wanders(watched)
    ):
        evidence = "The level moves from period to period by more than it misses"
        suspicion = "the level may be off only by weather or the season"
        yield Doubt("period", evidence, suspicion, "review whole years, or use rebase", of_the_level=True)


def lookalikes(model: Findings, watched: Watched | None) -> list[Doubt]:
    found = list(_immaturity_doubts(model, model.of(Level).actual_to_expected))
    if model.settings.scope == "paper":
        return found
    is_rejected = model.of(AdaptiveTest)[0][0].rejected
    tried = [_leak_doubts(model)] if is_rejected and model.of(Structure).structure_rejected else []
    tried += [_exposure_doubts(model), _shock_doubts(model, watched)]
    if is_rejected and watched and not found:
        tried.append(_period_doubts(model, watched))
    return [*found, *next(filter(None, map(list, tried)), [])]
