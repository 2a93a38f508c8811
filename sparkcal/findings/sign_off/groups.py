"""The groups that a sign-off covers. They are fixed from the features and the prices alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
import pyarrow as pa

from sparkcal.book.profile import Profile
from sparkcal.core.arrays import Flags, Floats, Integers, divide, sum_by
from sparkcal.core.conditions.binning import MISSING, Binning
from sparkcal.core.conditions.clauses import describe_condition
from sparkcal.core.conditions.rounding import between_values
from sparkcal.core.settings import Settings
from sparkcal.spark.batch import Batch

_BANDS = 10
_MOST_PAIRED_COLUMNS = 12
_FEWEST_LEVELS, _MOST_LEVELS = 30, 150
# A level stands alone if its share of the expected claims is a little under the smallest size of group.
_LARGE_LEVEL = 0.007  # for the smallest usual size
_LARGE_LEVEL_OF_SIGN_OFF_SHARE = 0.7  # for a smaller one


def _level_shares(values: pa.ChunkedArray, expected: Floats) -> Floats:
    """Each level's share of the expected claims, in falling order. Missing values are no level."""
    return np.sort(expected[values.is_valid().to_numpy()])[::-1] / expected.sum()


def fit_bands(
    values: pa.ChunkedArray, kind: str, expected: Floats, large_share: float = _LARGE_LEVEL, bands: int = _BANDS
) -> Binning:
    """Chooses a column's bands, or the levels that stand alone, by expected claims, which are a group's size."""
    large_levels = np.count_nonzero(_level_shares(values, expected) >= large_share) if kind == "category" else 0
    binning = Binning.fit(values, kind, expected, bands, int(np.clip(large_levels, _FEWEST_LEVELS, _MOST_LEVELS)))
    if kind != "number" or binning.whole_numbers:
        return binning
    numbers = np.sort(values.to_numpy())
    return replace(binning, cuts=between_values(binning.cuts, numbers[np.isfinite(numbers)]))


def group_conditions(binning: Binning) -> Flags:
    """The conditions that make groups of one column, as one row of accepted codes each.

    The first accepts every code. Then comes each level, or else the missing values and each range of bands.
    """
    return _conditions(binning.size, binning.is_categorical)


@cache
def _conditions(size: int, is_categorical: bool) -> Flags:
    codes = np.arange(size)
    if is_categorical:
        return np.vstack([codes >= 0, np.eye(size, dtype=bool)])
    first, last = (ends[:, None] + 1 for ends in np.triu_indices(size - 1))
    return np.vstack([codes >= 0, codes == MISSING, (first <= codes) & (codes <= last)])


@dataclass(frozen=True)
class SignOffGroups:
    """All groups that a sign-off covers: those of one column, and those of two of the paired columns.

    The columns are the described ones, and last the price.
    """

    names: tuple[str, ...]
    binnings: tuple[Binning, ...]
    paired: tuple[int, ...]  # in rising order, so the price is last
    largest_pooled: float  # the share of expected claims in the largest level that does not stand alone

    @property
    def paired_features(self) -> tuple[int, ...]:
        """The paired columns, without the price."""
        return tuple(column for column in self.paired if column < len(self.names) - 1)

    @classmethod
    def fit(cls, rows: Batch, price: Floats, model: str, profile: Profile, settings: Settings) -> "SignOffGroups":
        """Bands each column. If there are many, only those along which the price varies most are paired."""
        expected = rows.exposure * price
        centred_log_price = np.log(price) - np.average(np.log(price), weights=rows.exposure)
        large_share = min(_LARGE_LEVEL, _LARGE_LEVEL_OF_SIGN_OFF_SHARE * settings.sign_off_share)
        binnings, price_variation, largest_pooled = [], [], 0.0
        for column, kind in enumerate(profile.kinds):
            values, expected_by_value = rows.by_value(column, expected)
            binning = fit_bands(values, kind, expected_by_value, large_share)
            binnings.append(binning)
            if binning.pooled_levels:
                largest_pooled = max(largest_pooled, _level_shares(values, expected_by_value)[len(binning.levels)])
            codes = rows.per_value(column, binning.codes)
            log_price_sums = sum_by(codes, rows.exposure * centred_log_price)
            price_variation.append(divide(log_price_sums**2, sum_by(codes, rows.exposure)).sum())

        ranked = sorted(range(len(binnings)), key=lambda column: -round(price_variation[column], 6))
        price_column = len(binnings)
        return cls(
            names=(*settings.described, model),
            binnings=(*binnings, fit_bands(pa.chunked_array([price]), "number", expected)),
            paired=(*sorted(ranked[:_MOST_PAIRED_COLUMNS]), price_column),
            largest_pooled=largest_pooled,
        )

    @property
    def tables(self) -> list[tuple[int, ...]]:
        """The columns of each table whose cells are summed: each pair, and each column that is in no pair."""
        pairs: list[tuple[int, ...]] = list(combinations(self.paired, 2))
        in_a_pair = self.paired if pairs else ()
        return pairs + [(column,) for column in range(len(self.names)) if column not in in_a_pair]

    def codes(self, rows: Batch, price: Floats) -> list[Integers]:
        """The rows' codes in each column, the price last."""
        *features, prices = self.binnings
        codes = [rows.per_value(index, binning.codes) for index, binning in enumerate(features)]
        return [column.astype(np.int32) for column in (*codes, prices.number_codes(price))]

    def group_sums(self, table: tuple[int, ...], cells: Floats) -> Floats:
        """Adds up a table's cells to its groups.

        `cells` has a row for each cell and a column for each term. The result has a row for each term and a
        column for each group.
        """
        conditions = [group_conditions(self.binnings[column]).astype(float) for column in table]
        term_count, first_size = cells.shape[1], self.binnings[table[0]].size
        sums = conditions[0] @ cells.T.reshape(term_count, first_size, -1)
        if len(table) == 2:
            sums = sums @ conditions[1].T
        return sums.reshape(term_count, -1)

    def rule(self, table: Sequence[int], group: int) -> str:
        """One group of a table, in words. Groups are numbered as the columns of `group_sums`."""
        conditions = [group_conditions(self.binnings[column]) for column in table]
        chosen = np.unravel_index(group, [len(of_column) for of_column in conditions])
        parts = []
        for column, of_column, number in zip(table, conditions, chosen, strict=True):
            if number > 0:  # the first condition accepts everything
                parts.append(describe_condition(self.names[column], self.binnings[column], of_column[number]))
        return " and ".join(parts) or "all policies"
