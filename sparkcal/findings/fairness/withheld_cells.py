"""The pass that counts the policies of each protected group, to choose what the two-way tables withhold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from sparkcal.core.arrays import Floats, pair_sums, sum_by
from sparkcal.core.settings import TEST
from sparkcal.findings.fairness.withholding import Withheld, differ_by_a_few
from sparkcal.findings.measuring.plan import Plan
from sparkcal.findings.segments.pair_columns import PairColumn
from sparkcal.spark.batch import Batch, policy_shares
from sparkcal.spark.rows import Rows

Counts = dict[tuple[int, ...], Floats]  # by the positions of two or three columns, of which the first is protected


def _count_policies(columns: Sequence[PairColumn], rows: Batch) -> Counts:
    """Counts the policies of each protected group by every later column, and by every two unprotected ones."""
    shares, codes = policy_shares(rows.policy), [column.codes(rows) for column in columns]
    sizes = [column.binning.size for column in columns]
    protected = sum(column.attribute is not None for column in columns)  # they come first
    counts: Counts = {}
    for first in range(protected):
        for second in range(first + 1, len(columns)):
            shape = sizes[first], sizes[second]
            cells = codes[first] * sizes[second] + codes[second]
            counts[first, second] = sum_by(cells, shares, shape[0] * shape[1]).reshape(shape)
        by_group = np.eye(sizes[first])[codes[first]] * shares[:, None]
        pairs = list(combinations(range(protected, len(columns)), 2))
        grids = pair_sums(codes[protected:], sizes[protected:], by_group) if pairs else []
        counts |= {(first, *pair): np.moveaxis(grid, -1, 0) for pair, grid in zip(pairs, grids, strict=True)}
    return counts


def with_withheld_cells(plan: Plan, rows: Rows) -> Plan:
    """The plan, with what each table of a protected attribute withholds.

    Where two such tables would differ by a few policies, the one with more levels is withheld whole.
    """
    columns = plan.pair_columns
    if not any(column.attribute for column in columns):
        return plan
    counts = rows.sum(partial(_count_policies, columns), range(plan.settings.first_judged_set(), TEST + 1)) or {}
    withheld = {table: Withheld.of(policies) for table, policies in counts.items() if len(table) == 2}
    for (protected, *pair), policies in sorted(counts.items(), key=lambda item: item[0]):
        tables = [(protected, column) for column in pair]
        if len(pair) == 2 and differ_by_a_few(policies, withheld[tables[0]], withheld[tables[1]]):
            finer = max(tables, key=lambda table: np.count_nonzero(counts[table].sum(axis=0)))
            withheld[finer] = Withheld.everything(*counts[finer].shape)
    by_name = {(columns[first].name, columns[second].name): choice for (first, second), choice in withheld.items()}
    return replace(plan, withheld=by_name)
