"""A batch of checked rows, in the working columns that every pass shares."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sparkcal.core.arrays import BATCH_ROWS, Flags, Floats, Integers, Scalar, sum_by

POLICY = "policy"  # hash of the policy and the seed
SET = "set"  # learning, boosting or test, as a number
LATEST = "latest"  # the latest set that holds a row of this policy
RESPONSE = "response"  # this and the exposure are already multiplied by the weight
EXPOSURE = "exposure"
WEIGHT = "weight"
# The row's group under rebase_by or shocks_by. It starts as a hash, which rebasing replaces by a number from zero.
LEVEL_GROUP = "level_group"
REPORTED = "reported"  # the share of the row's claims that is reported; the exposure is multiplied by this too
REPORTED_ERROR = "reported_error"  # the relative standard error of that share
# Only the checks for doubts read these five. The last three come with a claims table.
FIRST_DAY, LAST_DAY = "first_day", "last_day"  # of the cover that the row earns, in days since 1970
NIL_CLAIMS = "nil_claims"  # claims that closed at nothing, and were not counted
LATE_REPORTS = "late_reports"  # claims that were reported after the month of the loss
LATE_REPORTS_DUE = "late_reports_due"  # the late reports that the reporting pattern predicts
FOR_DOUBTS = (FIRST_DAY, LAST_DAY, NIL_CLAIMS, LATE_REPORTS, LATE_REPORTS_DUE)
# The amount of a row's attached claims, and what the cap took off them. They are totalled, and reach no batch.
AMOUNT, ABOVE_CAP = MONEY = ("amount", "above_cap")
BENCHMARK = "benchmark"
TRUE_RATE = "true_rate"
CURRENT_PREMIUM = "current_premium"  # as a rate


def prediction_column(index: int) -> str:
    """The working column of a model's predicted rate."""
    return f"m{index}"


def feature_column(index: int) -> str:
    """The working column of a feature, indexed like `Settings.described`.

    Numbers and dates are float64, and categories are strings.
    """
    return f"f{index}"


def probability_column(attribute: int, group: int) -> str:
    """The working column of the probability that a row belongs to a protected group.

    It is indexed like `Settings.protected_by_probability`, and is zero where the probabilities are missing.
    """
    return f"p{attribute}_{group}"


def is_feature(column: str) -> bool:
    return column[0] == "f" and column[1:].isdigit()


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column without its dictionary encoding, if it has one."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _compact(column: pa.ChunkedArray) -> pa.DictionaryArray:
    """The column as one dictionary-encoded array, with the narrowest indices that will do."""
    if pa.types.is_dictionary(column.type) and column.num_chunks == 1:
        return column.chunk(0)
    plain = _plain(column)
    encoded = pa.concat_arrays(plain.chunks or [pa.array([], plain.type)]).dictionary_encode("encode")
    places = encoded.indices.to_numpy().astype(np.min_scalar_type(-len(encoded.dictionary) - 1))
    return pa.DictionaryArray.from_arrays(places, encoded.dictionary, safe=False)


def compact(table: pa.Table) -> pa.Table:
    """The table with its features dictionary-encoded, which makes them smaller to keep and quicker to code."""
    columns = {name: _compact(table[name]) if is_feature(name) else table[name] for name in table.column_names}
    return pa.table(columns)


def join_tables(tables: Iterable[pa.Table]) -> pa.Table:
    """The tables one below another, with their features decoded."""
    decoded = (pa.table({name: _plain(table[name]) for name in table.column_names}) for table in tables)
    return pa.concat_tables(decoded).combine_chunks()


@dataclass(frozen=True)
class Batch:
    """Checked rows as an Arrow table, whose working columns can be read as NumPy arrays."""

    table: pa.Table

    def __len__(self) -> int:
        return self.table.num_rows

    def __getitem__(self, column: str) -> Floats:
        return self.table[column].to_numpy()

    def where(self, keep: Flags) -> "Batch":
        return self if keep.all() else Batch(self.table.filter(keep))

    def optional(self, column: str) -> Floats | None:
        """The column, or None if these rows do not have it."""
        return self[column] if column in self.table.column_names else None

    def prediction(self, index: int) -> Floats:
        return self.table[prediction_column(index)].to_numpy()

    def feature(self, index: int) -> pa.ChunkedArray:
        return _plain(self.table[feature_column(index)])

    @cached_property
    def _dictionaries(self) -> dict[int, tuple[pa.ChunkedArray, Integers]]:
        return {}

    def _dictionary(self, index: int) -> tuple[pa.ChunkedArray, Integers]:
        """A feature's distinct values, and the place of each row's value among them."""
        if index not in self._dictionaries:
            column = _compact(self.table[feature_column(index)])
            places = column.indices.to_numpy().astype(np.intp)
            self._dictionaries[index] = pa.chunked_array([column.dictionary]), places
        return self._dictionaries[index]

    def per_value(self, index: int, function: Callable[[pa.ChunkedArray], NDArray[Scalar]]) -> NDArray[Scalar]:
        """Applies a function to a feature, once for each distinct value, and returns its answer for each row."""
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
        """The exposure as the user knows it, before any allowance for late-reported claims."""
        share = self.optional(REPORTED)
        return self.exposure if share is None else self.exposure / share

    @cached_property
    def weight(self) -> Floats:
        """How many policies each row stands for."""
        weight = self.optional(WEIGHT)
        return np.ones(len(self)) if weight is None else weight

    def size_by(self, weight: bool) -> Floats:
        """The weight if `weight` is true, or else the exposure, as it stands in the user's row."""
        return self.weight if weight else self.earned / self.weight

    @cached_property
    def level_group(self) -> Integers:
        group = self.optional(LEVEL_GROUP)
        return np.zeros(len(self), np.intp) if group is None else group.astype(np.intp)

    def with_columns(self, columns: Mapping[str, Floats | Integers]) -> "Batch":
        return Batch(pa.table({name: self.table[name] for name in self.table.column_names} | dict(columns)))


def policy_shares(policy: Integers) -> Floats:
    """Each row's share of its policy's rows, so that a sum of them counts policies."""
    index = policy_index(policy)
    return np.ones(len(policy)) if index is None else 1 / np.bincount(index)[index]


def policy_index(policy: Integers) -> Integers | None:
    """Numbers the runs of equal policies from zero. None if each row is a policy of its own."""
    starts = policy[1:] != policy[:-1]
    return None if starts.all() else np.concatenate([[0], np.cumsum(starts)])


def in_batches(table: pa.Table) -> Iterator[pa.Table]:
    """Cuts a table into compact batches, and never between neighbouring rows of one policy."""
    starts = np.arange(0, len(table), BATCH_ROWS)
    policy_number = policy_index(table[POLICY].to_numpy())
    if policy_number is not None:
        starts = np.unique(np.searchsorted(policy_number, policy_number[starts]))
    stops = [*starts[1:], len(table)]
    return (compact(table[start:stop]) for start, stop in zip(starts, stops, strict=False))


def whole_policies(tables: Iterable[pa.Table], key: str = POLICY) -> Iterator[pa.Table]:
    """Cuts tables that are sorted by policy anew, so that no policy is divided between two.

    Each table's last policy is held back, since its rows may go on in the next.
    """
    held = None
    for table in tables:
        both = table if held is None else pa.concat_tables([held, table]).combine_chunks()
        policy = both[key].to_numpy()
        last_policy_start = int(np.searchsorted(policy, policy[-1]))
        if last_policy_start:
            yield both.slice(0, last_policy_start)
        held = both.slice(last_policy_start)
    if held is not None:
        yield held
