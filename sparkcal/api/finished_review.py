"""The object that a review returns. It needs no Spark."""

from collections.abc import Mapping
from copy import deepcopy
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from sparkcal.benchmark.saved import Benchmark
from sparkcal.core import storage
from sparkcal.core.errors import InputError, unknown_name
from sparkcal.findings.repair.saved import Repair
from sparkcal.report.deciding import apply_decision
from sparkcal.report.exports import csv_text, repair_of
from sparkcal.report.folder import RESULT_FILE, write_folder
from sparkcal.report.history import add_period, open_history
from sparkcal.report.page import render
from sparkcal.report.summary import summary
from sparkcal.report.tracking import log_review
from sparkcal.result.damage import check_result
from sparkcal.result.format import FORMAT_VERSION, table_names, table_of, without_ids
from sparkcal.result.pairs import pair_frame
from sparkcal.result.typed import Result


class _Gate(NamedTuple):
    """A condition on a model that can fail a scheduled run."""

    field: str  # of the table `models`
    needed_setting: str | None = None
    trips_when: bool = True  # the truth of the field at which the gate trips


_GATES = {
    "rejected": _Gate("rejected"),
    "tolerance": _Gate("exceeds_tolerance", "tolerance"),
    "alarm": _Gate("alarm_period", "time"),
    "unsigned": _Gate("signed_off", "acceptable_error", trips_when=False),
}


def result_file(path: storage.Location) -> storage.Location:
    """Returns the location of a result.json, given that or its folder."""
    local = storage.local_path(path)
    is_folder = local.is_dir() if local else not str(path).endswith(".json")
    return storage.join(path, RESULT_FILE) if is_folder else path


def in_iframe(page: str) -> str:
    """Wraps a report in a frame, which keeps a notebook's styles and ours apart."""
    page = page.replace("<head>", '<head><base href="about:srcdoc">', 1)  # so that its links stay in the frame
    style = "width:100%;height:760px;border:0"
    return f'<iframe sandbox title="sparkcal report" style="{style}" srcdoc="{escape(page)}"></iframe>'


