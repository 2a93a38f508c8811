"""Conditions on feature codes: the quick form that the searches work in. `clauses` puts them in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.arrays import Flags, Integers
from sparkcal.benchmark.binning import Binning
from sparkcal.conditions.clauses import described


@dataclass(frozen=True)
class Condition:
    feature: int
    accepts: Flags  # for each code


@dataclass(frozen=True)
class Segment:
    conditions: tuple[Condition, ...]
    too_cheap: bool  # as found on the learning and boosting rows; the test rows confirm only this side

    def contains(self, codes: Sequence[Integers]) -> Flags:
        return covered(self.conditions, codes)

    def rule(self, features: Sequence[str], binnings: Sequence[Binning]) -> str:
        joined = (
            (features[index], binnings[index], accepts) for index, accepts in accepted_codes(self.conditions)
        )
        return " and ".join(described(*own) for own in joined)


def accepted_codes(conditions: Sequence[Condition]) -> list[tuple[int, Flags]]:
    """The conditions on each feature, joined."""
    accepted: dict[int, Flags] = {}
    for condition in conditions:
        accepted[condition.feature] = accepted.get(condition.feature, True) & condition.accepts
    return sorted(accepted.items())


def covered(conditions: Sequence[Condition], codes: Sequence[Integers]) -> Flags:
    inside = np.ones(len(codes[0]), bool)
    for condition in conditions:
        inside &= condition.accepts.take(codes[condition.feature])
    return inside
