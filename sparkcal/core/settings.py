"""Every setting of a review, with its default and its limits."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.families import Family
from sparkcal.core.names import normalise_name
from sparkcal.core.options import (
    Attributes,
    Captions,
    Day,
    Edges,
    Key,
    Names,
    Options,
    Pairs,
    Reasons,
    names_of,
    option,
    paired_names,
)

SETS = ("learning", "boosting", "test")
LEARNING, BOOSTING, TEST = range(3)  # positions in SETS
UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
ENGINES = ("auto", "synapseml", "lightgbm")
MAX_MODELS = 32
MAX_FEATURES = 500
MAX_KEY_COLUMNS = 12
MAX_PERIODS = 120
MAX_PERILS = 16
MAX_EDGES = 100
MAX_ATTRIBUTES = 8
MAX_PROTECTED_GROUPS = 50  # of one attribute
_MAX_SHOCK_COLUMNS = 2
MAX_PLAUSIBLE_FACTOR = 3  # no price is multiplied or divided by more without a question about units
CAP_RANGE = (1e-9, 1e18)  # the limits of large_claim_cap
TWIN_SUFFIX = " (recalibrated)"  # ends the name of a model's twin, which is its recalibrated copy
CLAIM_COUNT, CLAIM_AMOUNT = "claim_count", "claim_amount"  # the columns that a claims table adds
EARNED_EXPOSURE, EARNED_PERIOD = "earned_exposure", "earned_period"  # the columns that earning adds


@dataclass(frozen=True)
class CoverSettings(Options):
    """The settings for cover dates, and for the window in which exposure is earned."""

    cover_start: str | None = option(
        str, None, "column with each row's first day of cover, or with the year or period that the row covers"
    )
    cover_end: Names = option(
        Key,
        None,
        "column with each row's last day of cover, which is empty if the cover runs on; if you name several "
        "columns, the earliest date counts",
    )
    earn_from: str | None = option(Day, None, "the first day for which exposure and claims are counted")
    earn_to: str | None = option(Day, None, "the last day for which exposure and claims are counted")
    valuation_date: str | None = option(
        Day,
        None,
        "the date of the data extract; no exposure is earned after it, and nothing later is known about claims",
    )
    time_unit: str | None = option(
        str, None, "the length of the periods into which dates are grouped", choices=("month", "quarter", "year")
    )
    date_order: str | None = option(str, None, "how to read 01/02/2026", choices=("dmy", "mdy"))

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("cover_end", "earn_from", "earn_to"):
            if getattr(self, name) and not self.cover_start:
                raise InputError(f"{name} needs cover_start.")

    @property
    def end_columns(self) -> tuple[str, ...]:
        return names_of(self.cover_end)


@dataclass(frozen=True)
class EarnSettings(CoverSettings):
    """The settings of `earn_exposure`."""

    policy_id: Names = option(
        Key,
        None,
        "column, or columns, that identify a policy, so that a day on which one of its rows ends and the next "
        "starts is earned once",
    )
    exposure: str | None = option(
        str,
        None,
        "column with each row's exposure as you have it, which is then spread over the row's days of cover",
    )
    drop_invalid: bool = option(
        bool, False, "leave out rows with bad dates and report their number, instead of refusing the table"
    )


@dataclass(frozen=True)
class ClaimSettings(CoverSettings):
    """The settings for a claims table, with those for the cover that its claims are placed in."""

    claims_on: Names = option(
        Pairs,
        None,
        "columns that link the claims table to the policies; write policy=pol_no if the two tables name a column "
        "differently; by default the policy id is used",
    )
    claim_amount: Names = option(
        Key,
        None,
        "column of the claims table with the amount, or several columns that add up to it; without it, claims "
        "are only counted",
    )
    claim_id: Names = option(
        Key,
        None,
        "column, or columns, of the claims table that identify a claim, so that its transactions are summed",
    )
    claim_date: str | None = option(
        str, None, "column of the claims table with the date of loss, or with its month"
    )
    claim_valuation: str | None = option(
        str,
        None,
        "column of the claims table with the date of each snapshot of a claim; only a claim's latest snapshot "
        "counts",
    )
    report_date: str | None = option(
        str,
        None,
        "column of the claims table with the date of report, which is used to allow for late-reported claims",
    )
    development_by: str | None = option(
        str,
        None,
        "column of the policies, such as the line of business, whose groups each get their own pattern of "
        "reporting delays",
    )
    nil_claims: str = option(
        str,
        "drop",
        "what to do with claims that closed without payment; choose count if your models count them",
        choices=("drop", "count"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.claim_date and not self.cover_start:
            raise InputError(
                "To place claims by date, also name cover_start and cover_end, or periods as cover_start."
            )
        if self.report_date and not self.claim_date:
            raise InputError("report_date needs the date of loss, claim_date, and cover_start.")
        if self.development_by and not self.report_date:
            raise InputError("development_by needs report_date, from which each group's pattern is estimated.")
        if self.claim_valuation and not self.claim_id:
            raise InputError("claim_valuation needs claim_id, which tells whose snapshots the rows are.")
        if len(set(self.amount_columns)) < len(self.amount_columns):
            raise InputError("The setting 'claim_amount' names a column twice.")

    @property
    def amount_columns(self) -> tuple[str, ...]:
        return names_of(self.claim_amount)

    @property
    def id_columns(self) -> tuple[str, ...]:
        return names_of(self.claim_id)

    @property
    def counts_nil_claims(self) -> bool:
        return self.nil_claims == "count"

    @property
    def claim_dates(self) -> tuple[str, ...]:
        """The claims table's columns of dates."""
        return tuple(filter(None, (self.claim_date, self.claim_valuation, self.report_date)))


