"""Conditions on feature codes, which is the quick form that the searches use. `clauses` puts them in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Flags, Integers
from sparkcal.core.conditions.binning import Binning
from sparkcal.core.conditions.clauses import describe_condition


@dataclass(frozen=True)
class Condition:
    """A set of codes of one feature."""

    feature: int  # its position among the features
    accepts: Flags  # for each code


@dataclass(frozen=True)
class Segment:
    """The rows that meet all of some conditions, and the side on which their price seems wrong."""

    conditions: tuple[Condition, ...]
    too_cheap: bool  # as found on the learning and boosting rows; the test rows confirm only this side

    def contains(self, codes: Sequence[Integers]) -> Flags:
        """Whether each row is in the segment."""
        return meets_conditions(self.conditions, codes)

    def rule(self, features: Sequence[str], binnings: Sequence[Binning]) -> str:
        """The segment's conditions in words."""
        return " and ".join(
            describe_condition(features[feature], binnings[feature], accepts)
            for feature, accepts in accepted_codes(self.conditions)
        )


def accepted_codes(conditions: Sequence[Condition]) -> list[tuple[int, Flags]]:
    """Each feature that has a condition, in order, with flags for the codes that all of its conditions accept."""
    accepted: dict[int, Flags] = {}
    for condition in conditions:
        accepted[condition.feature] = accepted.get(condition.feature, True) & condition.accepts
    return sorted(accepted.items())


def meets_conditions(conditions: Sequence[Condition], codes: Sequence[Integers]) -> Flags:
    """Whether each row meets all the conditions. `codes` holds one column for each feature."""
    inside = np.ones(len(codes[0]), bool)
    for condition in conditions:
        inside &= condition.accepts.take(codes[condition.feature])
    return inside
