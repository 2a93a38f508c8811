"""Array types, and sums that can be taken in any order."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from functools import lru_cache, reduce
from typing import Any, Self, TypeVar, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Sum = TypeVar("Sum")
Number = TypeVar("Number", bound=np.number[Any])
BATCH_ROWS = 65_536  # at which NumPy is efficient


def divide(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """The quotient, or `otherwise` where the denominator is zero."""
    quotient = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=quotient, where=denominator != 0)


def sum_by(group: Integers, values: Floats, size: int = 0) -> Floats:
    """The sum of the values in each group, for groups numbered from zero."""
    return np.bincount(group, values, size).astype(np.float64, copy=False)


@lru_cache(maxsize=2)
def _one_a_row(rows: int) -> tuple[Floats, Integers]:
    """Making these anew would take most of the time of `sums_by`."""
    return np.ones(rows), np.arange(rows + 1, dtype=np.int32)


def sums_by(group: Integers, columns: Floats, size: int) -> Floats:
    """The same for each column of a matrix, in one sweep."""
    from scipy.sparse import csc_matrix

    ones, starts = _one_a_row(len(group))
    return csc_matrix((ones, group.astype(np.int32, copy=False), starts), (size, len(group))) @ columns


def uniform(index: Integers, stream: int) -> Floats:
    """A uniform number that depends on the index and the stream alone (the SplitMix64 mixer)."""
    state = index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64((stream + 1) * 0xD1B54A32D192ED03 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


def distinct(values: NDArray[Number]) -> NDArray[Number]:
    """In rising order. From NumPy 2.3, `unique` hashes, which is many times slower."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def numbered(values: NDArray[Number]) -> tuple[NDArray[Number], Integers]:
    """The distinct values, in no set order, and the place of each value among them."""
    encoded = pa.array(values).dictionary_encode()
    return encoded.dictionary.to_numpy(), encoded.indices.to_numpy().astype(np.intp)


def merged(left: Sum, right: Sum) -> Sum:
    """Adds two states: dictionaries key by key, tuples place by place, and all else by its own `+`."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict) and isinstance(right, dict):
        return cast(Sum, {key: merged(left.get(key), right.get(key)) for key in left | right})
    if isinstance(left, tuple) and isinstance(right, tuple):
        return cast(Sum, tuple(merged(*pair) for pair in zip(left, right, strict=True)))
    return operator.add(left, right)


def total_of(states: Iterable[Sum]) -> Sum | None:
    return reduce(merged, states, cast("Sum | None", None))


def in_lots(items: Iterable[Sum], size: Callable[[Sum], int], full: int) -> Iterator[list[Sum]]:
    """Neighbours, gathered until their sizes add up to `full`."""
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
    """A state whose fields each add up."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(merged(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))
