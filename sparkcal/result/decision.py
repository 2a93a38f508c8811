"""Decides what to advise for each model. No other code chooses or changes the advice.

A decision rests on two things. The evidence is what the review found in the rows. The judgement is the user's:
which doubts are accepted, and how large an error may be. So a saved review can be decided again without its rows.

Prices can be wrong in two ways. The level is off if total claims differ from total expected claims. The structure
is off if the relativities are wrong, so that some policies pay for others. A doubt is another possible cause of
the same figures, such as late-reported claims. It is open until the user accepts it, and while it is open, the
finding that it could explain is not acted on. Nor are the doubts that it could explain shown until then.

The first line of this table that holds gives the action.

    every group is shown to be within the acceptable error    sign
    the structure is off, and a repair is proven to help      file_repair
    the structure is off                                      refit
    the level is off                                          rebase
    a doubt is open                                           settle_doubt
    monitoring has raised an alarm                            look_into_alarm
    the evidence is weak, or the claims are too few           await_claims
    none of these                                             keep
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from sparkcal.core.settings import Judgement
from sparkcal.findings.comparison.contest import PairwiseGain
from sparkcal.findings.doubts.check import ALL, LEVEL, Doubt, WordedSign
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.sign_off.limits import Limit

# Each action that the user may be told to take, and the kind of advice that it falls under.
ADVICE = {
    "sign": "keep",
    "file_repair": "repair",
    "refit": "repair",
    "rebase": "rebase",
    "settle_doubt": "check",
    "look_into_alarm": "check",
    "await_claims": "check",
    "keep": "keep",
}


@dataclass(frozen=True)
class Grounds:
    """What the evidence on one model comes to."""

    rejected: bool  # by the main test of calibration
    has_too_few_claims: bool  # to show even a large error, or to be tested at all
    level_is_free: bool  # the setting `rebase` asks for the structure alone to be judged
    level_misses: bool  # the interval of the overall actual/expected does not hold 1
    level_lies_in_one_group: bool  # one group causes the error of level, and the rest of the book is about right
    structure_rejected: bool  # the model is rejected even with its level set right
    structure_is_clear: bool  # that rejection is clear, with a p-value of 1% or less
    repair_is_proven: bool  # the fitted repair is shown to help
    has_alarm: bool  # monitoring over the periods raised one
    mispriced_share_lower: float  # at least this share of expected claims is mispriced
    limits: Sequence[Limit] = ()  # on the error of the worst group, for each size of group
    repaired_limits: Sequence[Limit] = ()  # the same, after the repair
    doubts: Sequence[WordedSign] = ()  # every sign that was found, whether it is open, accepted or hidden
    gap_is_protected: bool = False  # a protected attribute alone explains the fault in the structure


@dataclass(frozen=True)
class Decision(Row):
    """What to do about one model, and the findings that this rests on."""

    action: str  # a key of ADVICE
    advice: str  # keep, rebase, repair or check
    level_is_off: bool  # an error of level is shown, and no open doubt explains it
    structure_is_off: bool  # likewise for the relativities
    alarm_stands: bool  # likewise for an alarm
    rebase_recommended: bool
    repair_recommended: bool
    repair_keeps_total: bool  # its base factor keeps the model's total, and does not balance to the claims
    signed_off: bool | None  # None if no sign-off was asked for, or if it cannot be told
    repair_signed_off: bool | None
    exceeds_tolerance: bool | None  # None if no tolerance was set


def doubts_to_show(signs: Sequence[WordedSign], accepted: Collection[str]) -> list[WordedSign]:
    """The doubts that are open or accepted, one for each name.

    A sign is hidden while another that would explain it has not been accepted.
    """
    explained = {code for sign in signs if sign.doubt not in accepted for code in sign.explains}
    shown: dict[str, WordedSign] = {}
    for sign in signs:
        if sign.doubt in accepted or sign.code not in explained:
            shown.setdefault(sign.doubt, sign)
    return list(shown.values())


def limit_for(limits: Sequence[Limit], judgement: Judgement) -> Limit | None:
    """The limits on the worst group's error, for the size of group that the user asked about."""
    for limit in limits:
        if limit.share == judgement.sign_off_share:
            return limit
    return None


