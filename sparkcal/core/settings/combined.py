"""All settings of a review together: how they must agree, and what follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial

from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.families import Family
from sparkcal.core.names import matching_columns
from sparkcal.core.options import (
    POLICIES,
    Attributes,
    Names,
    names_of,
    option,
    refuse_repeated,
)
from sparkcal.core.settings.book import AttachSettings, BookSettings, SplitSettings
from sparkcal.core.settings.constants import (
    BOOSTING,
    CLAIM_AMOUNT,
    CLAIM_COUNT,
    EARNED_EXPOSURE,
    EARNED_PERIOD,
    LEARNING,
    MAX_ATTRIBUTES,
    MAX_EDGES,
    MAX_FEATURES,
    MAX_KEY_COLUMNS,
    MAX_MODELS,
    MAX_PROTECTED_GROUPS,
    MAX_SHOCK_COLUMNS,
    SETS,
    TEST,
    TWIN_SUFFIX,
)
from sparkcal.core.settings.review import HypothesisSettings, Judgement, RepairSettings, TrainingSettings


def _listed_name(name: str, features: Sequence[str], kind: str) -> str:
    """The feature that a name means. If several match, only the table can tell whether they are one column."""
    matches = matching_columns(name, features)
    if not matches:
        raise unknown_name(kind, name, features)
    return matches[0] if len(matches) == 1 else name


@dataclass(frozen=True)
class Settings(Judgement, TrainingSettings, RepairSettings, HypothesisSettings, BookSettings, SplitSettings):
    """All settings of a review, checked against each other, and what follows from them.

    The checks run on the names as typed, and again once `Headers.resolve` has given each column one name.
    """

    scope: str = option(
        str,
        "full",
        "how much to review: full does everything; tests leaves out the segments, the repair and the tables by "
        "feature; paper gives only the two sign tests",
        choices=("full", "tests", "paper"),
    )
    by: tuple[str, ...] = option(
        list,
        (),
        "further columns, besides the features, that each get a table of actual/expected",
        columns_of=POLICIES,
    )
    time: str | None = option(
        str, None, "column with each row's period or date; naming it turns monitoring on", columns_of=POLICIES
    )
    period: str | None = option(
        str, None, "the label of this review, such as 2026-Q4; by default it is the review's last period"
    )
    shocks_by: tuple[str, ...] | None = option(
        list,
        None,
        "columns, such as region, within whose groups a period's claims move together, as they do with the "
        "weather; give an empty list if no column has such shocks",
        columns_of=POLICIES,
    )
    current_premium: str | None = option(
        str,
        None,
        "column with today's prices, in the unit of the predictions; price changes are measured from them",
        columns_of=POLICIES,
    )
    protected: Mapping[str, Names] | None = option(
        Attributes,
        None,
        "protected attributes, for which fairness is reported and which no repair may use; give each as one "
        "column, or as the columns with the probabilities of its groups",
        columns_of=POLICIES,
    )
    true_rate: str | None = option(
        str, None, "column with the true rate, which only simulated data have", columns_of=POLICIES
    )
    bins: int = option(
        int, 20, "the number of price bins, of equal exposure, for plots and bands", within=(1, 200)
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.response:
            raise InputError("Name the response column (response, or --response).")
        object.__setattr__(self, "rebase", self.rebase or bool(self.rebase_by))
        self._check_protected()
        self._remove_protected_from_features()
        self._match_features()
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
        only_counts_claims = self.claim_amount and self._added_response == CLAIM_COUNT
        if self.large_claim_cap and not (self.response_family.is_amount or only_counts_claims):
            raise InputError("large_claim_cap applies to amounts: use it with family gamma or tweedie.")
        if self.weight and self.weight == self.exposure:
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
        refuse_repeated("protected", self.protected_columns)
        roles = (self.response, self.exposure, self.time, self.current_premium, *self.rate_columns)
        for name in filter(None, (*roles, *self.policy_columns, *self._shock_columns, self.development_by)):
            if self.is_protected(name):
                raise InputError(f"{name!r} has another role in this review, so it cannot be protected.")
        for name in (*(self.repair_features or ()), *self.rising, *self.falling):
            if self.is_protected(name):
                raise InputError(
                    f"{name!r} is protected, so no repair may use it. Leave it out of repair_features."
                )

    def _remove_protected_from_features(self) -> None:
        """Drops protected columns from the features, so that no test, sign-off, alarm or repair rests on them."""
        for setting in ("features", "by", "categorical"):
            kept = tuple(name for name in getattr(self, setting) if not self.is_protected(name))
            object.__setattr__(self, setting, kept)

    def _match_features(self) -> None:
        """Spells a feature as it was listed, in the settings that say how to treat it. Refuses any other name."""
        if (self.rising or self.falling) and not self.fits_tables:
            raise InputError("rising and falling are for rating tables: set repair_form to tables or auto.")
        for setting, features, kind in (
            ("categorical", self.described, "feature (named as categorical)"),
            ("bands", self.described, "feature (named in bands)"),
            ("rising", self.repairable, "feature that a repair may use"),
            ("falling", self.repairable, "feature that a repair may use"),
        ):
            spell = partial(_listed_name, features=features, kind=kind)
            object.__setattr__(self, setting, self.respelt_value(setting, spell))

    def is_protected(self, name: str) -> bool:
        """Whether a name is that of a protected column, however it is spelt."""
        return bool(matching_columns(name, self.protected_columns))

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
        for name in self.rising:
            if name in self.falling:
                raise InputError(f"{name!r} cannot be both rising and falling.")
        for name, edges in (self.bands or {}).items():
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
        if self.prediction_unit == "total" and self.exposure == EARNED_EXPOSURE:
            return "it needs rates, and these predictions are totals with no column of exposure"
        return None

    @property
    def repairable(self) -> tuple[str, ...]:
        """The columns that a repair may use."""
        return self.features if self.repair_features is None else self.repair_features

    @property
    def cut_unit(self) -> str | None:
        """The length of the periods that earning cuts rows into. None if `time_unit` is for a date column."""
        return self.time_unit if not self.time or EARNED_PERIOD in self.columns else None

    @property
    def date_unit(self) -> str | None:
        """The length of the periods that the dates in `time` are grouped into. None if `time` holds labels."""
        return self.time_unit if self.time and self.time != EARNED_PERIOD else None

    @property
    def earns(self) -> bool:
        """Whether the review earns exposure from the cover dates."""
        if not self.cover_start:
            return False
        if self.earn_from or self.earn_to or self.valuation_date or self.report_date or self.cut_unit:
            return True
        return EARNED_EXPOSURE in self.columns or EARNED_PERIOD in self.columns

    def _check_column_lists(self) -> None:
        """Refuses a list of columns that is too long, repeats a name, or holds a column in the wrong role."""
        for setting, names, limit in (
            ("predictions", self.predictions, MAX_MODELS),
            ("features", self.features, MAX_FEATURES),
            ("by", self.by, MAX_FEATURES),
            ("repair_features", self.repair_features or (), MAX_FEATURES),
            ("policy_id", self.policy_columns, MAX_KEY_COLUMNS),
            ("shocks_by", self.shocks_by or (), MAX_SHOCK_COLUMNS),
        ):
            if len(names) > limit:
                raise InputError(f"The setting {setting!r} takes at most {limit} columns, not {len(names)}.")
            refuse_repeated(setting, names)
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
        return {*self.named_columns(POLICIES), *names_of(self.claims_on), *names_of(self.scores_on)}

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

    @property
    def _added_response(self) -> str | None:
        """The column that the response means, of those that a claims table adds. This needs no table."""
        return next(iter(matching_columns(self.response, (CLAIM_COUNT, CLAIM_AMOUNT))), None)

    def attach_settings(self) -> AttachSettings:
        """The settings for attaching a claims table. Refuses a review whose settings do not suit one."""
        values = asdict(self)
        if self.exposure in (CLAIM_COUNT, EARNED_EXPOSURE):  # the policies do not have that column yet
            values["exposure"] = None
        attaching = AttachSettings.pick(values)
        if self.cut_unit and not self.claim_date:
            raise InputError("To place claims in a period, name their date of loss as claim_date.")
        if self._added_response not in attaching.added:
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
