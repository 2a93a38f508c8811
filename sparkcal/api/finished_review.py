"""The object that a review returns. It needs no Spark."""

from collections.abc import Callable

import pandas as pd

from sparkcal.api.finished import Finished, result_file
from sparkcal.benchmark.saved import Benchmark
from sparkcal.core import storage
from sparkcal.core.errors import unknown_name
from sparkcal.core.stored import stored_json
from sparkcal.findings.repair.saved import Repair
from sparkcal.report.exports import csv_text, repair_of
from sparkcal.report.page import render
from sparkcal.report.summary import summary
from sparkcal.result.format import table_names, table_of
from sparkcal.result.model import Result
from sparkcal.result.pairs import pair_frame
from sparkcal.result.reading import read_result


class Review(Finished[Result]):
    """A finished review. Print it for the verdict; a notebook shows its report. Made by `sparkcal.review`.

    Attributes
    ----------
    benchmark : Benchmark or None
        The fitted benchmark. None if it was a column, and after `load`.

    Examples
    --------
    >>> review = sparkcal.review(policies, response="claims", exposure="expo", predictions=["glm"],
    ...                          features=["age", "gas"], policy_id="id")
    >>> verdict = str(review)
    """

    benchmark: Benchmark | None

    def __init__(self, result: Result, benchmark: Benchmark | None = None) -> None:
        super().__init__(result)
        self.benchmark = benchmark

    def _with_each_result(self, change: Callable[[Result], Result]) -> Result:
        return change(self._result)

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
        with stored_json(result_file(path), "result") as stored:
            return cls(read_result(stored))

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
        content = self._content
        if name not in table_names(content):
            raise unknown_name("table", name, table_names(content))
        return table_of(content, name)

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
        return pair_frame(self._result.model(model), first, second)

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
        return repair_of(self._result, self._result.model(model))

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
        return render(self._result)

    def __repr__(self) -> str:
        return summary(self._result)
