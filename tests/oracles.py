"""The paper's two statistics, written from the paper with pandas and SciPy and none of sparkcal."""

import numpy as np
from scipy.stats import ttest_1samp


def sign_statistics(book, response, exposure, prediction, benchmark, policy_id=None):
    earlier, test = book[book["split"] != "test"], book[book["split"] == "test"]
    price = test[prediction].to_numpy()
    totals = earlier.assign(total=earlier[exposure] * earlier[benchmark]).groupby(prediction)
    knots = totals["total"].sum() / totals[exposure].sum()
    residual = test[response] - test[exposure] * price
    statistics = []
    for challenger in (test[benchmark].to_numpy(), np.interp(price, knots.index, knots)):
        z = residual * np.where(np.abs(challenger / price - 1) <= 1e-7, 0.01, np.sign(challenger - price))
        statistics.append(ttest_1samp(z.groupby(test[policy_id]).sum() if policy_id else z, 0).statistic)
    return statistics
