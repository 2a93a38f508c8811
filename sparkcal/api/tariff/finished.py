"""The object that `review_tariff` returns. It needs no Spark."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sparkcal.api.finished_review import Review, in_iframe, result_file
from sparkcal.benchmark.saved import Benchmark
from sparkcal.core import storage
from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.settings import Settings
from sparkcal.findings.doubts.accepting import notes_on_unraised_doubts, reasons_by_doubt
from sparkcal.report.deciding import apply_decision
from sparkcal.report.folder import write_folder
from sparkcal.report.sentences.tariff import tariff_summary
from sparkcal.report.tariff_page import render_tariff
from sparkcal.report.tracking import log_review
from sparkcal.result.damage import check_result
from sparkcal.result.format import IMPACT_TABLES, Record, without_ids
from sparkcal.result.tariff import FORMAT_VERSION, TOO_FEW, TariffResult, own_tables, part_label

_TABLES_OF_THE_TOTAL = (*IMPACT_TABLES, "fairness", "fairness_drivers")


def with_notes_on_accept(tariff: Record) -> Record:
    """Returns a tariff's result with a warning for each accepted doubt that no part raised."""
    results = [part["result"] for part in tariff["parts"] if part["result"]]
    total = results[-1]
    settings = Settings.from_stored(total["settings"])
    raised = {row["doubt"] for result in results for row in result["doubts"]}
    notes = notes_on_unraised_doubts(reasons_by_doubt(settings.accept, settings.described), raised)
    others = [warning for warning in tariff["warnings"] if warning not in tariff.get("warnings_of_decision", ())]
    return storage.with_sizes(tariff | {"warnings": [*others, *notes], "warnings_of_decision": notes})


