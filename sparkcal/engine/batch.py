"""A batch of checked rows, in the working columns that every pass shares."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sparkcal.arrays import BATCH_ROWS, Flags, Floats, Integers, Number, sum_by

POLICY = "policy"  # hash of the policy and the seed
SET = "set"
LATEST = "latest"  # the latest set that holds a row of this policy
RESPONSE = "response"  # this and the exposure are already multiplied by the weight
EXPOSURE = "exposure"
WEIGHT = "weight"
LEVEL_GROUP = "level_group"  # of rebase_by or shocks_by: a hash, which rebasing replaces by a number from zero
REPORTED = "reported"  # the share of its claims that is; the exposure is multiplied by this too
REPORTED_ERROR = "reported_error"  # relative
BENCHMARK = "benchmark"
TRUE_RATE = "true_rate"


def prediction_column(index: int) -> str:
    return f"m{index}"


def feature_column(index: int) -> str:
    """Numbers and dates are float64, categoricals are strings. Indexed like `Settings.described`."""
    return f"f{index}"


def is_feature(column: str) -> bool:
    return column[0] == "f" and column[1:].isdigit()


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _compact(column: pa.ChunkedArray) -> pa.DictionaryArray:
    if pa.types.is_dictionary(column.type) and column.num_chunks == 1:
        return column.chunk(0)
    plain = _plain(column)
    encoded = pa.concat_arrays(plain.chunks or [pa.array([], plain.type)]).dictionary_encode("encode")
    places = encoded.indices.to_numpy().astype(np.min_scalar_type(-len(encoded.dictionary) - 1))
    return pa.DictionaryArray.from_arrays(places, encoded.dictionary, safe=False)


def compact(table: pa.Table) -> pa.Table:
    """Features as dictionaries: smaller to keep, and quicker to code."""
    return pa.table({n: _compact(table[n]) if is_feature(n) else table[n] for n in table.column_names})


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """One table, with plain features."""
    return pa.concat_tables(pa.table({n: _plain(t[n]) for n in t.column_names}) for t in tables).combine_chunks()


@dataclass(frozen=True)
class Batch:
    table: pa.Table

    def __len__(self) -> int:
        return self.table.num_rows

    def __getitem__(self, column: str) -> Floats:
        return self.table[column].to_numpy()

    def where(self, keep: Flags) -> "Batch":
        return self if keep.all() else Batch(self.table.filter(keep))

    def optional(self, column: str) -> Floats | None:
        return self[column] if column in self.table.column_names else None

    def prediction(self, index: int) -> Floats:
        return self.table[prediction_column(index)].to_numpy()

    def feature(self, index: int) -> pa.ChunkedArray:
        return _plain(self.table[feature_column(index)])

    @cached_property
    def _dictionaries(self) -> dict[int, tuple[pa.ChunkedArray, Integers]]:
        return {}

    def _dictionary(self, index: int) -> tuple[pa.ChunkedArray, Integers]:
        if index not in self._dictionaries:
            column = _compact(self.table[feature_column(index)])
            places = column.indices.to_numpy().astype(np.intp)
            self._dictionaries[index] = pa.chunked_array([column.dictionary]), places
        return self._dictionaries[index]

    def per_value(self, index: int, function: Callable[[pa.ChunkedArray], NDArray[Number]]) -> NDArray[Number]:
        """A function of a feature, for each row. It is worked out once for each distinct value."""
        values, places = self._dictionary(index)
        return function(values).take(places)

    def by_value(self, index: int, weight: Floats) -> tuple[pa.ChunkedArray, Floats]:
        """A feature's distinct values, each with the sum of its positive weights."""
        values, places = self._dictionary(index)
        totals = sum_by(places, weight, len(values))
        return values.filter(totals > 0), totals[totals > 0]

    @cached_property
    def policy(self) -> Integers:
        return self.table[POLICY].to_numpy()

    @cached_property
    def set(self) -> Integers:
        return self.table[SET].to_numpy()

    @cached_property
    def latest(self) -> Integers:
        return self.table[LATEST].to_numpy()

    @cached_property
    def response(self) -> Floats:
        return self.table[RESPONSE].to_numpy()

    @cached_property
    def exposure(self) -> Floats:
        return self.table[EXPOSURE].to_numpy()

    @cached_property
    def earned(self) -> Floats:
        """The exposure as the user knows it."""
        share = self.optional(REPORTED)
        return self.exposure if share is None else self.exposure / share

    @cached_property
    def weight(self) -> Floats:
        """How many policies each row stands for."""
        given = self.optional(WEIGHT)
        return np.ones(len(self)) if given is None else given

    def size_by(self, weight: bool) -> Floats:
        """The weight, or else the exposure, as it stands in the user's row."""
        return self.weight if weight else self.earned / self.weight

    @cached_property
    def level_group(self) -> Integers:
        given = self.optional(LEVEL_GROUP)
        return np.zeros(len(self), np.intp) if given is None else given.astype(np.intp)

    def with_columns(self, columns: Mapping[str, Floats | Integers]) -> "Batch":
        return Batch(pa.table({name: self.table[name] for name in self.table.column_names} | dict(columns)))


def policy_index(policy: Integers) -> Integers | None:
    """Numbers the runs of equal policies from zero. None if each row is a policy of its own."""
    starts = policy[1:] != policy[:-1]
    return None if starts.all() else np.concatenate([[0], np.cumsum(starts)])


def in_batches(table: pa.Table) -> Iterator[pa.Table]:
    """Compact pieces, in which neighbouring rows of one policy stay together."""
    starts = np.arange(0, len(table), BATCH_ROWS)
    if (index := policy_index(table[POLICY].to_numpy())) is not None:
        starts = np.unique(np.searchsorted(index, index[starts]))
    return (compact(table[start:stop]) for start, stop in zip(starts, [*starts[1:], len(table)], strict=False))


def whole_policies(tables: Iterable[pa.Table], key: str = POLICY) -> Iterator[pa.Table]:
    """Holds back each table's last policy, whose rows may go on in the next."""
    held = None
    for table in tables:
        both = table if held is None else pa.concat_tables([held, table]).combine_chunks()
        policy = both[key].to_numpy()
        last = int(np.searchsorted(policy, policy[-1]))
        if last:
            yield both.slice(0, last)
        held = both.slice(last)
    if held is not None:
        yield held
