"""Chooses what to withhold, so that no figure is of fewer than ten policies of a protected group.

Figures are pooled and never just left out, since one that is left out follows from the totals. Everything here
works on counts of policies.
"""

from dataclasses import dataclass

import numpy as np

from sparkcal.core.arrays import Flags, Floats, Integers

FEWEST_POLICIES = 10
_ROUNDING = 1e-6  # a policy with several rows is counted in parts
_FLOW_UNITS = 1_000  # in one policy


def are_few(policies: Floats) -> Flags:
    """Whether there are some policies, but too few to show."""
    return (policies > _ROUNDING) & (policies < FEWEST_POLICIES - _ROUNDING)


def _by_size(policies: Floats) -> Integers:
    """The positions that have policies, from the fewest to the most."""
    order = np.argsort(np.round(policies, 6), kind="stable")
    return order[policies[order] > _ROUNDING]


def pooled_groups(policies: Floats, other: int) -> Integers:
    """For each group, the group that it is shown in.

    The groups that are too small go to the one numbered `other`. If they are too few even together, they join
    the smallest of the rest.
    """
    is_rare = (policies < FEWEST_POLICIES - _ROUNDING) | (np.arange(len(policies)) == other)
    rest = _by_size(np.where(is_rare, 0, policies))
    host = rest[0] if len(rest) and are_few(policies[is_rare].sum()) else other
    return np.where(is_rare, host, np.arange(len(policies)))


@dataclass(frozen=True)
class Withheld:
    """What a table of protected groups by another column shows only in sum."""

    groups: Flags  # these are added together at every level
    levels: Flags  # at these, all groups are

    @classmethod
    def of(cls, policies: Floats) -> "Withheld":
        """The choice that leaves the most policies in plain view, given those of each group at each level."""
        groups = np.zeros(len(policies), bool)
        choices = []
        for group in _by_size(policies.sum(axis=1)):
            choices.append(cls(groups.copy(), _levels_to_withhold(_pool(policies, groups))))
            groups[group] = True
        choices.append(cls.everything(*policies.shape))
        return max(choices, key=lambda choice: round(policies[~choice.groups][:, ~choice.levels].sum(), 6))

    @classmethod
    def everything(cls, groups: int, levels: int) -> "Withheld":
        return cls(np.ones(groups, bool), np.ones(levels, bool))

    @property
    def cells(self) -> Flags:
        return self.groups[:, None] | self.levels


def _pool(policies: Floats, pooled: Flags, axis: int = 0) -> Floats:
    """The counts with the `pooled` ones along an axis added together, after the others."""
    together = policies.compress(pooled, axis).sum(axis, keepdims=True)
    return np.concatenate([policies.compress(~pooled, axis), together], axis)


def _levels_to_withhold(policies: Floats) -> Flags:
    """The levels with a cell that is too small, and as many of the smallest others as it takes to hide those.

    A group's total gives away how many of its policies those levels hold together. And if all of them were of one
    group, that would be the group of each.
    """
    withheld = are_few(policies).sum(axis=0) > 0
    for level in _by_size(policies.sum(axis=0)):
        together = policies[:, withheld].sum(axis=1)
        if not (are_few(together).any() or np.count_nonzero(together > _ROUNDING) == 1):
            break
        withheld[level] = True
    return withheld


def _has_small_difference(policies: Floats) -> bool:
    """Whether some rows of a table and some of its columns differ by only a few policies.

    Rows and columns are the nodes of a graph, and the cells its edges. Such a difference is a small cut.
    """
    from scipy.sparse import csgraph, csr_matrix  # slow to load, and no executor needs it

    rows, columns = policies.shape
    edges = np.block([[np.zeros((rows, rows)), policies], [policies.T, np.zeros((columns, columns))]])
    # No small cut passes through a large cell, so the nodes that those join count as one.
    count, node = csgraph.connected_components(edges >= FEWEST_POLICIES)
    members = np.eye(count)[node]
    edges = (members.T @ edges @ members) * (1 - np.eye(count))
    graph = csr_matrix(np.ceil(np.minimum(edges, FEWEST_POLICIES) * _FLOW_UNITS).astype(np.int32))
    _, part = csgraph.connected_components(graph)
    firsts = np.unique(part, return_index=True)[1][part]
    return any(
        csgraph.maximum_flow(graph, int(first), other).flow_value < FEWEST_POLICIES * _FLOW_UNITS
        for other, first in enumerate(firsts)
        if first != other
    )


def differ_by_a_few(policies: Floats, first: Withheld, second: Withheld) -> bool:
    """Whether one table less another gives a few policies of a group, as a region less its districts may.

    `policies` has the counts by group, by level of the first table, and by level of the second.
    """
    shown = _pool(_pool(_pool(policies, first.groups | second.groups), first.levels, 1), second.levels, 2)
    return any(_has_small_difference(group) for group in shown if group.any())
