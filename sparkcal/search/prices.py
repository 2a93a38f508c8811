"""The first scan: sums by prediction, for the lookups, the curves and the isotonic fit."""

from dataclasses import dataclass, field

import numpy as np

from sparkcal.arrays import Floats
from sparkcal.benchmark.model import Rater, feature_codes, rates_where
from sparkcal.engine.batch import BENCHMARK, Batch
from sparkcal.engine.keyed import Keyed
from sparkcal.families import Family
from sparkcal.search.isotonic import Steps
from sparkcal.search.lookup import Lookup, on_grid
from sparkcal.search.off_levels import by_feature, expected_by_level
from sparkcal.settings import LEARNING, TEST, Settings

_LEARNING_FIT = -1  # a further table, keyed by model
_BENCHMARK = -1.0
_KNOTS = 1_000  # plus the model: the exact sums for its lookup, where its other sums are on a grid
_LEVELS = 2_000  # plus the model: what each level of a postcode or the like expects


def _none() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class PriceSums:
    """One entry for each prediction, in rising order. `gross` is the response without its recoveries."""

    prediction: Floats
    # The learning and boosting rows
    training_exposure: Floats = field(default_factory=_none)
    training_benchmark: Floats = field(default_factory=_none)
    # The policies that lie wholly in the learning set
    learning_exposure: Floats = field(default_factory=_none)
    learning_benchmark: Floats = field(default_factory=_none)
    learning_response: Floats = field(default_factory=_none)
    learning_gross: Floats = field(default_factory=_none)
    # The judged rows
    rows: Floats = field(default_factory=_none)
    exposure: Floats = field(default_factory=_none)
    expected: Floats = field(default_factory=_none)
    squares: Floats = field(default_factory=_none)
    response: Floats = field(default_factory=_none)
    gross: Floats = field(default_factory=_none)

    @classmethod
    def of(cls, table: Keyed) -> "PriceSums":
        same = {name.replace("response", "gross"): table[name] for name in table.columns if "response" in name}
        return cls(table.keys, **same | table.columns)

    def where_positive(self, values: Floats) -> "PriceSums":
        kept = np.flatnonzero(values > 0)
        return PriceSums(**{name: column[kept] for name, column in vars(self).items() if len(column)})

    def isotonic_steps(self, family: Family) -> Steps | None:
        """None unless the learning rows hold a claim and, for a yes/no response, a row without one."""
        total = self.learning_response.sum()
        if total <= 0 or (family.is_probability and total >= self.learning_exposure.sum()):
            return None
        own = self.where_positive(self.learning_exposure)
        net = own.learning_gross * (total / own.learning_gross.sum())
        return Steps.fit(own.prediction, net, own.learning_exposure, family)


def claim_sums(response: Floats, family: Family, prefix: str = "") -> dict[str, Floats]:
    gross = {f"{prefix}gross": family.without_recoveries(response)} if family.is_amount else {}
    return {f"{prefix}response": response, **gross}


@dataclass(frozen=True)
class LearningFit:
    rows: int
    benchmark_deviance: float
    model_deviances: list[float]

    @classmethod
    def of(cls, tables: dict[int, Keyed], count: int) -> "LearningFit":
        table = tables[_LEARNING_FIT]
        benchmark, *models = table["deviance"].tolist() or [0.0] * (count + 1)
        return cls(round(table["rows"].max(initial=0)), benchmark, models)


@dataclass(frozen=True)
class PriceScan:
    settings: Settings
    grid_bits: tuple[int | None, ...]
    benchmark: Rater | None
    learning_benchmark: Rater | None  # fitted on the learning set alone
    shared_knots: int  # that the models on a grid may have together

    @property
    def caps(self) -> dict[int, int]:
        """One knot more than is kept, which shows whether there were more."""
        on_a_grid = [model for model, bits in enumerate(self.grid_bits) if bits is not None]
        return {
            _KNOTS + m: min(self.settings.max_knots, self.shared_knots // len(on_a_grid)) + 1 for m in on_a_grid
        }

    def lookup(self, tables: dict[int, Keyed], model: int) -> Lookup | None:
        """The benchmark, averaged by prediction. Past the cap, the commonest predictions stay exact."""
        sums, knots = tables[model], tables.pop(_KNOTS + model, None)
        by_price = Lookup.of(sums.keys, sums["training_benchmark"], sums["training_exposure"])
        if knots is None or by_price is None:
            return by_price
        if is_cut := len(knots.keys) == self.caps[_KNOTS + model]:
            knots = knots.take(np.sort(knots.heaviest_rows(len(knots.keys) - 1)))
        return Lookup(knots.keys, knots["benchmark"] / knots["exposure"], by_price if is_cut else None)

    @staticmethod
    def levels(tables: dict[int, Keyed], model: int) -> dict[int, Floats]:
        return by_feature(tables[_LEVELS + model]) if _LEVELS + model in tables else {}

    @property
    def sets(self) -> range:
        return range(TEST if self.settings.scope == "paper" else TEST + 1)

    def __call__(self, rows: Batch) -> dict[int, Keyed]:
        coder, family = self.benchmark or self.learning_benchmark, self.settings.response_family
        codes = feature_codes(coder.binnings if coder else (), rows)
        trains, learns, is_full = rows.set < TEST, rows.latest == LEARNING, self.settings.scope != "paper"
        benchmark = rates_where(trains, self.benchmark, codes, rows.optional(BENCHMARK))
        shared = {"training_exposure": rows.exposure * trains, "training_benchmark": rows.exposure * benchmark}
        if is_full:
            shared["learning_exposure"] = rows.exposure * learns
            if None in self.grid_bits:
                shared["learning_benchmark"] = rows.exposure * rates_where(learns, self.learning_benchmark, codes)
            shared |= claim_sums(rows.response * learns, family, "learning_")
        tables = {_LEARNING_FIT: self._learning_deviances(rows, benchmark)}
        names_levels = self.settings.scope == "full" and coder and any(b.by_credibility for b in coder.binnings)
        for model, bits in enumerate(self.grid_bits):
            judged = self._judged_columns(rows, model) if is_full else {}
            tables[model] = Keyed(on_grid(rows.prediction(model), bits), shared | judged)
            if coder and names_levels:
                rate = rows.prediction(model)
                expected = rows.exposure * rate * family.efficiency(rate) * (rows.latest < TEST)
                tables[_LEVELS + model] = expected_by_level(coder.binnings, codes, expected)
            if bits is not None:
                exposure = rows.exposure[trains]
                sums = {
                    "rows": np.ones(len(exposure)),
                    "exposure": exposure,
                    "benchmark": exposure * benchmark[trains],
                }
                tables[_KNOTS + model] = Keyed(rows.prediction(model)[trains], sums)
        return tables

    def _judged_columns(self, rows: Batch, model: int) -> dict[str, Floats]:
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

    def _learning_deviances(self, rows: Batch, benchmark: Floats) -> Keyed:
        learning = np.flatnonzero(rows.set == LEARNING)
        exposure = rows.exposure[learning]
        observed, family = rows.response[learning] / exposure, self.settings.response_family
        rates = {_BENCHMARK: benchmark} | {float(m): rows.prediction(m) for m in range(len(self.grid_bits))}
        deviances = np.array([exposure @ family.deviance(observed, rate[learning]) for rate in rates.values()])
        counts = np.full(len(rates), float(len(learning)))
        return Keyed(np.array(list(rates)), {"rows": counts, "deviance": deviances})
