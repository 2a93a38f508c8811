"""Finds, before each period, the segment to bet on: for each fold of policies, from the other folds' past.

A renewing policy keeps its hidden risk, so its own past would predict its future under a right model too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sparkcal.arrays import Flags, Floats, Integers
from sparkcal.conditions.coded import accepted_codes
from sparkcal.monitoring.scout import FOLDS, Lead, Scout, best_lead

_EVEN_SCORE = 8.0  # on the chi-square scale: a rule that scores this gets half of its stake
_GROWTH = 1.5  # of the past, between two searches


def _leads(scout: Scout, fold: int) -> Iterator[tuple[int, Lead]]:
    lead: Lead | None = None
    searched = 0
    for period in range(scout.opening, scout.periods):
        if not (window := scout.window(0, period, fold)):
            continue
        rules = [lead.rule] if lead else []
        if period >= _GROWTH * searched:
            rules, searched = rules + scout.search(window), period
        if lead := best_lead(rules, window):
            yield period, lead


@dataclass(frozen=True)
class Bets:
    """One for each period and fold."""

    stakes: Floats
    accepts: dict[int, Flags]  # by column: for each bet, the codes that it covers

    def __call__(self, period: Integers, fold: Integers, codes: Sequence[Integers]) -> Floats:
        bet = period * FOLDS + fold
        inside = np.ones(len(bet), bool)
        for column, accepts in self.accepts.items():
            inside &= accepts.ravel().take(bet * accepts.shape[1] + codes[column])
        return self.stakes.take(bet) * inside

    @classmethod
    def of(cls, scout: Scout) -> "Bets":
        stakes = np.zeros(scout.periods * FOLDS)
        accepts: dict[int, Flags] = {}
        for fold in range(FOLDS):
            for period, lead in _leads(scout, fold):
                stakes[period * FOLDS + fold] = lead.effect * expit((lead.score - _EVEN_SCORE) / 2)
                for column, codes in accepted_codes(lead.rule.conditions):
                    table = accepts.setdefault(column, np.ones((len(stakes), len(codes)), bool))
                    table[period * FOLDS + fold] = codes
        return cls(stakes, accepts)
