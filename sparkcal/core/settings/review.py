"""The groups of settings for the steps of a review: the benchmark, the tests, the repair and the decision."""

from collections.abc import Mapping
from dataclasses import dataclass

from sparkcal.core.errors import InputError
from sparkcal.core.options import (
    POLICIES,
    Captions,
    Edges,
    Options,
    Reasons,
    option,
)
from sparkcal.core.settings.constants import (
    ENGINES,
)


@dataclass(frozen=True)
class TrainingSettings(Options):
    """The settings that say how the benchmark is trained."""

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
    max_sample_rows: int | None = option(
        int,
        None,
        "the most rows in the driver's sample, from which the tests learn where to look; by default a million",
        within=(1_000, 10**9),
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


@dataclass(frozen=True)
class HypothesisSettings(Options):
    """The settings that say which prices are tested, against what, and how strictly."""

    predictions: tuple[str, ...] = option(
        list, (), "columns with each model's predicted rate per unit of exposure", columns_of=POLICIES
    )
    benchmark: str | None = option(
        str,
        None,
        "column with a challenger model's rates, to use as the benchmark instead of training one",
        columns_of=POLICIES,
    )
    alpha: float = option(float, 0.05, "the significance level of the tests", within=(1e-9, 0.5))
    rebase: bool = option(bool, False, "correct the overall level first, so that only the relativities are judged")
    rebase_by: tuple[str, ...] = option(
        list,
        (),
        "columns in each of whose groups the level is corrected separately; this implies rebase",
        columns_of=POLICIES,
    )
    recalibrate: bool = option(
        bool, False, "also review a copy of each model that is recalibrated by isotonic regression"
    )
    max_knots: int = option(
        int,
        10_000_000,
        "the number of distinct predictions that are kept exact; beyond it, the rarer ones are pooled",
        within=(4_096, 10_000_000),
    )


@dataclass(frozen=True)
class RepairSettings(Options):
    """The settings that say what form a repair takes, and what it may change."""

    repair_form: str = option(
        str,
        "rules",
        "the form of the repair: rules gives a few rules; tables gives rating tables; auto gives tables, and "
        "also a power of the prediction where that helps",
        choices=("rules", "tables", "auto"),
    )
    repair_features: tuple[str, ...] | None = option(
        list, None, "columns that a repair may use; by default it may use all features", columns_of=POLICIES
    )
    rising: tuple[str, ...] = option(
        list,
        (),
        "features for which the correction in the rating tables may only rise as the feature does",
        columns_of=POLICIES,
    )
    falling: tuple[str, ...] = option(
        list,
        (),
        "features for which the correction in the rating tables may only fall as the feature rises",
        columns_of=POLICIES,
    )
    max_price_change: float | None = option(
        float, None, "the largest share by which a repair may change a price, such as 0.25", within=(0.001, 100)
    )
    bands: Mapping[str, tuple[float | str, ...]] | None = option(
        Edges,
        None,
        "your own bands for a feature, such as age=21,25,30; each value starts a new band",
        columns_of=POLICIES,
    )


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
