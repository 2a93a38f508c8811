"""The public `Repair`, which can be read, saved, loaded, exported and applied to new policies."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa

from sparkcal.core import storage
from sparkcal.core.arrays import Floats
from sparkcal.core.conditions.clauses import Rule
from sparkcal.core.conditions.sql import DIALECTS, SqlColumn, sql_comment
from sparkcal.core.errors import unknown_name
from sparkcal.core.stored import store_json, stored_json
from sparkcal.findings.repair import sheets
from sparkcal.findings.repair.correction import Correction
from sparkcal.findings.repair.workbook import CoverLine, Filing, build_workbook
from sparkcal.spark.batch import Batch, feature_column

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkcal.reading.frames import Table


@dataclass(frozen=True, repr=False)
class Repair:
    """A base factor times rules or tables, and perhaps a power of the prediction.

    Made by `Review.repair`, or by `load`.

    Attributes
    ----------
    prediction : str
        The column that it corrects.

    Examples
    --------
    >>> repair = review.repair()
    >>> repair.prediction
    'glm'
    """

    prediction: str
    _correction: Correction
    _is_probability: bool
    _warning: str | None = field(default=None, compare=False)  # why its review does not recommend it
    _filing: Filing = field(default_factory=Filing, compare=False)  # what its review adds to the workbook

    @property
    def rules(self) -> pd.DataFrame:
        """The whole repair as one list of conditions and factors.

        Returns
        -------
        pandas.DataFrame
            The base factor, then one row for each rule or cell of a table. Last come the four figures
            of a power, if there is one, and any limits on the product.

        Examples
        --------
        >>> list(repair.rules.columns)
        ['rule', 'factor']
        """
        return sheets.as_rules(self._correction)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The rating tables, of a review with `repair_form` "tables" or "auto".

        Returns
        -------
        dict of pandas.DataFrame
            By the table's name: one row for each cell, with its band or level of each feature, and its `factor`.

        Examples
        --------
        >>> factors = {name: table["factor"] for name, table in repair.tables.items()}
        """
        return {table.name: sheets.as_frame(table) for table in self._correction.tables}

    def transform(
        self, policies: "Table", *, prediction: str | None = None, column: str = "repaired"
    ) -> "DataFrame":
        """Adds the prediction times its factor as a column. A probability stops at 1.

        Parameters
        ----------
        policies : table, path or table name
            Rows with the prediction and the features that the repair uses. A power of a prediction that is a
            total also needs the exposure.
        prediction : str, optional
            The column to correct, if it has another name than in the review.
        column : str, default 'repaired'
            The name of the new column.

        Returns
        -------
        pyspark.sql.DataFrame
            The policies with the new column.

        Examples
        --------
        >>> repair.transform(policies).columns[-1]
        'repaired'
        """
        from sparkcal.reading import columns  # a repair also loads without Spark
        from sparkcal.reading.money_columns import with_numbers
        from sparkcal.reading.predictions import with_struct_fields
        from sparkcal.reading.sources import whole_table

        kinds, power = self._correction.kinds, self._correction.power
        prediction, features = prediction or self.prediction, list(kinds)
        exposure = [power.exposure] if power and power.exposure else []  # its column, if the power needs it
        categoricals = [name for name in features if kinds[name] == "category"]
        numbers = [name for name in features if kinds[name] == "number"]
        original = whole_table(policies, typed=[prediction, *exposure, *features], codes=categoricals)
        frame = with_numbers(with_struct_fields(original, [prediction]), [prediction, *exposure, *numbers], [])

        def repair_prices(inputs: list[pa.ChunkedArray]) -> Floats:
            """The inputs are the features, then the exposure if it is needed, and last the prediction."""
            rows = Batch(pa.table({feature_column(index): values for index, values in enumerate(inputs)}))
            *other_inputs, predicted = inputs
            prices = rates = predicted.to_numpy()
            if power and exposure:
                *_, exposure_values = other_inputs
                rates = power.rates_from_totals(prices, exposure_values.to_numpy())
            prices = prices * self._correction.factors(rows, features, rates)
            return np.minimum(prices, 1) if self._is_probability else prices

        read_prediction = columns.probability if self._is_probability else columns.number
        price = read_prediction(frame, prediction)
        inputs = [columns.feature(frame, name, kind) for name, kind in kinds.items()]
        inputs += [columns.number(frame, name) for name in exposure]
        repaired = columns.with_computed(frame, column, repair_prices, [*inputs, price])
        return repaired.select(*map(columns.quoted, (*original.columns, column)))

    def to_sql(self, dialect: str = "spark", *, prediction: str | None = None) -> str:
        """The factor to multiply the prediction by, as one SQL expression.

        A comment in it says so if the repair is not recommended.

        Parameters
        ----------
        dialect : {'spark', 'ansi'}, default 'spark'
            The second also runs on PostgreSQL, DuckDB and SQLite.
        prediction : str, optional
            The prediction's column, if that is not the review's. The factor reads it to take a power, and to
            stop a probability at 1.

        Returns
        -------
        str

        Examples
        --------
        >>> repaired = policies.selectExpr("*", f"glm * {repair.to_sql()} AS repaired")
        """
        if dialect not in DIALECTS:
            raise unknown_name("dialect", dialect, DIALECTS)
        factor = self._correction.to_sql(dialect, prediction or self.prediction)
        if self._is_probability:
            probability = SqlColumn(prediction or self.prediction, "number", dialect)
            factor = f"(CASE WHEN {probability} * {factor} > 1 THEN 1E0 / {probability}\nELSE {factor} END)"
        return f"({sql_comment(self._warning)}\n{factor})" if self._warning else factor

    def to_excel(self, path: storage.Location) -> None:
        """Writes a workbook that can be filed.

        The first sheet has the base factor, limits and rules, beside the decision. Each table has a sheet, with
        the claims behind its factors. Grids, the impact and the fairness follow.

        Parameters
        ----------
        path : path
            The file to write. It needs sparkcal's extra 'excel'.

        Examples
        --------
        >>> repair.to_excel("repair.xlsx")
        """
        storage.write_bytes(path, self._workbook())

    def _workbook(self) -> bytes:
        """The content of the Excel file, with any warning first on its cover."""
        warning = [CoverLine("Warning", self._warning, "alert")] if self._warning else []
        filing = replace(self._filing, cover=[*warning, *self._filing.cover])
        return build_workbook(self.prediction, self._correction, filing, is_probability=self._is_probability)

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all.

        Parameters
        ----------
        path : path
            On the driver's disk or, with a scheme such as s3a://, wherever Spark can reach.

        Examples
        --------
        >>> repair.save("repair.json")
        """
        correction = self._correction
        content = {
            "prediction": self.prediction,
            "is_probability": self._is_probability,
            "rules": [Rule((), correction.base), *correction.rules],
            "tables": correction.tables,
            "most_change": correction.most_change,
            "power": correction.power,
            "warning": self._warning,
            "filing": self._filing,
        }
        store_json(path, "repair", content)

    @classmethod
    def load(cls, path: storage.Location) -> "Repair":
        """Opens what `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : path
            The JSON file.

        Returns
        -------
        Repair

        Examples
        --------
        >>> repair.save("repair.json")
        >>> repair = sparkcal.Repair.load("repair.json")
        """
        with stored_json(path, "repair") as stored:
            base_rule, *rules = stored["rules"]
            parts = {name: stored[name] for name in ("tables", "most_change", "power")}
            correction = msgspec.convert({"base": base_rule["factor"], "rules": rules, **parts}, Correction)
            filing = msgspec.convert(stored["filing"], Filing)
            return cls(stored["prediction"], correction, stored["is_probability"], stored["warning"], filing)

    def __repr__(self) -> str:
        correction = self._correction
        rules = sheets.as_rules(replace(correction, tables=(), power=None))
        lines = [f"Repair of {self.prediction}:"]
        for rule, factor in rules.itertuples(index=False):
            lines.append(f"  x {factor:<8g} {rule}")
        for table in correction.tables:
            lines.append(f"  table {table.name}: {min(table.factors):g} to {max(table.factors):g}")
        if correction.power:
            lines.append(f"  x {correction.power.formula(self.prediction)}")
        if self._warning:
            lines.append(self._warning)
        return "\n".join(lines)
