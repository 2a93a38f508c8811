"""Tells whether an error of level comes from one group, while most of the book is priced right.

One factor on all prices would then mend the total, and misprice the many for the sake of the few.
"""

import numpy as np

from sparkcal.findings.measuring.measure import Findings
from sparkcal.findings.sign_off.limits import GroupTotals, SignOff

# The group's share of the expected claims lies between these.
_LEAST_SHARE = 0.01
_MOST_SHARE = 0.5


def group_behind_the_level(model: Findings) -> str | None:
    """Returns the rule of the group that differs most clearly from the rest of the book.

    Returns None unless the rest's actual/expected is nearer to 1 than to that of the whole book.
    """
    checked_groups, tables = model.plan.sign_off_groups, model.state(SignOff).given
    assert checked_groups
    book = GroupTotals.of_book(tables)
    level = book.actual / book.expected
    clearest, rule = 0.0, None
    for table, cells in zip(checked_groups.tables, tables, strict=True):
        groups = GroupTotals(checked_groups.group_sums(table, cells))
        share = groups.expected / book.expected
        candidates = np.flatnonzero((share >= _LEAST_SHARE) & (share <= _MOST_SHARE))
        if not len(candidates):
            continue
        miss = np.abs(groups.actual - level * groups.expected)[candidates]
        contrast = miss / np.sqrt((groups.model_variance * (1 - share))[candidates])
        if round(contrast.max(), 9) > clearest:
            clearest = round(contrast.max(), 9)
            group = candidates[np.round(contrast, 9).argmax()]
            rest = (book.actual - groups.actual[group]) / (book.expected - groups.expected[group])
            rule = checked_groups.rule(table, group) if abs(rest - 1) < abs(rest - level) else None
    return rule