def can_sign_off(limit: Limit | None, acceptable_error: float | None) -> bool | None:
    """Whether the prices can be signed off.

    True if every group is shown to be within the acceptable error, False if some group is shown to be beyond it,
    and None if neither is shown.
    """
    if limit is None or acceptable_error is None:
        return None
    if limit.error_lower > acceptable_error:
        return False
    if limit.error_upper <= acceptable_error and not limit.barred_by:
        return True
    return None


@dataclass(frozen=True)
class WorstError(Row):
    """The limits on the worst error among the groups that hold `sign_off_share` or more."""

    worst_error_lower: float | None = None
    worst_error_upper: float | None = None
    sign_off_data_factor: float | None = None  # if they are too wide: how many times the claims it would take


def worst_error(limits: Sequence[Limit], judgement: Judgement) -> WorstError:
    limit, acceptable_error = limit_for(limits, judgement), judgement.acceptable_error
    if limit is None:
        return WorstError()
    data_factor = None
    if acceptable_error and can_sign_off(limit, acceptable_error) is None and not limit.barred_by:
        # The gap between the limits shrinks with the square root of the claims.
        gap, gap_needed = limit.error_upper - limit.error_lower, max(acceptable_error - limit.error_lower, 1e-6)
        data_factor = (gap / gap_needed) ** 2
    return WorstError(limit.error_lower, limit.error_upper, data_factor)


def _structure_is_doubted(open_doubts: Sequence[Doubt]) -> bool:
    """Whether any open doubt reaches beyond the level."""
    return any(doubt.affects != LEVEL for doubt in open_doubts)


def _level_is_off(grounds: Grounds, *, is_doubted: bool, a_group_is_off: bool) -> bool:
    """Whether to act on the level. Its interval must miss 1, and the model must fail its test or its sign-off."""
    if grounds.level_is_free or is_doubted:
        return False
    return grounds.level_misses and (grounds.rejected or a_group_is_off)


def _structure_is_off(grounds: Grounds, *, is_doubted: bool, a_group_is_off: bool, level_is_off: bool) -> bool:
    """Whether to act on the relativities. A gap between protected groups is never a reason to."""
    if is_doubted or grounds.gap_is_protected:
        return False
    # A rejection on weak evidence counts only if a repair is proven to help.
    if grounds.structure_rejected and (grounds.structure_is_clear or grounds.repair_is_proven):
        return True
    # A group that fails the sign-off is put down to the level if that is off, and otherwise to the structure.
    return a_group_is_off and not level_is_off


