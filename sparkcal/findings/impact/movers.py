"""Finds the movers: the kinds of policy whose prices rise and fall most. It reads prices alone, and no claim."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers, divide, pair_sums, sums_by
from sparkcal.core.conditions.binning import MISSING, Binning
from sparkcal.core.conditions.coded import Condition, meets_conditions
from sparkcal.findings.sign_off.groups import fit_bands
from sparkcal.spark.batch import Batch

_BANDS = 40
_MOST_EACH_WAY = 3
_LEAST_SHARE = 0.02  # of the exposure
_CONDITION_PENALTY = 0.02  # in the change of price, so that a simple description wins a near tie
_MOST_OVERLAP = 0.5  # of a mover's exposure, with the movers before it
Mover = tuple[Condition, ...]  # on the described columns


@dataclass(frozen=True)
class _Candidate:
    conditions: Mover
    score: float  # the log of its rise or of its fall, less the penalty for its conditions


def mover_binnings(survey: Batch, kinds: Sequence[str]) -> tuple[Binning, ...]:
    """Bands of each column, finer than the tables', so that a narrow band such as new cars can stand alone."""
    binnings = []
    for column, kind in enumerate(kinds):
        values, exposure = survey.by_value(column, survey.earned)
        binnings.append(fit_bands(values, kind, exposure, bands=_BANDS))
    return tuple(binnings)


def _conditions(binning: Binning) -> Flags:
    """A row of accepted codes for each level or band, and for all bands up to one or beyond it."""
    codes = np.arange(binning.size)
    alone = np.eye(binning.size, dtype=bool)
    if binning.is_categorical:
        return alone
    cuts = codes[1:-1, None]
    return np.vstack([(codes <= cuts) & (codes != MISSING), codes > cuts, alone])


def _largest_rise_and_fall(
    columns: tuple[int, ...], binnings: Sequence[Binning], cells: Floats
) -> tuple[_Candidate, _Candidate] | None:
    """The two groups of a one- or two-way table that move most. None if no group is large enough.

    The last axis of `cells` holds the exposure, the current premium and the proposed premium.
    """
    accepted = [_conditions(binnings[column]) for column in columns]
    by_cell = np.moveaxis(cells, -1, 0)
    cell_exposure, _, _ = by_cell
    by_group = by_cell @ accepted[-1].T
    if len(columns) == 2:
        by_group = accepted[0] @ by_group
    exposure, current, proposed = by_group.reshape(3, -1)
    large_groups = np.flatnonzero(exposure >= _LEAST_SHARE * cell_exposure.sum())
    if not len(large_groups):
        return None
    log_change = np.log(divide(proposed[large_groups], current[large_groups])).round(9)

    def best_by(scores: Floats) -> _Candidate:
        chosen = np.unravel_index(large_groups[scores.argmax()], [len(of_column) for of_column in accepted])
        conditions = tuple(
            Condition(column, of_column[number])
            for column, of_column, number in zip(columns, accepted, chosen, strict=True)
        )
        return _Candidate(conditions, float(scores.max()) - _CONDITION_PENALTY * len(columns))

    return best_by(log_change), best_by(-log_change)


def _best_distinct(candidates: list[_Candidate], codes: list[Integers], exposure: Floats) -> list[Mover]:
    """The best few candidates, leaving out any that lies mostly within the ones before it."""
    movers: list[Mover] = []
    taken: Flags = np.zeros(len(exposure), bool)
    for candidate in sorted(candidates, key=lambda candidate: -candidate.score):
        if len(movers) == _MOST_EACH_WAY or candidate.score <= 0:
            break
        inside = meets_conditions(candidate.conditions, codes)
        if exposure[inside & taken].sum() < _MOST_OVERLAP * exposure[inside].sum():
            movers.append(candidate.conditions)
            taken |= inside
    return movers


def find_movers(
    survey: Batch, binnings: Sequence[Binning], paired: Sequence[int], current: Floats, proposed: Floats
) -> list[Mover]:
    """The groups that rise most and then those that fall most, once both prices have the same total.

    A group is of one column, or of two among the `paired`. The rates are those of the survey's rows.
    """
    exposure = survey.earned
    current_premium, proposed_premium = exposure * current, exposure * proposed
    proposed_premium *= current_premium.sum() / proposed_premium.sum()
    terms = np.column_stack([exposure, current_premium, proposed_premium])

    sizes = [binning.size for binning in binnings]
    codes = [survey.per_value(column, binning.codes) for column, binning in enumerate(binnings)]
    tables: dict[tuple[int, ...], Floats] = {
        (column,): sums_by(codes[column], terms, size) for column, size in enumerate(sizes)
    }
    grids = pair_sums([codes[column] for column in paired], [sizes[column] for column in paired], terms)
    tables.update(zip(combinations(paired, 2), grids, strict=True))

    rises, falls = [], []
    for columns, cells in tables.items():
        if extremes := _largest_rise_and_fall(columns, binnings, cells):
            rise, fall = extremes
            rises.append(rise)
            falls.append(fall)
    return [*_best_distinct(rises, codes, exposure), *_best_distinct(falls, codes, exposure)]