class TariffReview:
    """A finished review of a tariff. Print it for the verdict. Made by `sparkcal.review_tariff`.

    Attributes
    ----------
    result : dict
        The content of result.json. Its last part is the total.

    Examples
    --------
    >>> verdict = str(tariff)
    """

    result: dict[str, Any]

    def __init__(self, result: dict[str, Any], benchmarks: Sequence[Benchmark | None] = ()) -> None:
        header = {"format": "sparkcal tariff", "format_version": FORMAT_VERSION}
        self.result = json.loads(json.dumps(header | result))  # a deep copy, in JSON's own types
        self._benchmarks = dict(enumerate(benchmarks))

    @classmethod
    def load(cls, path: storage.Location) -> "TariffReview":
        """Opens a saved review of a tariff. It needs no Spark.

        Parameters
        ----------
        path : path
            A result.json, or the folder that holds one.

        Returns
        -------
        TariffReview

        Examples
        --------
        >>> tariff.save("reviews/tariff")
        >>> tariff = sparkcal.TariffReview.load("reviews/tariff")
        """
        with storage.stored_json(result_file(path), "tariff", FORMAT_VERSION) as stored:
            storage.check_whole(stored, ["claim_peril", "perils"])
            for part in stored["parts"]:
                if part["result"]:
                    check_result(part["result"])
            TariffResult.read(stored)  # refuses any other damage
            return cls(dict(stored))

    def table(self, name: str) -> pd.DataFrame:
        """One of the tariff's own tables. Those of a part come from its `review`.

        Parameters
        ----------
        name : str
            One of parts, waterfall, segment_waterfall, and claims, which says what became of each peril's claims.
            Or, of the total premium: impact, large_changes, impact_movers, fairness and fairness_drivers.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> fates = tariff.table("claims")
        """
        if name in _TABLES_OF_THE_TOTAL:
            return self.total.table(name)
        tables = own_tables(self.result)
        if name not in tables:
            raise unknown_name("table", name, (*tables, *_TABLES_OF_THE_TOTAL))
        return tables[name]

    @property
    def parts(self) -> pd.DataFrame:
        """The verdict and the advice for each peril's frequency, severity or premium.

        Returns
        -------
        pandas.DataFrame
            One row for each peril and part, without the total.

        Examples
        --------
        >>> blamed = tariff.parts.query("rejected")
        """
        return self.table("parts")

    @property
    def waterfall(self) -> pd.DataFrame:
        """How much of the gap between expected and actual claims each part accounts for.

        Returns
        -------
        pandas.DataFrame
            One row for each step, with its `effect` and the limits of that.

        Examples
        --------
        >>> effects = tariff.waterfall[["peril", "part", "effect"]]
        """
        return self.table("waterfall")

    @property
    def warnings(self) -> list[str]:
        """Warnings about claims that no part could take. Each part's review has its own warnings.

        Returns
        -------
        list of str

        Examples
        --------
        >>> text = " ".join(tariff.warnings)
        """
        return list(self.result["warnings"])

    @property
    def total(self) -> Review:
        """The review of the total premium against all claims.

        Returns
        -------
        Review

        Examples
        --------
        >>> level = tariff.total.models["actual_to_expected"][0]
        """
        last = len(self.result["parts"]) - 1
        return Review(self.result["parts"][last]["result"], self._benchmarks.get(last))

    def review(self, peril: str, part: str) -> Review:
        """The review of one part.

        Parameters
        ----------
        peril : str
            As it was named in `perils`.
        part : {'frequency', 'severity', 'premium'}
            One that the peril has.

        Returns
        -------
        Review

        Examples
        --------
        >>> segments = tariff.review("theft", "frequency").segments
        """
        positions = {
            stored["part"]: number
            for number, stored in enumerate(self.result["parts"])
            if stored["peril"] == peril
        }
        if not positions:
            raise unknown_name("peril", peril, self.result["perils"])
        if part not in positions:
            raise unknown_name(f"part of {peril!r} called", part, positions)
        if not (result := self.result["parts"][positions[part]]["result"]):
            raise InputError(f"{peril} {part}: {TOO_FEW}")
        return Review(result, self._benchmarks.get(positions[part]))

    @property
    def doubts(self) -> pd.DataFrame:
        """The doubts that were raised, and which of them were accepted.

        A doubt is something other than a wrong price that could explain the figures.

        Returns
        -------
        pandas.DataFrame
            One row for each part and doubt. `doubt` is the name that `accept` takes.

        Examples
        --------
        >>> to_check = tariff.doubts[["doubt", "evidence", "remedy"]]
        """
        return self._as_one_review().doubts

    def by_pair(self, first: str, second: str) -> pd.DataFrame:
        """Actual/expected of the total premium, by two columns at once.

        Parameters
        ----------
        first, second : str
            Features, columns in `by`, or protected attributes.

        Returns
        -------
        pandas.DataFrame
            As for `Review.by_pair`.

        Examples
        --------
        >>> cells = tariff.by_pair("age", "gas")
        """
        return self.total.by_pair(first, second)

    def decide(
        self,
        *,
        accept: Mapping[str, str] | None = None,
        acceptable_error: float | None = None,
        sign_off_share: float | None = None,
        tolerance: float | None = None,
        about: Mapping[str, str] | None = None,
    ) -> "TariffReview":
        """Decides every part again on the stored evidence, with other thresholds or accepted doubts.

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
        TariffReview
            A new review. This one stays as it is.

        Examples
        --------
        >>> decided = tariff.decide(accept={"shocks:gas": "Fuel has no weather."}, acceptable_error=0.15)
        """
        changes = {
            "accept": accept,
            "acceptable_error": acceptable_error,
            "sign_off_share": sign_off_share,
            "tolerance": tolerance,
            "about": about,
        }
        parts = []
        for part in self.result["parts"]:
            parts.append(part | {"result": apply_decision(part["result"], changes)} if part["result"] else part)
        return TariffReview(with_notes_on_accept(self.result | {"parts": parts}), list(self._benchmarks.values()))

    def _results_by_label(self) -> dict[str, Record]:
        """Returns the result of each part that could be reviewed, by a label such as "theft frequency"."""
        return {
            part_label(part["peril"], part["part"]): part["result"]
            for part in self.result["parts"]
            if part["result"]
        }

    def _as_one_review(self) -> Review:
        """Returns the parts as the models of one review, which is how histories, gates and MLflow see them."""
        tables: dict[str, list[Record]] = {"models": [], "tests": [], "periods": [], "doubts": []}
        history_figures: set[str] = set()
        for label, result in self._results_by_label().items():
            for name, rows in tables.items():
                rows.extend(row | {"model": label} for row in result.get(name, ()))
            history_figures.update(result.get("history_figures", ()))
        return Review(self.total.result | tables | {"history_figures": sorted(history_figures)})

    def tripped(self, gate: str) -> list[str]:
        """The parts for which a gate trips. One that could not be reviewed is unsigned.

        Parameters
        ----------
        gate : {'rejected', 'tolerance', 'alarm', 'unsigned'}
            The last three need the settings `tolerance`, `time` and `acceptable_error`.

        Returns
        -------
        list of str
            Such as "theft frequency".

        Examples
        --------
        >>> blamed = tariff.tripped("rejected")
        """
        tripped = self._as_one_review().tripped(gate)
        if gate == "unsigned":
            tripped += [
                part_label(part["peril"], part["part"]) for part in self.result["parts"] if not part["result"]
            ]
        return tripped

    def add_to_history(self, folder: storage.Location | None = None, *, table: str | None = None) -> None:
        """Stores this period's figures as a review does, with each part as a model such as "theft frequency".

        Parameters
        ----------
        folder : path, optional
            A folder of Parquet files.
        table : str, optional
            Or a catalog table. A new one is made as Delta.

        Examples
        --------
        >>> tariff.add_to_history("tariff-history")
        """
        merged = self._as_one_review()
        merged.add_to_history(folder, table=table)
        for label, result in self._results_by_label().items():
            rows = (row for row in merged.result["history"] if row["model"] == label)
            result["history"] = [row | {"model": result["models"][0]["model"]} for row in rows]
        self.result = storage.with_sizes(self.result)

    def log_to_mlflow(self, experiment: str | None = None) -> str:
        """Logs every part's figures, the result and the report to a new MLflow run.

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
        >>> run = tariff.log_to_mlflow("pricing")
        """
        parts = [
            part | {"result": part["result"] and without_ids(part["result"])} for part in self.result["parts"]
        ]
        logged = storage.with_sizes(self.result | {"parts": parts})
        return log_review(self._as_one_review().result, self.to_html(), experiment, logged)

    def to_html(self) -> str:
        """The report: one page that needs no network.

        Returns
        -------
        str

        Examples
        --------
        >>> page = tariff.to_html()
        """
        return render_tariff(TariffResult.read(self.result))

    def save(self, folder: storage.Location, *, csv: bool = False) -> None:
        """Writes result.json and report.html, and removes the other files of an earlier review in the folder.

        Parameters
        ----------
        folder : path
            On the driver's disk or, with a scheme such as s3a://, wherever Spark can reach.
        csv : bool, default False
            Also write every table as CSV, and each part's repair.

        Examples
        --------
        >>> tariff.save("reviews/tariff", csv=True)
        """
        write_tariff(self, folder, tables=csv, repairs=csv)

    def _with_warning(self, warning: str) -> "TariffReview":
        """Returns a new review of the tariff with one more warning."""
        return TariffReview(self.result | {"warnings": [*self.warnings, warning]}, list(self._benchmarks.values()))

    def _repr_html_(self) -> str:
        return in_iframe(self.to_html())

    def __repr__(self) -> str:
        return tariff_summary(TariffResult.read(self.result))


def write_tariff(tariff: TariffReview, folder: storage.Location, *, tables: bool, repairs: bool) -> None:
    """Writes result.json and report.html, and the `tables` and `repairs` of every part if they are asked for."""
    write_folder(folder, tariff.result, tariff.to_html(), tables=tables, repairs=repairs)
