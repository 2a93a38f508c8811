"""Whether the evidence shows that a repair helps."""

from dataclasses import replace

from sparkcal.findings.calibration.structure import Structure
from sparkcal.findings.causes.diagnosis import Causes
from sparkcal.findings.measuring.gain import Gain
from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.measuring.noise import Noise
from sparkcal.findings.repair.fitting import FittedRepair

_SCORE_ALPHA = 0.05
CLEAR_LOG10_P, _VERY_CLEAR = -2, -3  # log10 of the structure's p-value


def _structure_p_is_at_most(log10_limit: float, model: Findings) -> bool:
    log10_p = model.of(Structure).structure_log10_p
    return log10_p is not None and log10_p <= log10_limit


def is_weak(log10_p: float | None) -> bool:
    """Whether a p-value, given as its logarithm, is too large to count as clear evidence."""
    return log10_p is not None and log10_p > CLEAR_LOG10_P


def _power_alone_is_proven(model: Findings) -> bool:
    """Whether a repair that is only a power is proven, which rests on the test of the structure.

    One mispriced segment that is too faint for a table can pass for a wrong spread of prices, so a power for the
    spread needs very clear evidence. Such a segment does not pass for noisy detail, so there clear evidence is
    enough.
    """
    mends_detail = model.of(Causes).lies_in_the_detail
    return _structure_p_is_at_most(CLEAR_LOG10_P if mends_detail else _VERY_CLEAR, model)


def is_proven(repair: FittedRepair, gain: Gain, score: Gain, model: Findings) -> bool:
    """Whether the repair helps: its gain is clear, or the gain is positive and other evidence supports it.

    Both gains are on the test rows. The `score` is the gain of a small step towards the repair.
    """
    if repair.correction.is_flat:
        return False
    if not repair.has_fitted_parts:
        return _power_alone_is_proven(model)
    total_gain = gain.per_row(1, model.of(Noise))
    if total_gain.lower > 0:
        return True
    if total_gain.value <= 0 or not _structure_p_is_at_most(CLEAR_LOG10_P, model):
        return False
    total_score = score.per_row(1, replace(model.of(Noise), alpha=_SCORE_ALPHA))
    return total_score.lower > 0 or repair.correction.power is not None
