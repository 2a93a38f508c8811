"""Each row's share of claims reported so far, under a pattern that was estimated or given."""

import json
from collections.abc import Sequence

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from sparkcal.book.claims.account import Development, Reported
from sparkcal.core.arrays import Floats
from sparkcal.core.dates import day_number
from sparkcal.core.periods import span_of


def pattern_from_shares(shares: Sequence[float], labels: Sequence[str]) -> Development:
    """The pattern of the user's reported `shares`, for the periods with these `labels`.

    The labels are in order of time, and the shares start with the latest period. Older periods are fully reported.
    """
    latest_first = list(shares[: len(labels)])
    latest_first += [1.0] * (len(labels) - len(latest_first))
    periods = [
        Reported(period=label, claims=None, share=share, error=0.0)
        for label, share in zip(labels, reversed(latest_first), strict=True)
    ]
    return Development(
        unit=None,
        longest_delay=None,
        is_unfinished=False,
        periods=tuple(periods),
        has_closings=False,
        monthly_shares={},
    )


def share_by_label(pattern: Development, label: Column) -> Column:
    """The reported share of the period with each row's `label`. It is 1 for a period that the pattern lacks."""
    shares = {reported.period: reported.share for reported in pattern.periods if reported.share != 1}
    table = F.from_json(F.lit(json.dumps(shares)), "map<string,double>")
    return F.coalesce(F.try_element_at(table, label), F.lit(1.0))


def _pattern_number(group: Column | None, names: Sequence[str]) -> Column:
    """Each row's pattern: that of its `group`, counted from 1 among the `names`, or else 0 for the book's."""
    if group is None or not names:
        return F.lit(0)
    keys_and_values = []
    for number, name in enumerate(names, 1):
        keys_and_values += [F.lit(name), F.lit(number)]
    return F.coalesce(F.try_element_at(F.create_map(*keys_and_values), F.coalesce(group, F.lit(""))), F.lit(0))


def share_by_days(
    pattern: Development, first: Column, last: Column, group: Column | None
) -> tuple[Column, Column]:
    """The mean reported share over each row's days from `first` to `last`, and its relative standard error.

    A `group` may have its own pattern.
    """
    groups = pattern.groups
    share_lists, error_lists = [], []
    for periods in (pattern.periods, *groups.values()):
        share_lists.append([period.share for period in periods])
        error_lists.append([period.error for period in periods])
    shares, errors = np.array(share_lists), np.array(error_lists)  # by pattern and period

    # To keep the table small, it starts at the first period that is not fully reported, or else at the last.
    is_open = np.logical_or.accumulate(((shares != 1) | (errors != 0)).any(axis=0))
    is_open[-1] = True
    all_spans = [span_of(period.period) for period in pattern.periods]
    spans = [span for span in all_spans if span][-is_open.sum() :]
    first_date, _ = spans[0]
    origin = day_number(first_date)
    lengths = [(end - start).days + 1 for start, end in spans]
    number = _pattern_number(group, list(groups))

    def mean(values: Floats) -> Column:
        """The mean over each row's days, from a table of running sums by day. Days outside it count as zero."""
        daily = np.repeat(values[:, is_open], lengths, axis=1)
        running = np.cumsum(np.pad(daily, ((0, 0), (1, 0))), axis=1)
        table = F.from_json(F.lit(json.dumps(running.ravel().tolist())), "array<double>")

        def up_to(day: Column) -> Column:
            days = F.least(F.greatest(day - origin, F.lit(0)), F.lit(sum(lengths)))
            return table[number * running.shape[1] + days]

        return F.try_divide(up_to(last + 1) - up_to(first), last + 1 - first)

    share = 1 - mean(1 - shares)
    return share, F.try_divide(mean(shares * errors), share)