class Review:
    """A finished review. Print it for the verdict; a notebook shows its report. Made by `sparkcal.review`.

    Attributes
    ----------
    result : dict
        The content of result.json.
    benchmark : Benchmark or None
        The fitted benchmark. None if it was a column, and after `load`.

    Examples
    --------
    >>> review = sparkcal.review(policies, response="claims", exposure="expo", predictions=["glm"],
    ...                          features=["age", "gas"], policy_id="id")
    >>> verdict = str(review)
    """

    result: dict[str, Any]
    benchmark: Benchmark | None

    def __init__(self, result: dict[str, Any], benchmark: Benchmark | None = None) -> None:
        self.result = result
        self.benchmark = benchmark

    @classmethod
    def load(cls, path: storage.Location) -> "Review":
        """Opens a saved review, of this release or an earlier one. It needs no Spark.

        Parameters
        ----------
        path : path
            A result.json, or the folder that holds one.

        Returns
        -------
        Review

        Examples
        --------
        >>> review.save("reviews/q4")
        >>> review = sparkcal.Review.load("reviews/q4")
        """
        with storage.stored_json(result_file(path), "result", FORMAT_VERSION) as stored:
            check_result(stored)
            return cls(stored)

    def table(self, name: str) -> pd.DataFrame:
        """One of the tables of result.json, which docs/reference.md lists.

        Parameters
        ----------
        name : str
            Such as by_feature or comparisons.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> by_age = review.table("by_feature").query("feature == 'age'")
        """
        if name not in table_names(self.result):
            raise unknown_name("table", name, table_names(self.result))
        return table_of(self.result, name)

    @property
    def models(self) -> pd.DataFrame:
        """The verdict, the advice and the headline figures of each model.

        Returns
        -------
        pandas.DataFrame
            One row for each model.

        Examples
        --------
        >>> list(review.models["model"])
        ['glm', 'true_rate']
        """
        return self.table("models")

    @property
    def tests(self) -> pd.DataFrame:
        """The tests of calibration and auto-calibration.

        Returns
        -------
        pandas.DataFrame
            One row for each model, hypothesis and method, with `statistic`, `p_value` and `rejected`.

        Examples
        --------
        >>> rejections = review.tests.query("rejected")
        """
        return self.table("tests")

    @property
    def segments(self) -> pd.DataFrame:
        """The mispriced segments that the test rows confirmed.

        Returns
        -------
        pandas.DataFrame
            One row for each, with its `rule` and its `actual_to_expected`.

        Examples
        --------
        >>> worst = review.segments[["rule", "actual_to_expected"]].head(3)
        """
        return self.table("segments")

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the figures, such as rows that were left out.

        Returns
        -------
        list of str

        Examples
        --------
        >>> text = " ".join(review.warnings)
        """
        return list(self.result["warnings"])

    @property
    def doubts(self) -> pd.DataFrame:
        """The doubts that were raised, and which of them were accepted.

        A doubt is something other than a wrong price that could explain the figures.

        Returns
        -------
        pandas.DataFrame
            One row for each model and doubt. `doubt` is the name that `accept` takes.

        Examples
        --------
        >>> to_check = review.doubts[["doubt", "evidence", "remedy"]]
        """
        return self.table("doubts")

    def by_pair(self, first: str, second: str, model: str | None = None) -> pd.DataFrame:
        """Actual/expected by two columns at once. It needs neither Spark nor the rows.

        Parameters
        ----------
        first, second : str
            Features, columns in `by`, or protected attributes.
        model : str, optional
            By default the first.

        Returns
        -------
        pandas.DataFrame
            One row for each cell that holds a row: its two labels, and the fields of the table by_feature.

        Examples
        --------
        >>> cells = review.by_pair("gas", "age")
        """
        return pair_frame(Result.read(self.result).model(model), first, second)

    def decide(
        self,
        *,
        accept: Mapping[str, str] | None = None,
        acceptable_error: float | None = None,
        sign_off_share: float | None = None,
        tolerance: float | None = None,
        about: Mapping[str, str] | None = None,
    ) -> "Review":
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
        Review
            A new review. This one stays as it is.

        Examples
        --------
        >>> decided = review.decide(accept={"shocks:gas": "Fuel has no weather."}, acceptable_error=0.15)
        """
        changes = {
            "accept": accept,
            "acceptable_error": acceptable_error,
            "sign_off_share": sign_off_share,
            "tolerance": tolerance,
            "about": about,
        }
        return Review(deepcopy(apply_decision(self.result, changes)), self.benchmark)

    def repair(self, model: str | None = None) -> Repair:
        """A correction of a model's prices: a base factor with rules or tables, fitted without the test rows.

        Parameters
        ----------
        model : str, optional
            By default the first.

        Returns
        -------
        Repair

        Examples
        --------
        >>> repaired = review.repair("glm").transform(policies)
        """
        result = Result.read(self.result)
        return repair_of(result, result.model(model))

    def tripped(self, gate: str) -> list[str]:
        """The models for which a gate trips. A recalibrated twin trips none.

        Parameters
        ----------
        gate : {'rejected', 'tolerance', 'alarm', 'unsigned'}
            The last three need the settings `tolerance`, `time` and `acceptable_error`.

        Returns
        -------
        list of str
            The models' names.

        Examples
        --------
        >>> review.tripped("rejected")
        ['glm']
        """
        if gate not in _GATES:
            raise unknown_name("gate", gate, _GATES)
        field, needed_setting, trips_when = _GATES[gate]
        if needed_setting and self.result["settings"].get(needed_setting) is None:
            raise InputError(f"The gate {gate} needs the setting {needed_setting}.")
        models = [model for model in self.result["models"] if not model.get("recalibrates")]
        return [model["model"] for model in models if bool(model.get(field)) == trips_when]

    def to_csv(self, name: str) -> str:
        """A table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        name : str
            As for `table`.

        Returns
        -------
        str

        Examples
        --------
        >>> review.to_csv("models").startswith("model,")
        True
        """
        return csv_text(self.table(name))

    def to_html(self) -> str:
        """The report: one page that needs no network.

        Returns
        -------
        str

        Examples
        --------
        >>> page = review.to_html()
        """
        return render(Result.read(self.result))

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
        write_review(self, folder, tables=csv, repairs=csv)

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
        self.result["history"] = add_period(open_history(folder, table), Result.read(self.result))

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
        return log_review(self.result, self.to_html(), experiment, without_ids(self.result))

    def _with_warning(self, warning: str) -> "Review":
        """Returns a new review with one more warning."""
        return Review(self.result | {"warnings": [*self.warnings, warning]}, self.benchmark)

    def _repr_html_(self) -> str:
        return in_iframe(self.to_html())

    def __repr__(self) -> str:
        return summary(Result.read(self.result))


def write_review(review: Review, folder: storage.Location, *, tables: bool, repairs: bool) -> None:
    """Writes result.json and report.html, and the `tables` and `repairs` if they are asked for."""
    write_folder(folder, review.result, review.to_html(), tables=tables, repairs=repairs)