# The settings that mean nothing without a claims table.
CLAIMS_TABLE_SETTINGS = [
    name for name in ClaimSettings.names() if name not in (*CoverSettings.names(), "nil_claims")
]


@dataclass(frozen=True)
class AttachSettings(ClaimSettings):
    """The settings of `attach_claims`: those for a claims table, and the few that it shares with a review."""

    policy_id: Names = option(
        Key, None, "column, or columns, that link the claims table to the policies, unless claims_on names others"
    )
    exposure: str | None = option(
        str, None, "column with each row's exposure; a negative one marks a cancellation row, which takes no claim"
    )
    large_claim_cap: float | None = option(
        float, None, "the amount at which each claim is capped", within=CAP_RANGE
    )
    drop_invalid: bool = option(
        bool,
        False,
        "leave out bad rows of the claims table and report their number, instead of refusing the table",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.keys:
            raise InputError("Name the columns that both tables share, with claims_on or policy_id.")
        if self.large_claim_cap and not self.claim_amount:
            raise InputError("large_claim_cap applies to amounts: name theirs with claim_amount.")

    @property
    def claim_key(self) -> Names:
        """The key that links the claims to the policies."""
        return self.claims_on or self.policy_id

    @property
    def keys(self) -> tuple[str, ...]:
        """The key's columns, as the policies name them."""
        return names_of(self.claim_key)

    @property
    def claim_keys(self) -> tuple[str, ...]:
        """The key's columns, as the claims table names them."""
        return paired_names(self.claim_key)

    @property
    def claim_columns(self) -> set[str]:
        """Every column that is read from the claims table."""
        return {*self.claim_keys, *self.amount_columns, *self.claim_dates, *self.id_columns}

    @property
    def added(self) -> tuple[str, ...]:
        """The columns that attaching adds to the policies."""
        return (CLAIM_COUNT, CLAIM_AMOUNT) if self.claim_amount else (CLAIM_COUNT,)


@dataclass(frozen=True)
class SplitSettings(Options):
    """The settings that split the rows into the learning, boosting and test sets."""

    policy_id: Names = option(
        Key, None, "column, or columns, that identify a policy, so that its rows are kept together"
    )
    stratify: tuple[str, ...] = option(
        list,
        (),
        "columns to stratify the split by, so that each combination of their values gets its share of each set",
    )
    fractions: tuple[float, ...] = option(
        tuple, (0.6, 0.2, 0.2), "the shares of the learning, boosting and test sets"
    )
    seen: str | None = option(str, None, "column that flags the rows that the model was fitted on")
    seed: int = option(int, 0, "the random seed of the split and of all sampling", within=(0, 2**31 - 1))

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
class Judgement(Options):
    """The user's judgement: the settings that change the decision, and none of the evidence.

    A saved review can therefore be decided again with others.
    """

    accept: Mapping[str, str] | None = option(
        Reasons, None, "doubts that you have checked and ruled out, each with your reason"
    )
    tolerance: float | None = option(
        float, None, "the largest mispriced share that you accept, such as 0.03", within=(0, 1)
    )
    acceptable_error: float | None = option(
        float,
        None,
        "sign a model off if no group is mispriced by more than this, such as 0.1",
        within=(0.0001, 100),
    )
    sign_off_share: float = option(
        float,
        0.05,
        "the smallest group that the sign-off checks, as a share of expected claims",
        within=(0.0001, 1),
    )
    about: Mapping[str, str] | None = option(
        Captions,
        None,
        "lines for the report's first page and the workbook, such as the model's name and who prepared it",
    )

    def check_scope(self, scope: str) -> None:
        """Refuses a threshold on a figure that a review of this `scope` does not compute."""
        if self.acceptable_error and scope == "paper":
            raise InputError("acceptable_error needs the sign-off limits, which scope paper leaves out.")
        if self.tolerance is not None and scope == "paper":
            raise InputError("A tolerance needs the mispriced share, which scope paper leaves out.")


@dataclass(frozen=True)
class Settings(Judgement, ClaimSettings, SplitSettings):
    """All settings of a review, checked against each other, and what follows from them."""

    # Columns
    response: str = option(str, "", "column with each row's observed total: a claim count, an amount, or 0/1")
    exposure: str | None = option(
        str,
        None,
        "column with each row's years at risk; for severity it holds the claim count, and for a yes/no response "
        "the number of trials",
    )
    predictions: tuple[str, ...] = option(
        list, (), "columns with each model's predicted rate per unit of exposure"
    )
    scores_on: Names = option(
        Pairs,
        None,
        "columns that link the scores table to the policies; write policy=ref if the two tables name a column "
        "differently; by default the policy id is used",
    )
    features: tuple[str, ...] = option(
        list,
        (),
        "columns, such as rating factors, that the benchmark and the search for mispriced segments may use",
    )
    categorical: tuple[str, ...] = option(list, (), "columns that hold codes, although they look like numbers")
    by: tuple[str, ...] = option(
        list, (), "further columns, besides the features, that each get a table of actual/expected"
    )
    split: str | None = option(str, None, "column that puts each row in the learning, boosting or test set")
    split_labels: Mapping[str, str] | None = option(
        dict, None, "what your own labels in the split column stand for, such as train=learning"
    )
    benchmark: str | None = option(
        str, None, "column with a challenger model's rates, to use as the benchmark instead of training one"
    )
    true_rate: str | None = option(str, None, "column with the true rate, which only simulated data have")
    weight: str | None = option(
        str, None, "column with the number of policies that each row stands for, if the rows are a sample"
    )
    current_premium: str | None = option(
        str,
        None,
        "column with today's prices, in the unit of the predictions; price changes are measured from them",
    )
    protected: Mapping[str, Names] | None = option(
        Attributes,
        None,
        "protected attributes, for which fairness is reported and which no repair may use; give each as one "
        "column, or as the columns with the probabilities of its groups",
    )

    # What the columns mean
    family: str = option(
        str,
        "poisson",
        "the kind of response: poisson for claim counts, gamma for severity, tweedie for claim cost, or "
        "bernoulli for yes/no",
        choices=("poisson", "gamma", "tweedie", "bernoulli"),
    )
    tweedie_power: float = option(float, 1.5, "the variance power of the tweedie family", within=(1.01, 1.99))
    exposure_unit: str = option(
        str,
        "years",
        "the unit of the exposure column, when the predicted rates are per year",
        choices=tuple(UNITS_PER_YEAR),
    )
    prediction_unit: str = option(
        str,
        "rate",
        "whether the predictions and the benchmark are rates per unit of exposure, or totals that already "
        "include the exposure",
        choices=("rate", "total"),
    )
    response_unit: str = option(
        str,
        "total",
        "whether the response is a total, or a rate that is already divided by the exposure",
        choices=("total", "rate"),
    )
    missing_response: str = option(
        str,
        "refuse",
        "what to do with a missing response; choose zero if it means no claim, as it does after a join",
        choices=("refuse", "zero"),
    )
    large_claim_cap: float | None = option(
        float,
        None,
        "the amount at which each claim of a claims table is capped; without a claims table, each row's amount "
        "is capped",
        within=CAP_RANGE,
    )
    drop_invalid: bool = option(
        bool, False, "leave out bad rows and report their number, instead of refusing the table"
    )

    # The review
    scope: str = option(
        str,
        "full",
        "how much to review: full does everything; tests leaves out the segments, the repair and the tables by "
        "feature; paper gives only the two sign tests",
        choices=("full", "tests", "paper"),
    )
    alpha: float = option(float, 0.05, "the significance level of the tests", within=(1e-9, 0.5))
    rebase: bool = option(bool, False, "correct the overall level first, so that only the relativities are judged")
    rebase_by: tuple[str, ...] = option(
        list, (), "columns in each of whose groups the level is corrected separately; this implies rebase"
    )
    shocks_by: tuple[str, ...] | None = option(
        list,
        None,
        "columns, such as region, within whose groups a period's claims move together, as they do with the "
        "weather; give an empty list if no column has such shocks",
    )
    repair_features: tuple[str, ...] | None = option(
        list, None, "columns that a repair may use; by default it may use all features"
    )
    repair_form: str = option(
        str,
        "rules",
        "the form of the repair: rules gives a few rules; tables gives rating tables; auto gives tables, and "
        "also a power of the prediction where that helps",
        choices=("rules", "tables", "auto"),
    )
    rising: tuple[str, ...] = option(
        list, (), "features for which the correction in the rating tables may only rise as the feature does"
    )
    falling: tuple[str, ...] = option(
        list, (), "features for which the correction in the rating tables may only fall as the feature rises"
    )
    max_price_change: float | None = option(
        float, None, "the largest share by which a repair may change a price, such as 0.25", within=(0.001, 100)
    )
    bands: Mapping[str, tuple[float | str, ...]] | None = option(
        Edges, None, "your own bands for a feature, such as age=21,25,30; each value starts a new band"
    )
    recalibrate: bool = option(
        bool, False, "also review a copy of each model that is recalibrated by isotonic regression"
    )
    bins: int = option(
        int, 20, "the number of price bins, of equal exposure, for plots and bands", within=(1, 200)
    )
    max_knots: int = option(
        int,
        10_000_000,
        "the number of distinct predictions that are kept exact; beyond it, the rarer ones are pooled",
        within=(4_096, 10_000_000),
    )
    max_sample_rows: int | None = option(
        int,
        None,
        "the most rows in the driver's sample, from which the tests learn where to look; by default a million",
        within=(1_000, 10**9),
    )
    max_segment_rows: int = option(
        int,
        500_000,
        "the most rows of the driver's sample that are searched for mispriced segments",
        within=(1_000, 10**9),
    )
    denuit_points: int = option(
        int, 2_000, "the number of prices at which the curve of Denuit's test is evaluated", within=(2, 50_000)
    )
    period: str | None = option(
        str, None, "the label of this review, such as 2026-Q4; by default it is the review's last period"
    )

    # The benchmark
    engine: str = option(str, "auto", "the engine that trains the benchmark", choices=ENGINES)
    max_depth: int = option(int, 3, "the greatest depth of a tree in the benchmark", within=(1, 12))
    learning_rate: float = option(float, 0.1, "the learning rate of the benchmark's boosting", within=(1e-4, 1))
    min_leaf_rows: int | None = option(
        int,
        None,
        "the fewest rows of the portfolio in a leaf of a tree; by default 1 in 80 rows, and at most 5,000",
        within=(1, 10**12),
    )
    max_rounds: int = option(int, 500, "the most boosting rounds to try", within=(1, 5_000))
    rounds: int | None = option(
        int, None, "train exactly this many boosting rounds, with no validation", within=(0, 5_000)
    )
    validation_share: float = option(
        float,
        0.2,
        "the share of the training rows that is held out to choose the number of rounds",
        within=(0.01, 0.5),
    )
    max_validation_rows: int = option(
        int,
        150_000,
        "the most rows to hold out for validation; SynapseML sends them to every executor",
        within=(100, 10**9),
    )
    patience: int = option(int, 30, "stop boosting after this many rounds without improvement", within=(1, 5_000))
    max_training_rows: int | None = option(
        int,
        None,
        "the most rows to train on, to which a larger portfolio is sampled down; by default a million",
        within=(1_000, 10**12),
    )
    max_feature_bins: int = option(
        int, 250, "the most bins into which the benchmark groups a numeric feature", within=(2, 250)
    )
    max_levels: int = option(
        int,
        250,
        "a categorical feature with more levels than this is rated by credibility instead of by trees",
        within=(2, 10_000),
    )
    training_timeout: float = option(
        float, 3_600.0, "the number of seconds allowed for one SynapseML fit", within=(1, 1e6)
    )

    # Monitoring
    time: str | None = option(str, None, "column with each row's period or date; naming it turns monitoring on")
    development: tuple[float, ...] = option(
        tuple,
        (),
        "the share of claims reported so far in each period, starting with the latest, such as 0.6,0.85,1",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.response:
            raise InputError("Name the response column (response, or --response).")
        object.__setattr__(self, "rebase", self.rebase or bool(self.rebase_by))
        self._check_protected()
        self._remove_protected_from_features()
        self._check_column_lists()
        self._check_split()
        self._set_default_exposure()
        self._check_time()
        self._check_repair()
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Refuses settings that contradict each other, where no other check does."""
        if self.has_trials and (self.exposure_unit != "years" or self.prediction_unit != "rate"):
            raise InputError("A yes/no response takes probabilities, and as exposure the number of trials.")
        self.check_scope(self.scope)
        only_counts_claims = self.claim_amount and normalise_name(self.response) == CLAIM_COUNT
        if self.large_claim_cap and not (self.response_family.is_amount or only_counts_claims):
            raise InputError("large_claim_cap applies to amounts: use it with family gamma or tweedie.")
        if self.weight and normalise_name(self.weight) == normalise_name(self.exposure or ""):
            raise InputError(
                "The exposure cannot also be the weight, which is for a sampled book. Leave weight out."
            )
        if self.exposure_unit != "years" and not self.exposure:
            raise InputError("exposure_unit needs an exposure column.")
        if self.shocks_by and self.scope == "paper":
            raise InputError("The paper's tests know no shocks. Leave out shocks_by, or scope paper.")
        if self.time in (self.shocks_by or ()):
            raise InputError("shocks_by names the groups alone: each period has its own shocks already.")
        if self.time and self.scope == "paper":
            raise InputError("Monitoring judges every unseen row, which scope paper does not. Leave one out.")
        if self.period is not None and not 0 < len(self.period.strip()) <= 60:
            raise InputError("The period must be a label of 1 to 60 characters.")

    def _check_protected(self) -> None:
        if self.scope == "paper" and (self.protected or self.current_premium):
            raise InputError("Scope paper gives two tests alone. Leave out protected and current_premium.")
        if len(self.protected or ()) > MAX_ATTRIBUTES:
            raise InputError(f"The setting 'protected' takes at most {MAX_ATTRIBUTES} attributes.")
        for name, columns in self.protected_by_probability.items():
            if len(columns) > MAX_PROTECTED_GROUPS:
                raise InputError(
                    f"The protected attribute {name!r} may have {MAX_PROTECTED_GROUPS} groups, not "
                    f"{len(columns)}, such as {columns[-1]!r}. Add the smallest together."
                )
        protected = [normalise_name(column) for column in self.protected_columns]
        for column in self.protected_columns:
            if protected.count(normalise_name(column)) > 1:
                raise InputError(f"The setting 'protected' names {column!r} twice.")
        roles = (self.response, self.exposure, self.time, self.current_premium, *self.rate_columns)
        for name in filter(None, (*roles, *self.policy_columns, *self._shock_columns, self.development_by)):
            if normalise_name(name) in protected:
                raise InputError(f"{name!r} has another role in this review, so it cannot be protected.")
        for name in (*(self.repair_features or ()), *self.rising, *self.falling):
            if normalise_name(name) in protected:
                raise InputError(
                    f"{name!r} is protected, so no repair may use it. Leave it out of repair_features."
                )

    def _remove_protected_from_features(self) -> None:
        """Drops protected columns from the features, so that no test, sign-off, alarm or repair rests on them."""
        protected = {normalise_name(column) for column in self.protected_columns}
        for setting in ("features", "by", "categorical"):
            kept = tuple(name for name in getattr(self, setting) if normalise_name(name) not in protected)
            object.__setattr__(self, setting, kept)

    @property
    def protected_by_label(self) -> dict[str, str]:
        """The column of each protected attribute whose groups are known."""
        return {name: columns for name, columns in (self.protected or {}).items() if isinstance(columns, str)}

    @property
    def protected_by_probability(self) -> dict[str, tuple[str, ...]]:
        """The columns of each protected attribute whose groups are given as probabilities."""
        attributes = (self.protected or {}).items()
        return {name: names_of(columns) for name, columns in attributes if not isinstance(columns, str)}

    @property
    def protected_columns(self) -> tuple[str, ...]:
        return tuple(column for columns in (self.protected or {}).values() for column in names_of(columns))

    def protected_slot(self, attribute: str) -> int:
        """The position of a protected attribute's label in the working rows. These follow the period's label."""
        return self.time_slot + 1 + list(self.protected_by_label).index(attribute)

    def _set_default_exposure(self) -> None:
        """Takes the earned exposure as the exposure, if the review earns it and names no other."""
        if self.earns and not self.exposure and self.family in ("poisson", "tweedie"):
            object.__setattr__(self, "exposure", EARNED_EXPOSURE)

    def _check_time(self) -> None:
        if self.time_unit and not (self.time or self.cover_start):
            raise InputError("time_unit needs a date column, named as time or cover_start.")
        if not all(0 < share <= 2 for share in self.development):
            raise InputError(f"development takes shares such as 0.6,0.85,1, not {list(self.development)}.")
        if self.development and not (self.time or self.cut_unit):
            raise InputError("development needs periods: name time, or give cover dates and time_unit.")
        if self.development and self.development_by:
            raise InputError("Give either your own pattern as development, or development_by, not both.")
        if self.development and self.family in ("gamma", "bernoulli"):
            raise InputError("development is for claims per year: family poisson or tweedie.")

    def _check_repair(self) -> None:
        for name in self.rising + self.falling:
            if not self.fits_tables:
                raise InputError("rising and falling are for rating tables: set repair_form to tables or auto.")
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
        """Whether a yes/no response counts the successes in several trials, whose number is the exposure."""
        return self.family == "bernoulli" and bool(self.exposure)

    @property
    def fits_tables(self) -> bool:
        """Whether the repair is made of rating tables."""
        return self.repair_form in ("tables", "auto")

    @property
    def why_no_power(self) -> str | None:
        """The reason why these settings let no repair take a power of the prediction. None if they allow it."""
        if self.rising or self.falling:
            return "it could break the order that rising and falling ask for"
        if self.prediction_unit == "total" and normalise_name(self.exposure or "") == EARNED_EXPOSURE:
            return "it needs rates, and these predictions are totals with no column of exposure"
        return None

    @property
    def repairable(self) -> tuple[str, ...]:
        """The columns that a repair may use."""
        return self.features if self.repair_features is None else self.repair_features

    def names_column(self, column: str) -> bool:
        """Whether any setting names the column, which must be given in lower case and without spaces."""
        return column in map(normalise_name, self.columns)

    @property
    def cut_unit(self) -> str | None:
        """The length of the periods that earning cuts rows into. None if `time_unit` is for a date column."""
        return self.time_unit if not self.time or self.names_column(EARNED_PERIOD) else None

    @property
    def date_unit(self) -> str | None:
        """The length of the periods that the dates in `time` are grouped into. None if `time` holds labels."""
        return None if normalise_name(self.time or EARNED_PERIOD) == EARNED_PERIOD else self.time_unit

    @property
    def earns(self) -> bool:
        """Whether the review earns exposure from the cover dates."""
        if not self.cover_start:
            return False
        if self.earn_from or self.earn_to or self.valuation_date or self.report_date or self.cut_unit:
            return True
        return self.names_column(EARNED_EXPOSURE) or self.names_column(EARNED_PERIOD)

    def _check_column_lists(self) -> None:
        """Refuses a list of columns that is too long, repeats a name, or holds a column in the wrong role."""
        for setting, names, limit in (
            ("predictions", self.predictions, MAX_MODELS),
            ("features", self.features, MAX_FEATURES),
            ("by", self.by, MAX_FEATURES),
            ("repair_features", self.repair_features or (), MAX_FEATURES),
            ("policy_id", self.policy_columns, MAX_KEY_COLUMNS),
            ("shocks_by", self.shocks_by or (), _MAX_SHOCK_COLUMNS),
        ):
            if len(names) > limit:
                raise InputError(f"The setting {setting!r} takes at most {limit} columns, not {len(names)}.")
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"The setting {setting!r} names {repeated[0]!r} twice.")
        for setting, names in (
            ("features", self.features),
            ("predictions", self.predictions),
            ("repair_features", self.repair_features or ()),
            ("rebase_by", self.rebase_by),
            ("shocks_by", self.shocks_by or ()),
            ("time", names_of(self.time)),
        ):
            if self.response in names:
                raise InputError(f"The response {self.response!r} cannot be among the {setting}.")
        if self.current_premium == self.response:
            raise InputError(f"The response {self.response!r} cannot be the current premium.")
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
    def _shock_columns(self) -> tuple[str, ...]:
        """The columns whose groups share a shock."""
        return self.shocks_by + self.rebase_by if self.shocks_by else ()

    @property
    def described(self) -> tuple[str, ...]:
        """The columns that get a table of actual/expected."""
        return tuple(
            dict.fromkeys((*self.features, *self.by, *(self.repair_features or ()), *self._shock_columns))
        )

    @property
    def frees_levels(self) -> bool:
        """Whether the tests see prices whose level was corrected, overall or in each cell."""
        return self.rebase or bool(self.shocks_by)

    @property
    def time_slot(self) -> int:
        """The position of the period's label in the working rows. It follows the described columns."""
        return len(self.described)

    @property
    def columns(self) -> set[str]:
        """Every column that the review reads."""
        keys = (*self.policy_columns, *names_of(self.claims_on), *names_of(self.scores_on))
        names = (
            *self.number_columns,
            *keys,
            self.cover_start,
            *self.end_columns,
            self.development_by,
            self.split,
            self.seen,
            self.time,
            *self.described,
            *self.protected_columns,
            *self.stratify,
            *self.rebase_by,
        )
        return {name for name in names if name}

    @property
    def score_key(self) -> Names:
        """The key that links the scores to the policies. Refuses if no setting names one."""
        key = self.scores_on or self.policy_id
        if not key:
            raise InputError(
                "Name the columns that the policies and the scores share, with scores_on or policy_id."
            )
        return key

    def added(self, *, has_claims: bool) -> tuple[str, ...]:
        """The columns that the review adds itself, so that the policies need not have them."""
        earned = (EARNED_EXPOSURE, EARNED_PERIOD) if self.cover_start else ()
        return (*earned, *self.attach_settings().added) if has_claims else earned

    def attach_settings(self) -> AttachSettings:
        """The settings for attaching a claims table. Refuses a review whose settings do not suit one."""
        is_added = normalise_name(self.exposure or "") in (CLAIM_COUNT, EARNED_EXPOSURE)
        values = asdict(self)
        if is_added:  # the policies do not have that column yet
            values["exposure"] = None
        attaching = AttachSettings.pick(values)
        if self.cut_unit and not self.claim_date:
            raise InputError("To place claims in a period, name their date of loss as claim_date.")
        if normalise_name(self.response) not in attaching.added:
            raise InputError(
                f"With a claims table, the response is {CLAIM_COUNT!r} or, given the setting claim_amount, "
                f"{CLAIM_AMOUNT!r}; not {self.response!r}."
            )
        if self.response_unit != "total":
            raise InputError("A claims table gives totals. Leave response_unit out.")
        return attaching

    @property
    def rate_columns(self) -> tuple[str, ...]:
        """The columns that hold rates: the predictions, the benchmark and the true rate."""
        return tuple(dict.fromkeys(filter(None, (*self.predictions, self.benchmark, self.true_rate))))

    @property
    def number_columns(self) -> tuple[str, ...]:
        """The columns that must hold numbers."""
        probabilities = (column for columns in self.protected_by_probability.values() for column in columns)
        names = (
            self.response,
            self.exposure,
            self.weight,
            self.current_premium,
            *self.rate_columns,
            *probabilities,
        )
        return tuple(dict.fromkeys(filter(None, names)))

    @property
    def models(self) -> tuple[str, ...]:
        """The names of all reviewed models: the predictions, and then their recalibrated twins."""
        if not self.recalibrate:
            return self.predictions
        return self.predictions + tuple(name + TWIN_SUFFIX for name in self.predictions)

    def first_judged_set(self, model: int = 0) -> int:
        """The first set that a model is judged on. It and the later sets hold the rows that it has not seen."""
        if self.scope == "paper":
            return TEST
        is_twin = 0 < len(self.predictions) <= model
        return BOOSTING if self.split or self.seen or is_twin else LEARNING
