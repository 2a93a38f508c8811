"""Array types, sums by group, and the merging of partial sums in any order."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache, reduce
from itertools import combinations
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Sum = TypeVar("Sum")
Number = TypeVar("Number", bound=np.number[Any])
Scalar = TypeVar("Scalar", bound=np.generic)  # a number or a flag
BATCH_ROWS = 65_536  # a size at which NumPy is efficient
_MOST_BLOCK_CELLS = 5_000  # in the joint table of three columns


def divide(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """The quotient, or `otherwise` where the denominator is zero."""
    quotient = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=quotient, where=denominator != 0)


def sum_by(group: Integers, values: Floats, size: int = 0) -> Floats:
    """The sum of the values in each group, for groups numbered from zero."""
    return np.bincount(group, values, size).astype(np.float64, copy=False)


@lru_cache(maxsize=2)
def _sparse_layout(rows: int) -> tuple[Floats, Integers]:
    """Returns the entries and column starts of a sparse matrix with a single 1 for each row of data.

    They are cached, since making them anew would take most of the time of `sums_by`.
    """
    return np.ones(rows), np.arange(rows + 1, dtype=np.int32)


def sums_by(group: Integers, columns: Floats, size: int, weight: Floats | None = None) -> Floats:
    """Sums each column of a matrix by group, in one sweep. Each row may count with a `weight`."""
    from scipy.sparse import csc_matrix

    ones, starts = _sparse_layout(len(group))
    entries = ones if weight is None else weight
    return csc_matrix((entries, group.astype(np.int32, copy=False), starts), (size, len(group))) @ columns


@lru_cache(maxsize=64)
def _blocks(sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Chooses sets of two or three columns so that every pair of columns lies in some set.

    `sizes` holds each column's number of codes. A third column joins a pair only if their joint table is small.
    """
    blocks = []
    uncovered = set(combinations(range(len(sizes)), 2))

    def pairs_gained(block: tuple[int, ...]) -> int:
        return len(uncovered.intersection(combinations(block, 2)))

    while uncovered:
        pair = min(uncovered)
        candidates: list[tuple[int, ...]] = [pair]
        for third in range(len(sizes)):
            triple = tuple(sorted({*pair, third}))
            if math.prod(sizes[column] for column in triple) <= _MOST_BLOCK_CELLS:
                candidates.append(triple)
        best = max(candidates, key=pairs_gained)
        blocks.append(best)
        uncovered.difference_update(combinations(best, 2))
    return blocks


def pair_sums(codes: Sequence[Integers], sizes: Sequence[int], terms: Floats) -> list[Floats]:
    """Sums the terms by the codes of each pair of columns. The pairs come in the order of `combinations`.

    One sweep over the rows serves three pairs where their joint table is small.
    """
    codes = [column.astype(np.int32, copy=False) for column in codes]
    grids = {}
    for block in _blocks(tuple(sizes)):
        first, *others = block
        cell = codes[first]
        for column in others:
            cell = cell * np.int32(sizes[column]) + codes[column]
        shape = [sizes[column] for column in block]
        joint = sums_by(cell, terms, math.prod(shape)).reshape(*shape, -1)
        for pair in combinations(block, 2):
            other_axes = tuple(axis for axis, column in enumerate(block) if column not in pair)
            grids[pair] = joint.sum(axis=other_axes)
    return [grids[pair] for pair in combinations(range(len(codes)), 2)]


def uniform(index: Integers, stream: int) -> Floats:
    """Returns a uniform number between 0 and 1 for each index.

    It depends on the index and the stream alone. The constants are those of the SplitMix64 mixer.
    """
    state = index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64((stream + 1) * 0xD1B54A32D192ED03 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


def distinct(values: NDArray[Number]) -> NDArray[Number]:
    """Returns the distinct values in rising order. From NumPy 2.3, `unique` hashes, which is many times slower."""
    ordered = np.sort(values)
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def numbered(values: NDArray[Number]) -> tuple[NDArray[Number], Integers]:
    """Returns the distinct values, in no set order, and the position of each value among them."""
    import pandas as pd  # three times as fast as Arrow where most values are distinct

    as_integers = np.dtype(f"i{values.itemsize}")  # their bits hash faster than floats
    positions, distinct_bits = pd.factorize(values.view(as_integers))
    return distinct_bits.astype(as_integers, copy=False).view(values.dtype), positions


def merge_states(left: Sum, right: Sum) -> Sum:
    """Adds two states: dictionaries key by key, tuples item by item, and anything else with `+`.

    None stands for an empty state. A named tuple comes back as a plain one, so a state with named parts is a
    `Summed`.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict) and isinstance(right, dict):
        return cast(Sum, {key: merge_states(left.get(key), right.get(key)) for key in left | right})
    if isinstance(left, tuple) and isinstance(right, tuple):
        return cast(Sum, tuple(merge_states(*pair) for pair in zip(left, right, strict=True)))
    return operator.add(left, right)


def total_of(states: Iterable[Sum]) -> Sum | None:
    """Merges all the states into one. Returns None if there are none."""
    return reduce(merge_states, states, cast("Sum | None", None))


def gather_in_lots(items: Iterable[Sum], size: Callable[[Sum], int], full: int) -> Iterator[list[Sum]]:
    """Gathers consecutive items into lists, each of which ends once its sizes add up to `full`."""
    lot: list[Sum] = []
    filled = 0
    for item in items:
        lot.append(item)
        filled += size(item)
        if filled >= full:
            yield lot
            lot, filled = [], 0
    if filled:
        yield lot


@dataclass(frozen=True)
class Summed:
    """The base of a dataclass whose instances are added field by field."""

    def __add__(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(merge_states(getattr(self, name), getattr(other, name)) for name in names))
