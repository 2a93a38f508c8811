"""Every setting of a review, with its default and its limits."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from sparkcal.errors import InputError, unknown_name
from sparkcal.families import Family
from sparkcal.names import loose
from sparkcal.options import Day, Edges, Key, Names, Options, Pairs, names_of, option

SETS = ("learning", "boosting", "test")
LEARNING, BOOSTING, TEST = range(3)
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
ENGINES = ("auto", "synapseml", "lightgbm")
MAX_MODELS = 32
MAX_FEATURES = 500
MAX_KEY_COLUMNS = 12
MAX_PERIODS = 120
MAX_PERILS = 16
MAX_EDGES = 100
CAP_RANGE = (1e-9, 1e18)
TWIN_SUFFIX = " (recalibrated)"
CLAIM_COUNT, CLAIM_AMOUNT = "claim_count", "claim_amount"  # the columns that a claims table adds
EARNED_EXPOSURE, EARNED_PERIOD = "earned_exposure", "earned_period"  # and those that earning does


@dataclass(frozen=True)
class CoverSettings(Options):
    cover_start: str | None = option(str, None, "column with a row's first day of cover, or its year or period")
    cover_end: str | None = option(str, None, "column with its last day; empty if it runs on")
    earn_from: str | None = option(Day, None, "first day whose exposure and claims count")
    earn_to: str | None = option(Day, None, "last such day")
    valuation_date: str | None = option(Day, None, "day of the extract; nothing later is earned or known")
    time_unit: str | None = option(
        str, None, "length of a period, for dates", choices=("month", "quarter", "year")
    )
    date_order: str | None = option(str, None, "how to read 01/02/2026", choices=("dmy", "mdy"))

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("cover_end", "earn_from", "earn_to"):
            if getattr(self, name) and not self.cover_start:
                raise InputError(f"{name} needs cover_start.")


@dataclass(frozen=True)
class EarnSettings(CoverSettings):
    """Those of `earn_exposure`."""

    policy_id: Names = option(Key, None, "the key of rows that hand over to each other")
    exposure: str | None = option(str, None, "column with a row's own exposure, to spread over its days")
    drop_invalid: bool = option(bool, False, "leave out and count rows with bad dates")


@dataclass(frozen=True)
class ClaimSettings(CoverSettings):
    claims_on: Names = option(
        Pairs, None, "key columns of both tables, or policy=pol_no; by default the policy id"
    )
    claim_amount: Names = option(
        Key, None, "claims columns that add up to the amount; without, claims are counted"
    )
    claim_id: str | None = option(str, None, "claims column by which transactions are summed")
    claim_date: str | None = option(str, None, "claims column with the date of loss")
    claim_valuation: str | None = option(str, None, "claims column with a snapshot's date; the latest counts")
    report_date: str | None = option(str, None, "claims column with the date of report, to allow for late claims")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.claim_date and not self.cover_start:
            raise InputError(
                "To place claims by date, also name cover_start and cover_end, or periods as cover_start."
            )
        if self.report_date and not self.claim_date:
            raise InputError("report_date needs the date of loss, claim_date, and cover_start.")
        if self.claim_valuation and not self.claim_id:
            raise InputError("claim_valuation needs claim_id, which tells whose snapshots the rows are.")
        if len(set(self.amount_columns)) < len(self.amount_columns):
            raise InputError("The setting 'claim_amount' names a column twice.")

    @property
    def amount_columns(self) -> tuple[str, ...]:
        return names_of(self.claim_amount)

    @property
    def claim_dates(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.claim_date, self.claim_valuation, self.report_date)))


@dataclass(frozen=True)
class AttachSettings(ClaimSettings):
    """With those settings of a review that `attach_claims` shares."""

    policy_id: Names = option(Key, None, "the key, unless claims_on names another")
    exposure: str | None = option(str, None, "marks cancellation rows, which take no claim")
    large_claim_cap: float | None = option(float, None, "cap on each claim", within=CAP_RANGE)
    drop_invalid: bool = option(bool, False, "leave out and count bad rows of the claims table")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.keys:
            raise InputError("Name the columns that both tables share, with claims_on or policy_id.")
        if self.large_claim_cap and not self.claim_amount:
            raise InputError("large_claim_cap applies to amounts: name theirs with claim_amount.")

    @property
    def keys(self) -> tuple[str, ...]:
        return names_of(self.claims_on or self.policy_id)

    @property
    def claim_keys(self) -> tuple[str, ...]:
        """As the claims table names them."""
        return tuple(self.claims_on.values()) if isinstance(self.claims_on, Mapping) else self.keys

    @property
    def claim_columns(self) -> set[str]:
        return {*self.claim_keys, *self.amount_columns, *self.claim_dates, *names_of(self.claim_id)}

    @property
    def added(self) -> tuple[str, ...]:
        return (CLAIM_COUNT, CLAIM_AMOUNT) if self.claim_amount else (CLAIM_COUNT,)


@dataclass(frozen=True)
class SplitSettings(Options):
    policy_id: Names = option(Key, None, "column, or columns, that keep a policy's rows together")
    stratify: tuple[str, ...] = option(list, (), "columns whose every combination gets its share of each set")
    fractions: tuple[float, ...] = option(tuple, (0.6, 0.2, 0.2), "shares of learning, boosting and test")
    seen: str | None = option(str, None, "column that flags the rows the model was fitted on")
    seed: int = option(int, 0, "seed of the split and of all sampling", within=(0, 2**31 - 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.fractions) != 3 or min(self.fractions) < 0 or abs(sum(self.fractions) - 1) > 1e-9:
            raise InputError(
                "The fractions must be three shares (learning, boosting, test) that add up to 1, "
                f"not {list(self.fractions)}."
            )
        if self.seen and self.fractions[BOOSTING] + self.fractions[TEST] == 0:
            raise InputError("The fractions leave nothing for the rows that the model has not seen.")

    @property
    def policy_columns(self) -> tuple[str, ...]:
        return names_of(self.policy_id)


@dataclass(frozen=True)
class Settings(ClaimSettings, SplitSettings):
    # Columns
    response: str = option(str, "", "column with each row's total: a claim count, an amount, or 0/1")
    exposure: str | None = option(
        str, None, "column with years at risk; the claim count for severity; trials for yes/no"
    )
    predictions: tuple[str, ...] = option(list, (), "columns with the models' rates per unit of exposure")
    features: tuple[str, ...] = option(list, (), "columns that the benchmark and the segments may use")
    categorical: tuple[str, ...] = option(list, (), "columns that are codes although they look like numbers")
    by: tuple[str, ...] = option(list, (), "further columns to give actual/expected by")
    split: str | None = option(str, None, "column that says learning, boosting or test")
    split_labels: Mapping[str, str] | None = option(dict, None, "other labels, such as train=learning")
    benchmark: str | None = option(str, None, "column with a challenger's rates, in place of training one")
    true_rate: str | None = option(str, None, "column with the true rate of simulated data")
    weight: str | None = option(str, None, "column with the number of policies that a sampled row stands for")

    # What the columns mean
    family: str = option(str, "poisson", "kind of response", choices=("poisson", "gamma", "tweedie", "bernoulli"))
    tweedie_power: float = option(float, 1.5, "variance power of the tweedie family", within=(1.01, 1.99))
    exposure_unit: str = option(
        str, "years", "unit of the exposure, when rates are yearly", choices=tuple(UNITS_PER_YEAR)
    )
    prediction_unit: str = option(
        str, "rate", "total: predictions and benchmark already include exposure", choices=("rate", "total")
    )
    response_unit: str = option(
        str, "total", "rate: the response is already divided by the exposure", choices=("total", "rate")
    )
    missing_response: str = option(
        str, "refuse", "zero: a missing response means no claim, as after a join", choices=("refuse", "zero")
    )
    large_claim_cap: float | None = option(
        float, None, "cap on each claim of a claims table, or else on a row's amount", within=CAP_RANGE
    )
    drop_invalid: bool = option(bool, False, "leave out and count bad rows, in place of refusing them")

    # The review
    scope: str = option(
        str,
        "full",
        "paper: the two sign tests; tests: all but segments and tables by feature",
        choices=("full", "tests", "paper"),
    )
    alpha: float = option(float, 0.05, "significance level", within=(1e-9, 0.5))
    tolerance: float | None = option(float, None, "acceptable mispriced share, such as 0.03", within=(0, 1))
    acceptable_error: float | None = option(
        float, None, "sign a model off if no group is off by more than this, such as 0.1", within=(0.0001, 100)
    )
    sign_off_share: float = option(
        float, 0.05, "the least share of expected claims in such a group", within=(0.0001, 1)
    )
    rebase: bool = option(bool, False, "judge relativities alone, with the overall level set right")
    rebase_by: tuple[str, ...] = option(list, (), "columns in whose every group the level is free; implies rebase")
    shocks_by: tuple[str, ...] | None = option(
        list, None, "columns, such as region, whose groups share a period's weather; empty if none do"
    )
    repair_features: tuple[str, ...] | None = option(
        list, None, "columns that a repair may use; by default all features"
    )
    repair_form: str = option(str, "rules", "a few rules, or rating tables", choices=("rules", "tables"))
    rising: tuple[str, ...] = option(list, (), "features in which the tables' correction may only rise")
    falling: tuple[str, ...] = option(list, (), "and those in which it may only fall")
    max_price_change: float | None = option(
        float, None, "the most that a repair may move a price, such as 0.25", within=(0.001, 100)
    )
    bands: Mapping[str, tuple[float | str, ...]] | None = option(
        Edges, None, "a feature's own bands, such as age=21,25,30; each edge starts one"
    )
    recalibrate: bool = option(bool, False, "also review each model's isotonic twin")
    bins: int = option(int, 20, "price bins of equal exposure, for plots and bands", within=(1, 200))
    max_knots: int = option(
        int,
        10_000_000,
        "distinct predictions that a lookup keeps exact; rarer ones pool",
        within=(4_096, 10_000_000),
    )
    max_sample_rows: int | None = option(
        int, None, "the driver's sample, for directions; by default a million", within=(1_000, 10**9)
    )
    max_segment_rows: int = option(int, 500_000, "rows of it searched for segments", within=(1_000, 10**9))
    denuit_points: int = option(int, 2_000, "prices at which Denuit's curve is taken", within=(2, 50_000))
    period: str | None = option(str, None, "label of this review, such as 2026-Q4; by default its last period")

    # The benchmark
    engine: str = option(str, "auto", "what trains the benchmark", choices=ENGINES)
    max_depth: int = option(int, 3, "depth of a tree", within=(1, 12))
    learning_rate: float = option(float, 0.1, "step of each round", within=(1e-4, 1))
    min_leaf_rows: int | None = option(
        int, None, "fewest portfolio rows in a leaf; by default 1 in 80, up to 5,000", within=(1, 10**12)
    )
    max_rounds: int = option(int, 500, "most rounds to try", within=(1, 5_000))
    rounds: int | None = option(int, None, "a fixed number of rounds, with no validation", within=(0, 5_000))
    validation_share: float = option(float, 0.2, "share that chooses the rounds", within=(0.01, 0.5))
    max_validation_rows: int = option(
        int, 150_000, "cap on that share, which SynapseML broadcasts", within=(100, 10**9)
    )
    patience: int = option(int, 30, "rounds without progress before stopping", within=(1, 5_000))
    max_training_rows: int | None = option(
        int, None, "thin the training rows to this many; by default a million", within=(1_000, 10**12)
    )
    max_feature_bins: int = option(int, 250, "bins per numeric feature", within=(2, 250))
    max_levels: int = option(
        int, 250, "a categorical with more levels goes by credibility, not by trees", within=(2, 10_000)
    )
    training_timeout: float = option(float, 3_600.0, "seconds allowed for one SynapseML fit", within=(1, 1e6))

    # Monitoring
    time: str | None = option(str, None, "column with each row's period, or its date; turns monitoring on")
    development: tuple[float, ...] = option(tuple, (), "share of claims reported so far, the latest period first")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.response:
            raise InputError("Name the response column (response, or --response).")
        object.__setattr__(self, "rebase", self.rebase or bool(self.rebase_by))
        self._check_lists()
        self._check_split()
        self._check_time()
        self._check_repair()
        if self.has_trials and (self.exposure_unit != "years" or self.prediction_unit != "rate"):
            raise InputError("A yes/no response takes probabilities, and as exposure the number of trials.")
        if self.acceptable_error and self.scope == "paper":
            raise InputError("acceptable_error needs the sign-off limits, which scope paper leaves out.")
        only_counts_claims = self.claim_amount and loose(self.response) == CLAIM_COUNT
        if self.large_claim_cap and not (self.response_family.is_amount or only_counts_claims):
            raise InputError("large_claim_cap applies to amounts: use it with family gamma or tweedie.")
        if self.weight and loose(self.weight) == loose(self.exposure or ""):
            raise InputError(
                "The exposure cannot also be the weight, which is for a sampled book. Leave weight out."
            )
        if self.exposure_unit != "years" and not self.exposure:
            raise InputError("exposure_unit needs an exposure column.")
        if self.shocks_by and self.scope == "paper":
            raise InputError("The paper's tests know no shocks. Leave out shocks_by, or scope paper.")
        if self.time in (self.shocks_by or ()):
            raise InputError("shocks_by names the groups alone: each period has its own shocks already.")
        if self.tolerance is not None and self.scope == "paper":
            raise InputError("A tolerance needs the mispriced share, which scope paper leaves out.")
        if self.time and self.scope == "paper":
            raise InputError("Monitoring judges every unseen row, which scope paper does not. Leave one out.")
        if self.period is not None and not 0 < len(self.period.strip()) <= 60:
            raise InputError("The period must be a label of 1 to 60 characters.")

    def _check_time(self) -> None:
        if self.time_unit and not (self.time or self.cover_start):
            raise InputError("time_unit needs a date column, named as time or cover_start.")
        if self.earns and not self.exposure and self.family in ("poisson", "tweedie"):
            object.__setattr__(self, "exposure", EARNED_EXPOSURE)
        if not all(0 < share <= 2 for share in self.development):
            raise InputError(f"development takes shares such as 0.6,0.85,1, not {list(self.development)}.")
        if self.development and not (self.time or self.cut_unit):
            raise InputError("development needs periods: name time, or give cover dates and time_unit.")
        if self.development and self.family in ("gamma", "bernoulli"):
            raise InputError("development is for claims per year: family poisson or tweedie.")

    def _check_repair(self) -> None:
        for name in self.rising + self.falling:
            if self.repair_form != "tables":
                raise InputError("rising and falling are for rating tables: set repair_form to tables.")
            if name not in self.repairable:
                raise unknown_name("feature that a repair may use", name, self.repairable)
            if name in self.rising and name in self.falling:
                raise InputError(f"{name!r} cannot be both rising and falling.")
        for name, edges in (self.bands or {}).items():
            if name not in self.described:
                raise unknown_name("feature (named in bands)", name, self.described)
            if len(edges) > MAX_EDGES:
                raise InputError(f"The bands of {name!r} may have at most {MAX_EDGES} edges, not {len(edges)}.")

    @property
    def has_trials(self) -> bool:
        return self.family == "bernoulli" and bool(self.exposure)

    @property
    def repairable(self) -> tuple[str, ...]:
        return self.features if self.repair_features is None else self.repair_features

    def names_column(self, column: str) -> bool:
        return column in map(loose, self.columns)

    @property
    def cut_unit(self) -> str | None:
        """The periods that earning cuts the rows by, unless `time_unit` is meant for a column of dates."""
        return self.time_unit if not self.time or self.names_column(EARNED_PERIOD) else None

    @property
    def date_unit(self) -> str | None:
        """The periods that the dates in `time` fall into. None if it holds labels."""
        return None if loose(self.time or EARNED_PERIOD) == EARNED_PERIOD else self.time_unit

    @property
    def earns(self) -> bool:
        asked = self.earn_from or self.earn_to or self.valuation_date or self.report_date or self.cut_unit
        return bool(self.cover_start and (asked or any(map(self.names_column, (EARNED_EXPOSURE, EARNED_PERIOD)))))

    def _check_lists(self) -> None:
        for kind, names, limit in (
            ("predictions", self.predictions, MAX_MODELS),
            ("features", self.features, MAX_FEATURES),
            ("by", self.by, MAX_FEATURES),
            ("repair_features", self.repair_features or (), MAX_FEATURES),
            ("policy_id", self.policy_columns, MAX_KEY_COLUMNS),
            ("shocks_by", self.shocks_by or (), 2),
        ):
            if len(names) > limit:
                raise InputError(f"The setting {kind!r} takes at most {limit} columns, not {len(names)}.")
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"The setting {kind!r} names {repeated[0]!r} twice.")
        for kind, names in (
            ("features", self.features),
            ("predictions", self.predictions),
            ("repair_features", self.repair_features or ()),
            ("rebase_by", self.rebase_by),
            ("shocks_by", self.shocks_by or ()),
            ("time", names_of(self.time)),
        ):
            if self.response in names:
                raise InputError(f"The response {self.response!r} cannot be among the {kind}.")
        if self.benchmark == self.response:
            raise InputError(f"The response {self.response!r} cannot be the benchmark.")
        for name in self.categorical:
            if name not in self.described:
                raise unknown_name("feature (named as categorical)", name, self.described)
        if len(set(self.models)) < len(self.models):
            raise InputError(f"Rename the prediction that ends in {TWIN_SUFFIX!r}: a twin takes that name.")

    def _check_split(self) -> None:
        if self.split and self.seen:
            raise InputError("Give either a split column or a seen flag, not both.")
        if self.split and self.stratify:
            raise InputError("stratify has no effect on a split column that you bring; leave one out.")
        if self.split_labels and not self.split:
            raise InputError("split_labels needs a split column.")
        for target in (self.split_labels or {}).values():
            if target.lower() not in SETS:
                raise unknown_name("set", target, SETS)

    @property
    def response_family(self) -> Family:
        return Family.named(self.family, self.tweedie_power)

    @property
    def described(self) -> tuple[str, ...]:
        """The columns that get a table of actual/expected."""
        cells = self.shocks_by + self.rebase_by if self.shocks_by else ()
        return tuple(dict.fromkeys((*self.features, *self.by, *(self.repair_features or ()), *cells)))

    @property
    def frees_levels(self) -> bool:
        """The measures see prices whose level was set right, overall or in each cell."""
        return self.rebase or bool(self.shocks_by)

    @property
    def time_slot(self) -> int:
        """In the working rows, the period's label follows the described columns."""
        return len(self.described)

    @property
    def columns(self) -> set[str]:
        """Every column that the review reads."""
        keys = (*self.policy_columns, *names_of(self.claims_on), self.cover_start, self.cover_end)
        names = (
            *self.number_columns,
            *keys,
            self.split,
            self.seen,
            self.time,
            *self.described,
            *self.stratify,
            *self.rebase_by,
        )
        return {name for name in names if name}

    def added(self, *, has_claims: bool) -> tuple[str, ...]:
        """The columns that the policies need not have."""
        earned = (EARNED_EXPOSURE, EARNED_PERIOD) if self.cover_start else ()
        return (*earned, *self.for_attaching().added) if has_claims else earned

    def for_attaching(self) -> AttachSettings:
        is_added = loose(self.exposure or "") in (CLAIM_COUNT, EARNED_EXPOSURE)
        attaching = AttachSettings.pick(asdict(self) | ({"exposure": None} if is_added else {}))
        if self.cut_unit and not self.claim_date:
            raise InputError("To place claims in a period, name their date of loss as claim_date.")
        if loose(self.response) not in attaching.added:
            raise InputError(
                f"With a claims table, the response is {CLAIM_COUNT!r} or, given the setting claim_amount, "
                f"{CLAIM_AMOUNT!r}; not {self.response!r}."
            )
        if self.response_unit != "total":
            raise InputError("A claims table gives totals. Leave response_unit out.")
        return attaching

    @property
    def rate_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, (*self.predictions, self.benchmark, self.true_rate))))

    @property
    def number_columns(self) -> tuple[str, ...]:
        """The columns that must hold numbers."""
        return tuple(filter(None, (self.response, self.exposure, self.weight, *self.rate_columns)))

    @property
    def models(self) -> tuple[str, ...]:
        """The predictions, then their twins."""
        return self.predictions + tuple(name + TWIN_SUFFIX for name in self.predictions if self.recalibrate)

    def first_judged_set(self, model: int = 0) -> int:
        """A model is judged on this set and the later ones: the rows that it has not seen."""
        if self.scope == "paper":
            return TEST
        is_twin = 0 < len(self.predictions) <= model
        return BOOSTING if self.split or self.seen or is_twin else LEARNING
