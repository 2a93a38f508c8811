"""The first scan: sums by prediction, for the lookups, the curves and the isotonic fit."""

from dataclasses import dataclass, field

import numpy as np

from sparkcal.benchmark.model import Rater, feature_codes, rates_where
from sparkcal.core.arrays import Floats, Integers
from sparkcal.core.families import Family
from sparkcal.core.settings import LEARNING, TEST, Settings
from sparkcal.findings.measuring.isotonic import Steps
from sparkcal.findings.measuring.lookup import Lookup, on_grid
from sparkcal.findings.segments.mispriced_levels import expected_by_level, split_by_feature
from sparkcal.spark.batch import BENCHMARK, CURRENT_PREMIUM, Batch
from sparkcal.spark.keyed import KeyedSums

# The scan's tables are numbered. A model's sums by prediction have the model's number, and the others these:
_LEARNING_FIT = -1  # the deviances, keyed by model
_PREMIUMS = -2  # the premiums, keyed by level group
_KNOTS = 1_000  # plus the model: the exact sums for its lookup, where its other sums are on a grid
_LEVELS = 2_000  # plus the model: what each level of a postcode or the like expects

_BENCHMARK_KEY = -1.0  # in the table of deviances, where it sorts before the models


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class PriceSums:
    """One model's sums for each prediction, in rising order. `gross` is the response without its recoveries."""

    prediction: Floats
    # The learning and boosting rows
    training_exposure: Floats = field(default_factory=_empty)
    training_benchmark: Floats = field(default_factory=_empty)
    # The policies that lie wholly in the learning set
    learning_exposure: Floats = field(default_factory=_empty)
    learning_benchmark: Floats = field(default_factory=_empty)
    learning_response: Floats = field(default_factory=_empty)
    learning_gross: Floats = field(default_factory=_empty)
    # The judged rows
    rows: Floats = field(default_factory=_empty)
    exposure: Floats = field(default_factory=_empty)
    expected: Floats = field(default_factory=_empty)
    squares: Floats = field(default_factory=_empty)
    response: Floats = field(default_factory=_empty)
    gross: Floats = field(default_factory=_empty)

    @classmethod
    def of(cls, table: KeyedSums) -> "PriceSums":
        """Reads a table of the scan. Only amounts have gross sums there; for counts they equal the response."""
        gross = {name.replace("response", "gross"): table[name] for name in table.columns if "response" in name}
        return cls(table.keys, **(gross | table.columns))

    def where_positive(self, values: Floats) -> "PriceSums":
        """Only the predictions at which the `values` are above zero."""
        kept = np.flatnonzero(values > 0)
        return PriceSums(**{name: column[kept] for name, column in vars(self).items() if len(column)})

    def isotonic_steps(self, family: Family) -> Steps | None:
        """The isotonic recalibration, fitted on the learning rows.

        It is None unless they hold a claim and, for a yes/no response, a row without one.
        """
        total = self.learning_response.sum()
        if total <= 0 or (family.is_probability and total >= self.learning_exposure.sum()):
            return None
        learning = self.where_positive(self.learning_exposure)
        net = learning.learning_gross * (total / learning.learning_gross.sum())
        return Steps.fit(learning.prediction, net, learning.learning_exposure, family)


def claim_sums(response: Floats, family: Family, prefix: str = "") -> dict[str, Floats]:
    """The columns to sum for the response. Amounts also get one without their recoveries."""
    columns = {f"{prefix}response": response}
    if family.is_amount:
        columns[f"{prefix}gross"] = family.without_recoveries(response)
    return columns


@dataclass(frozen=True)
class LearningFit:
    """The deviance of the benchmark and of each model on the learning rows."""

    rows: int
    benchmark_deviance: float
    model_deviances: list[float]

    @classmethod
    def of(cls, tables: dict[int, KeyedSums], model_count: int) -> "LearningFit":
        """Reads the scan's tables. Without learning rows, every deviance is zero."""
        table = tables[_LEARNING_FIT]
        benchmark, *models = table["deviance"].tolist() or [0.0] * (model_count + 1)
        return cls(round(table["rows"].max(initial=0)), benchmark, models)


@dataclass(frozen=True)
class Premiums:
    """Total premiums: earned exposure times price, over all rows."""

    of_models: list[Floats]  # by level group
    current: float | None  # with the setting current_premium

    @staticmethod
    def by_row(rows: Batch, models: int) -> KeyedSums:
        """One batch's premiums, to be summed by level group."""
        prices = {str(model): rows.prediction(model) for model in range(models)}
        if (current := rows.optional(CURRENT_PREMIUM)) is not None:
            prices[CURRENT_PREMIUM] = current
        return KeyedSums(
            rows.level_group.astype(float), {name: rows.earned * price for name, price in prices.items()}
        )

    @classmethod
    def of(cls, tables: dict[int, KeyedSums], models: int) -> "Premiums":
        sums = tables[_PREMIUMS]
        current = float(sums[CURRENT_PREMIUM].sum()) if CURRENT_PREMIUM in sums.columns else None
        return cls([sums[str(model)] for model in range(models)], current)


def _knot_sums(rows: Batch, prediction: Floats, benchmark: Floats) -> KeyedSums:
    """The training rows' exposure and benchmark, to be summed by exact prediction."""
    is_training = rows.set < TEST
    exposure = rows.exposure[is_training]
    sums = {"rows": np.ones(len(exposure)), "exposure": exposure, "benchmark": exposure * benchmark[is_training]}
    return KeyedSums(prediction[is_training], sums)


