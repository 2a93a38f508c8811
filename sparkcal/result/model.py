"""A decided review: the evidence, and beside it each model as the decision shows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sparkcal.core.errors import unknown_name
from sparkcal.core.settings import Settings
from sparkcal.findings.measuring.measure import Row
from sparkcal.findings.measuring.ratios import Ratio
from sparkcal.findings.topics import Topics
from sparkcal.result.decision import Decision, Standing, WorstError
from sparkcal.result.evidence import Evidence, Headline


@dataclass(frozen=True)
class PastReview(Row):
    """A model's figures in one period of the history. Its fields are the history's columns."""

    table = "history"
    period: str
    created: str
    model: str
    rejected: bool
    log10_p: float | None
    ratio: Ratio
    mispriced_share: float | None
    mispriced_share_lower: float | None
    cross_subsidy_lower: float | None
    deviance_test: float
    gini: float | None
    alarm_period: str | None
    signed_off: bool | None
    worst_error_upper: float | None
    advice: str | None
    doubts: str | None
    accepted: str | None


@dataclass(frozen=True)
class Model(Topics):
    """The decision on one model, and its topics as that decision shows them.

    They differ from its evidence only in what follows from the decision, such as the doubts and the repair's base.
    """

    name: str
    settings: Settings
    headline: Headline
    decision: Decision
    doubt_codes: tuple[str, ...] | None  # of the open doubts; None if the review had no checks
    worst_error: WorstError | None  # None if the review had no sign-off
    standing: Standing = field(default_factory=Standing)
    verdict: str = ""
    history: tuple[PastReview, ...] = ()

    @property
    def level(self) -> Ratio:
        return self.calibration.level

    @property
    def has_advice(self) -> bool:
        """Whether the structure was tested, without which no advice is given."""
        return self.calibration.structure is not None

    @property
    def fault_may_not_be_priced(self) -> bool:
        """Whether the column that explains the fault is a feature that the repair is not allowed to use."""
        name, settings = self.causes.explaining_column, self.settings
        return name in settings.features and name not in settings.repairable


@dataclass(frozen=True)
class Result:
    """A review's evidence, and what was decided on it."""

    evidence: Evidence
    settings: Settings  # with the user's judgement
    models: tuple[Model, ...]
    doubt_warnings: tuple[str, ...]  # one for each open doubt
    notes: tuple[str, ...]  # the decision's other warnings
    history: tuple[PastReview, ...] = ()

    @property
    def created(self) -> str:
        return self.evidence.created

    @property
    def other_warnings(self) -> list[str]:
        """The warnings that are not about an open doubt."""
        return [*self.notes, *self.evidence.warnings]

    @property
    def warnings(self) -> list[str]:
        return [*self.doubt_warnings, *self.other_warnings]

    @property
    def labelled_models(self) -> Mapping[str, Model]:
        """The models, by the names that gates, histories and MLflow know them by."""
        return {model.name: model for model in self.models}

    def model(self, name: str | None) -> Model:
        """Returns the model of that name, or the first model if the name is None."""
        if name is not None and name not in self.labelled_models:
            raise unknown_name("model", name, self.labelled_models)
        return self.models[0] if name is None else self.labelled_models[name]

    def with_history(self, history: tuple[PastReview, ...]) -> "Result":
        models = []
        for model in self.models:
            models.append(replace(model, history=tuple(past for past in history if past.model == model.name)))
        return replace(self, models=tuple(models), history=history)

    def with_warning(self, warning: str) -> "Result":
        return replace(self, evidence=replace(self.evidence, warnings=(*self.evidence.warnings, warning)))

    def without_ids(self) -> "Result":
        """The result without the one table that names single policies."""
        models = (replace(model, doubts=replace(model.doubts, wild_prices=())) for model in self.models)
        return replace(self, models=tuple(models))
