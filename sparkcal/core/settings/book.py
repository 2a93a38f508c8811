"""The groups of settings that say how the tables become checked rows, each in its set."""

from collections.abc import Mapping
from dataclasses import dataclass

from sparkcal.core.errors import InputError
from sparkcal.core.options import (
    CLAIMS,
    POLICIES,
    Day,
    Key,
    Names,
    Options,
    Pairs,
    names_of,
    option,
    paired_names,
    refuse_repeated,
)
from sparkcal.core.settings.constants import (
    BOOSTING,
    CAP_RANGE,
    CLAIM_AMOUNT,
    CLAIM_COUNT,
    TEST,
    UNITS_PER_YEAR,
)


@dataclass(frozen=True)
class CoverSettings(Options):
    """The settings for cover dates, and for the window in which exposure is earned."""

    cover_start: str | None = option(
        str,
        None,
        "column with each row's first day of cover, or with the year or period that the row covers",
        columns_of=POLICIES,
    )
    cover_end: Names = option(
        Key,
        None,
        "column with each row's last day of cover, which is empty if the cover runs on; if you name several "
        "columns, the earliest date counts",
        columns_of=POLICIES,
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
        columns_of=POLICIES,
    )
    exposure: str | None = option(
        str,
        None,
        "column with each row's exposure as you have it, which is then spread over the row's days of cover",
        columns_of=POLICIES,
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
        columns_of=CLAIMS,
    )
    claim_id: Names = option(
        Key,
        None,
        "column, or columns, of the claims table that identify a claim, so that its transactions are summed",
        columns_of=CLAIMS,
    )
    claim_date: str | None = option(
        str, None, "column of the claims table with the date of loss, or with its month", columns_of=CLAIMS
    )
    claim_valuation: str | None = option(
        str,
        None,
        "column of the claims table with the date of each snapshot of a claim; only a claim's latest snapshot "
        "counts",
        columns_of=CLAIMS,
    )
    report_date: str | None = option(
        str,
        None,
        "column of the claims table with the date of report, which is used to allow for late-reported claims",
        columns_of=CLAIMS,
    )
    development_by: str | None = option(
        str,
        None,
        "column of the policies, such as the line of business, whose groups each get their own pattern of "
        "reporting delays",
        columns_of=POLICIES,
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
        refuse_repeated("claim_amount", self.amount_columns)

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
        Key,
        None,
        "column, or columns, that link the claims table to the policies, unless claims_on names others",
        columns_of=POLICIES,
    )
    exposure: str | None = option(
        str,
        None,
        "column with each row's exposure; a negative one marks a cancellation row, which takes no claim",
        columns_of=POLICIES,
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
class PolicySettings(Options):
    """The settings that say which rows make up a policy, and which of them the model has seen."""

    policy_id: Names = option(
        Key,
        None,
        "column, or columns, that identify a policy, so that its rows are kept together",
        columns_of=POLICIES,
    )
    seen: str | None = option(
        str, None, "column that flags the rows that the model was fitted on", columns_of=POLICIES
    )

    @property
    def policy_columns(self) -> tuple[str, ...]:
        return names_of(self.policy_id)


@dataclass(frozen=True)
class SplitSettings(PolicySettings):
    """The settings that split the rows into the learning, boosting and test sets."""

    stratify: tuple[str, ...] = option(
        list,
        (),
        "columns to stratify the split by, so that each combination of their values gets its share of each set",
        columns_of=POLICIES,
    )
    fractions: tuple[float, ...] = option(
        tuple, (0.6, 0.2, 0.2), "the shares of the learning, boosting and test sets"
    )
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


@dataclass(frozen=True)
class BookSettings(ClaimSettings, PolicySettings):
    """The settings that every fit and test needs: the book's columns, and what they mean."""

    # Columns
    response: str = option(
        str, "", "column with each row's observed total: a claim count, an amount, or 0/1", columns_of=POLICIES
    )
    exposure: str | None = option(
        str,
        None,
        "column with each row's years at risk; for severity it holds the claim count, and for a yes/no response "
        "the number of trials",
        columns_of=POLICIES,
    )
    features: tuple[str, ...] = option(
        list,
        (),
        "columns, such as rating factors, that the benchmark and the search for mispriced segments may use",
        columns_of=POLICIES,
    )
    categorical: tuple[str, ...] = option(
        list, (), "columns that hold codes, although they look like numbers", columns_of=POLICIES
    )
    scores_on: Names = option(
        Pairs,
        None,
        "columns that link the scores table to the policies; write policy=ref if the two tables name a column "
        "differently; by default the policy id is used",
    )
    split: str | None = option(
        str, None, "column that puts each row in the learning, boosting or test set", columns_of=POLICIES
    )
    split_labels: Mapping[str, str] | None = option(
        dict, None, "what your own labels in the split column stand for, such as train=learning"
    )
    weight: str | None = option(
        str,
        None,
        "column with the number of policies that each row stands for, if the rows are a sample",
        columns_of=POLICIES,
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
    development: tuple[float, ...] = option(
        tuple,
        (),
        "the share of claims reported so far in each period, starting with the latest, such as 0.6,0.85,1",
    )