@dataclass(frozen=True)
class PriceScan:
    """Makes a batch's numbered tables, and reads them once they are summed. It travels to the executors."""

    settings: Settings
    grid_bits: tuple[int | None, ...]  # by model; None where its predictions are few enough to stay exact
    benchmark: Rater | None
    learning_benchmark: Rater | None  # fitted on the learning set alone
    shared_knots: int  # that the models on a grid may have together

    @property
    def caps(self) -> dict[int, int]:
        """The most keys that each table of knots may return. One extra shows whether there were more."""
        on_a_grid = [model for model, bits in enumerate(self.grid_bits) if bits is not None]
        return {
            _KNOTS + model: min(self.settings.max_knots, self.shared_knots // len(on_a_grid)) + 1
            for model in on_a_grid
        }

    def lookup(self, tables: dict[int, KeyedSums], model: int) -> Lookup | None:
        """The benchmark, averaged by prediction. Past the cap, only the commonest predictions stay exact.

        This removes the model's table of knots from `tables`.
        """
        sums, knots = tables[model], tables.pop(_KNOTS + model, None)
        by_price = Lookup.of(sums.keys, sums["training_benchmark"], sums["training_exposure"])
        if knots is None or by_price is None:
            return by_price
        is_cut = len(knots.keys) == self.caps[_KNOTS + model]
        if is_cut:
            knots = knots.take(np.sort(knots.heaviest_rows(len(knots.keys) - 1)))
        return Lookup(knots.keys, knots["benchmark"] / knots["exposure"], by_price if is_cut else None)

    @staticmethod
    def expected_of_levels(tables: dict[int, KeyedSums], model: int) -> dict[int, Floats]:
        """A model's expected claims by code, for each feature that has very many levels."""
        return split_by_feature(tables[_LEVELS + model]) if _LEVELS + model in tables else {}

    @property
    def sets(self) -> range:
        """The sets to scan. The paper's tests need no sums of the test set."""
        return range(TEST if self.settings.scope == "paper" else TEST + 1)

    def __call__(self, rows: Batch) -> dict[int, KeyedSums]:
        rater = self.benchmark or self.learning_benchmark
        binnings = rater.binnings if rater else ()
        codes = feature_codes(binnings, rows)
        benchmark = rates_where(rows.set < TEST, self.benchmark, codes, rows.optional(BENCHMARK))
        beyond_the_paper = self.settings.scope != "paper"
        names_levels = self.settings.scope == "full" and any(binning.by_credibility for binning in binnings)

        shared = {
            "training_exposure": rows.exposure * (rows.set < TEST),
            "training_benchmark": rows.exposure * benchmark,
        }
        tables = {_LEARNING_FIT: self._learning_deviances(rows, benchmark)}
        if beyond_the_paper:
            shared |= self._learning_columns(rows, codes)
            tables[_PREMIUMS] = Premiums.by_row(rows, len(self.grid_bits))
        for model, bits in enumerate(self.grid_bits):
            rate = rows.prediction(model)
            judged = self._judged_columns(rows, model) if beyond_the_paper else {}
            tables[model] = KeyedSums(on_grid(rate, bits), shared | judged)
            if names_levels:
                efficiency = self.settings.response_family.efficiency(rate)
                expected = rows.exposure * rate * efficiency * (rows.latest < TEST)
                tables[_LEVELS + model] = expected_by_level(binnings, codes, expected)
            if bits is not None:
                tables[_KNOTS + model] = _knot_sums(rows, rate, benchmark)
        return tables

    def _learning_columns(self, rows: Batch, codes: list[Integers]) -> dict[str, Floats]:
        """The columns to sum over the policies that lie wholly in the learning set. They are zero elsewhere."""
        is_learning = rows.latest == LEARNING
        columns = {"learning_exposure": rows.exposure * is_learning}
        if None in self.grid_bits:
            columns["learning_benchmark"] = rows.exposure * rates_where(
                is_learning, self.learning_benchmark, codes
            )
        return columns | claim_sums(rows.response * is_learning, self.settings.response_family, "learning_")

    def _judged_columns(self, rows: Batch, model: int) -> dict[str, Floats]:
        """The columns to sum over the rows that a model is judged on. They are zero elsewhere."""
        judged = (rows.set >= self.settings.first_judged_set(model)).astype(float)
        exposure, response = rows.exposure * judged, rows.response * judged
        expected = exposure * rows.prediction(model)
        columns = {
            "rows": judged,
            "exposure": exposure,
            "expected": expected,
            "squares": (response - expected) ** 2,
        }
        return columns | claim_sums(response, self.settings.response_family)

    def _learning_deviances(self, rows: Batch, benchmark: Floats) -> KeyedSums:
        """The deviance of the benchmark and of each model, on the batch's learning rows."""
        learning = np.flatnonzero(rows.set == LEARNING)
        exposure = rows.exposure[learning]
        observed, family = rows.response[learning] / exposure, self.settings.response_family
        rates = {_BENCHMARK_KEY: benchmark}
        rates |= {float(model): rows.prediction(model) for model in range(len(self.grid_bits))}
        deviances = np.array([exposure @ family.deviance(observed, rate[learning]) for rate in rates.values()])
        counts = np.full(len(rates), float(len(learning)))
        return KeyedSums(np.array(list(rates)), {"rows": counts, "deviance": deviances})
