"""A model's isotonic recalibration, to keep and to apply."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec

from sparkcal.core import storage
from sparkcal.core.stored import store_json, stored_json
from sparkcal.findings.measuring.isotonic import Steps

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkcal.reading.frames import Table


@dataclass(frozen=True)
class Recalibration:
    """A rising step function that turns a model's predictions into recalibrated rates.

    It maps a prediction to `rates[k]`, where k of the `jumps` lie at or below it.
    Made by `sparkcal.fit_recalibration`, or by `load`.

    Attributes
    ----------
    jumps, rates : tuple of float
        There is one rate more than there are jumps.
    prediction : str
        The column that it was fitted to.

    Examples
    --------
    >>> recalibration = sparkcal.fit_recalibration(policies, response="claims", exposure="expo", prediction="glm")
    >>> len(recalibration.rates) - len(recalibration.jumps)
    1
    """

    jumps: tuple[float, ...]
    rates: tuple[float, ...]
    prediction: str

    def transform(
        self, policies: "Table", *, prediction: str | None = None, column: str = "recalibrated"
    ) -> "DataFrame":
        """Adds the recalibrated rate as a column. A missing prediction gives null.

        Parameters
        ----------
        policies : table, path or table name
            Rows with the prediction.
        prediction : str, optional
            The column to recalibrate, if it has another name than in the fit.
        column : str, default 'recalibrated'
            The name of the new column.

        Returns
        -------
        pyspark.sql.DataFrame
            The policies with the new column.

        Examples
        --------
        >>> recalibration.transform(policies).columns[-1]
        'recalibrated'
        """
        from sparkcal.reading import columns  # a recalibration also loads without Spark
        from sparkcal.reading.money_columns import with_numbers
        from sparkcal.reading.predictions import with_struct_fields
        from sparkcal.reading.sources import whole_table

        steps, name = Steps(self.jumps, self.rates), prediction or self.prediction
        original = whole_table(policies, typed=[name])
        frame = with_numbers(with_struct_fields(original, [name]), [name], [])
        frame = columns.with_computed(
            frame, column, lambda inputs: steps(inputs[0].to_numpy()), [columns.number(frame, name)]
        )
        return frame.select(*map(columns.quoted, (*original.columns, column)))

    def save(self, path: storage.Location) -> None:
        """Writes one JSON file, whole or not at all.

        Parameters
        ----------
        path : path
            On the driver's disk or, with a scheme such as s3a://, wherever Spark can reach.

        Examples
        --------
        >>> recalibration.save("recalibration.json")
        """
        store_json(path, "recalibration", self)

    @classmethod
    def load(cls, path: storage.Location) -> "Recalibration":
        """Opens what `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : path
            The JSON file.

        Returns
        -------
        Recalibration

        Examples
        --------
        >>> recalibration.save("recalibration.json")
        >>> recalibration = sparkcal.Recalibration.load("recalibration.json")
        """
        with stored_json(path, "recalibration") as stored:
            return msgspec.convert(stored, cls)
