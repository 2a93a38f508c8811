"""What is really wrong with each model, from the true rates. It explains which test can see what."""

import numpy as np
import pandas as pd

from benchmarks.paper_study.published import MODELS
from sparkcal.core.arrays import Integers
from sparkcal.core.conditions.binning import weighted_cuts
from sparkcal.core.settings import LEARNING, TEST

_BINS = 20


def true_faults(book: pd.DataFrame, sets: Integers) -> pd.DataFrame:
    """In per cent. The first four are shares of the expected claims outside the learning set."""
    unseen, rows = book[sets > LEARNING], {}
    exposure = unseen["expo"].to_numpy()
    for model in MODELS:
        price = unseen[model].to_numpy()
        error = exposure * (unseen["true_rate"] - price) / (exposure @ price)
        price_bin = np.searchsorted(weighted_cuts(price, exposure, _BINS), price)
        rows[model] = {
            "in total": error.sum(),
            f"between {_BINS} price bins": error.groupby(price_bin).sum().abs().sum(),
            "between distinct prices": error.groupby(price).sum().abs().sum(),
            "between policies": error.abs().sum(),
            "repeated prices": book.loc[sets == TEST, model].isin(book.loc[sets < TEST, model]).mean(),
        }
    return 100 * pd.DataFrame(rows).T
