"""The object that `review_tariff` returns. It needs no Spark."""

from collections.abc import Callable, Mapping

import pandas as pd

from sparkcal.api.finished import Finished, result_file
from sparkcal.api.finished_review import Review
from sparkcal.benchmark.saved import Benchmark
from sparkcal.core import storage
from sparkcal.core.errors import InputError, unknown_name
from sparkcal.core.stored import stored_json
from sparkcal.report.sentences.tariff import tariff_summary
from sparkcal.report.tariff_page import render_tariff
from sparkcal.result.format import tariff_tables
from sparkcal.result.model import Result
from sparkcal.result.reading import read_tariff
from sparkcal.result.tariff import TOO_FEW, TariffResult

_TABLES_OF_THE_TOTAL = ("impact", "large_changes", "impact_movers", "fairness", "fairness_drivers")


class TariffReview(Finished[TariffResult]):
    """A finished review of a tariff. Print it for the verdict. Made by `sparkcal.review_tariff`.

    Examples
    --------
    >>> verdict = str(tariff)
    """

    def __init__(self, result: TariffResult, benchmarks: Mapping[int, Benchmark | None] | None = None) -> None:
        super().__init__(result)
        self._benchmarks = benchmarks or {}  # by the position of their part

    def _with_each_result(self, change: Callable[[Result], Result]) -> TariffResult:
        return self._result.with_each_part(lambda _, result: change(result)).with_notes()

    def _review_of(self, position: int) -> Review:
        part = self._result.parts[position]
        if part.result is None:
            raise InputError(f"{part.label}: {TOO_FEW}")
        return Review(part.result, self._benchmarks.get(position))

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
        with stored_json(result_file(path), "tariff") as stored:
            return cls(read_tariff(stored))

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
        tables = tariff_tables(self._content)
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
    def total(self) -> Review:
        """The review of the total premium against all claims.

        Returns
        -------
        Review

        Examples
        --------
        >>> level = tariff.total.models["actual_to_expected"][0]
        """
        return self._review_of(len(self._result.parts) - 1)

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
        positions = {each.part: number for number, each in enumerate(self._result.parts) if each.peril == peril}
        if not positions:
            raise unknown_name("peril", peril, self._result.perils)
        if part not in positions:
            raise unknown_name(f"part of {peril!r} called", part, positions)
        return self._review_of(positions[part])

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

    def to_html(self) -> str:
        """The report: one page that needs no network.

        Returns
        -------
        str

        Examples
        --------
        >>> page = tariff.to_html()
        """
        return render_tariff(self._result)

    def __repr__(self) -> str:
        return tariff_summary(self._result)