def decide(grounds: Grounds, judgement: Judgement, accepted: Collection[str]) -> Decision:
    """Decides what to do about one model. `accepted` holds the exact names of the doubts that the user accepts."""
    # 1. What do the open doubts call into question?
    open_doubts = [doubt for doubt in doubts_to_show(grounds.doubts, accepted) if doubt.doubt not in accepted]
    level_is_doubted = any(not doubt.leaves_level for doubt in open_doubts)
    structure_is_doubted = _structure_is_doubted(open_doubts)

    # 2. Can the model, or its repair, be signed off? No answer is given while a doubt is open.
    signed_off = repair_signed_off = None
    if not open_doubts:
        acceptable_error = judgement.acceptable_error
        signed_off = can_sign_off(limit_for(grounds.limits, judgement), acceptable_error)
        repair_signed_off = can_sign_off(limit_for(grounds.repaired_limits, judgement), acceptable_error)
    a_group_is_off = signed_off is False

    # 3. Which findings stand?
    level_is_off = _level_is_off(grounds, is_doubted=level_is_doubted, a_group_is_off=a_group_is_off)
    structure_is_off = _structure_is_off(
        grounds, is_doubted=structure_is_doubted, a_group_is_off=a_group_is_off, level_is_off=level_is_off
    )
    alarm_stands = grounds.has_alarm and not structure_is_doubted

    # 4. What should be done?
    if signed_off:
        action = "sign"
    elif structure_is_off and grounds.repair_is_proven:
        action = "file_repair"
    elif structure_is_off:
        action = "refit"
    elif level_is_off:
        action = "rebase"
    elif open_doubts:
        action = "settle_doubt"
    elif alarm_stands:
        action = "look_into_alarm"
    elif (grounds.rejected and not grounds.gap_is_protected) or grounds.has_too_few_claims:
        action = "await_claims"
    else:
        action = "keep"

    # Rebasing helps until a refit is ready, unless one group causes the error: it would then misprice the rest.
    rebase_until_refit = action == "refit" and level_is_off and not grounds.level_lies_in_one_group
    exceeds_tolerance = None
    if judgement.tolerance is not None:
        exceeds_tolerance = grounds.mispriced_share_lower > judgement.tolerance

    return Decision(
        action=action,
        advice=ADVICE[action],
        level_is_off=level_is_off,
        structure_is_off=structure_is_off,
        alarm_stands=alarm_stands,
        rebase_recommended=action == "rebase" or rebase_until_refit,
        repair_recommended=action == "file_repair",
        repair_keeps_total=grounds.level_is_free or level_is_doubted,
        signed_off=signed_off,
        repair_signed_off=repair_signed_off,
        exceeds_tolerance=exceeds_tolerance,
    )


@dataclass(frozen=True)
class Candidate:
    """One of several models to choose from, with the decision on it."""

    name: str
    decision: Decision
    open_doubts: Sequence[Doubt]
    pairwise_gains: Sequence[PairwiseGain]  # its comparisons with the others, each with and without its repair


@dataclass(frozen=True)
class Standing(Row):
    """How a model compares with the others, once each has been changed as advised.

    Both fields are None where there is nothing to choose between.
    """

    recommended: bool | None = None
    beaten_by: tuple[str, ...] | None = None


def _models_that_beat(candidate: Candidate, is_repaired: Mapping[str, bool]) -> list[str]:
    """The models that are shown to fit better. Each side has its repair only if that is recommended."""
    winners = []
    for pair in candidate.pairwise_gains:
        if not pair.is_lost:
            continue
        if pair.repaired == is_repaired[candidate.name] and pair.against_repaired == is_repaired[pair.against]:
            winners.append(pair.against)
    return winners


def _comparison_is_void(candidates: Sequence[Candidate]) -> bool:
    """Whether an open doubt about any of the models makes their comparison worthless.

    A model that prices on a leak beats the others, and need not show the doubt itself.
    """
    for candidate in candidates:
        if any(doubt.affects == ALL or doubt.code == "leak" for doubt in candidate.open_doubts):
            return True
    return False


def _recommended_model(candidates: Sequence[Candidate], beaten_by: Mapping[str, list[str]]) -> str | None:
    """The name of the model to use, or None if that cannot be told."""
    if _comparison_is_void(candidates):
        return None
    leaders = [candidate for candidate in candidates if not beaten_by[candidate.name]]
    unchanged = [leader for leader in leaders if leader.decision.advice not in ("rebase", "repair")]
    if len(unchanged) == 1 and unchanged[0].decision.advice == "keep":
        leaders = unchanged
    if len(leaders) != 1:
        return None
    [leader] = leaders
    return None if _structure_is_doubted(leader.open_doubts) else leader.name


def choose(candidates: Sequence[Candidate]) -> dict[str, Standing]:
    """Chooses among several models, and returns the standing of each.

    It recommends the one model that no other beats. If several are unbeaten, it recommends the only one of them
    that needs no change, provided that its advice is to keep it. It recommends none while an open doubt could
    overturn the choice.
    """
    is_repaired = {candidate.name: candidate.decision.repair_recommended for candidate in candidates}
    beaten_by = {candidate.name: _models_that_beat(candidate, is_repaired) for candidate in candidates}
    recommended = _recommended_model(candidates, beaten_by)
    return {name: Standing(name == recommended, tuple(winners)) for name, winners in beaten_by.items()}
