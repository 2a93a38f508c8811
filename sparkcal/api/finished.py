"""What a finished review and a finished review of a tariff have in common. Neither needs Spark."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from html import escape
from typing import Any, Generic, NamedTuple, Self, TypeVar

import pandas as pd

from sparkcal.core import storage
from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.settings import Judgement
from sparkcal.report.folder import RESULT_FILE, write_folder
from sparkcal.report.history import add_period, open_history
from sparkcal.report.sentences.verdict import with_verdicts
from sparkcal.report.tracking import log_review
from sparkcal.result.columns import Record, columns_of
from sparkcal.result.evidence import Evidence
from sparkcal.result.format import table_of
from sparkcal.result.judging import judge
from sparkcal.result.model import Model, Result
from sparkcal.result.tariff import TariffResult
from sparkcal.result.writing import stored

AnyResult = TypeVar("AnyResult", Result, TariffResult)


class _Gate(NamedTuple):
    """A condition on a model that can fail a scheduled run."""

    trips: Callable[[Model], object]
    needed_setting: str | None = None


_GATES = {
    "rejected": _Gate(lambda model: model.headline.rejected),
    "tolerance": _Gate(lambda model: model.decision.exceeds_tolerance, "tolerance"),
    "alarm": _Gate(lambda model: model.monitoring.alarm.alarm_period, "time"),
    "unsigned": _Gate(lambda model: not model.decision.signed_off, "acceptable_error"),
}


def decided(evidence: Evidence, judgement: Judgement) -> Result:
    """Decides on the evidence, and words the verdicts."""
    return with_verdicts(judge(evidence, judgement))


def result_file(path: storage.Location) -> storage.Location:
    """Returns the location of a result.json, given that or its folder."""
    local = storage.local_path(path)
    is_folder = local.is_dir() if local else not str(path).endswith(".json")
    return storage.join(path, RESULT_FILE) if is_folder else path


class Finished(ABC, Generic[AnyResult]):
    """Gates, histories and MLflow take each part of a tariff as a model, such as "theft frequency"."""

    def __init__(self, result: AnyResult) -> None:
        self._result: AnyResult = result

    @abstractmethod
    def to_html(self) -> str: ...

    @abstractmethod
    def _with_each_result(self, change: Callable[[Result], Result]) -> AnyResult:
        """The result, with a change made to that of the review or of each part."""

    def _with_result(self, result: AnyResult) -> Self:
        changed = copy(self)
        changed._take(result)
        return changed

    def _take(self, result: AnyResult) -> None:
        """Takes another result, and forgets what was made from the last."""
        self._result = result
        for view in ("result", "_content"):
            vars(self).pop(view, None)

    @cached_property
    def _content(self) -> Record:
        """What the tables are made from. Unlike `result`, no user can reach it."""
        return stored(self._result)

    @cached_property
    def result(self) -> dict[str, Any]:
        """The content of result.json. It is a copy, so a change to it leaves the review as it is.

        Returns
        -------
        dict

        Examples
        --------
        >>> stored_format = review.result["format"]
        """
        return stored(self._result)

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the figures, such as rows that were left out.

        The review of each part of a tariff has its own.

        Returns
        -------
        list of str

        Examples
        --------
        >>> text = " ".join(review.warnings)
        """
        return self._result.warnings

    @property
    def doubts(self) -> pd.DataFrame:
        """The doubts that were raised, and which of them were accepted.

        A doubt is something other than a wrong price that could explain the figures.

        Returns
        -------
        pandas.DataFrame
            One row for each model or part, and each doubt. `doubt` is the name that `accept` takes.

        Examples
        --------
        >>> to_check = review.doubts[["doubt", "evidence", "remedy"]]
        """
        models = self._result.labelled_models.items()
        rows = [{"model": label, **columns_of(doubt)} for label, model in models for doubt in model.doubts.shown]
        return table_of({"doubts": rows}, "doubts")

    def decide(
        self,
        *,
        accept: Mapping[str, str] | None = None,
        acceptable_error: float | None = None,
        sign_off_share: float | None = None,
        tolerance: float | None = None,
        about: Mapping[str, str] | None = None,
    ) -> Self:
        """Decides again on the stored evidence, with other thresholds or accepted doubts.

        It needs neither Spark nor the rows, and gives what a rerun would. A setting that is not given stays.

        Parameters
        ----------
        accept : Mapping[str, str], optional
            All doubts that were checked and do not hold, by their names in `doubts`, each with its reason.
        acceptable_error : float, optional
            Sign a model off if no group is off by more than this, such as 0.1.
        sign_off_share : float, optional
            The least size of such a group: 0.01, 0.05, 0.2, 1, or the one that the review was run with.
        tolerance : float, optional
            The acceptable mispriced share, such as 0.03.
        about : Mapping[str, str], optional
            Lines for the first page and the workbook, such as the model's name and who prepared it.

        Returns
        -------
        Review or TariffReview
            A new review. This one stays as it is.

        Examples
        --------
        >>> decided = review.decide(accept={"shocks:gas": "Fuel has no weather."}, acceptable_error=0.15)
        """
        given = {
            "accept": accept,
            "acceptable_error": acceptable_error,
            "sign_off_share": sign_off_share,
            "tolerance": tolerance,
            "about": about,
        }
        changes = {name: value for name, value in given.items() if value is not None}
        judgement = Judgement.pick(vars(self._result.settings) | changes)
        return self._with_result(
            self._with_each_result(lambda result: decided(result.evidence, judgement).with_history(result.history))
        )

    def tripped(self, gate: str) -> list[str]:
        """The models or parts for which a gate trips.

        A recalibrated twin trips none. A part that has too few claims to be reviewed is unsigned.

        Parameters
        ----------
        gate : {'rejected', 'tolerance', 'alarm', 'unsigned'}
            The last three need the settings `tolerance`, `time` and `acceptable_error`.

        Returns
        -------
        list of str
            Their names, such as "glm" or "theft frequency".

        Examples
        --------
        >>> review.tripped("rejected")
        ['glm']
        """
        if gate not in _GATES:
            raise unknown_name("gate", gate, _GATES)
        trips, needed_setting = _GATES[gate]
        if needed_setting and getattr(self._result.settings, needed_setting) is None:
            raise InputError(f"The gate {gate} needs the setting {needed_setting}.")
        models = self._result.labelled_models.items()
        tripped = [label for label, model in models if trips(model) and not model.headline.recalibrates]
        if gate == "unsigned" and isinstance(self._result, TariffResult):
            tripped += [part.label for part in self._result.parts if part.result is None]
        return tripped

    def save(self, folder: storage.Location, *, csv: bool = False) -> None:
        """Writes result.json and report.html, and removes the other files of an earlier review in the folder.

        Either all files are written or none.

        Parameters
        ----------
        folder : path
            On the driver's disk or, with a scheme such as s3a://, wherever Spark can reach.
        csv : bool, default False
            Also write every table as CSV, and each repair as CSV, SQL and a workbook.

        Examples
        --------
        >>> review.save("reviews/q4", csv=True)
        """
        self._write(folder, tables=csv, repairs=csv)

    def _write(self, folder: storage.Location, *, tables: bool, repairs: bool) -> None:
        write_folder(folder, self._result, self.to_html(), tables=tables, repairs=repairs)

    def add_to_history(self, folder: storage.Location | None = None, *, table: str | None = None) -> None:
        """Stores this period's figures in a history, and leaves the other periods as they are.

        It needs `period` or `time`. The review then holds the whole history, and its report shows the trend.

        Parameters
        ----------
        folder : path, optional
            A folder of Parquet files.
        table : str, optional
            Or a catalog table. A new one is made as Delta.

        Examples
        --------
        >>> review.add_to_history("history")
        >>> trend = review.table("history")
        """
        result = self._result
        past = add_period(
            open_history(folder, table), result.labelled_models, result.settings.period, result.created
        )
        self._take(result.with_history(past))

    def log_to_mlflow(self, experiment: str | None = None) -> str:
        """Logs the figures, the result and the report to a new MLflow run, without the table `wild_prices`.

        Parameters
        ----------
        experiment : str, optional
            The experiment's name. By default MLflow's active one.

        Returns
        -------
        str
            The run's id.

        Examples
        --------
        >>> run = review.log_to_mlflow("pricing")
        """
        return log_review(self._result, self.to_html(), experiment)

    def _with_warning(self, warning: str) -> Self:
        return self._with_result(self._result.with_warning(warning))

    def _repr_html_(self) -> str:
        """The report in a frame, which keeps a notebook's styles and ours apart."""
        page = self.to_html().replace("<head>", '<head><base href="about:srcdoc">', 1)  # keeps links in the frame
        style = "width:100%;height:760px;border:0"
        return f'<iframe sandbox title="sparkcal report" style="{style}" srcdoc="{escape(page)}"></iframe>'
