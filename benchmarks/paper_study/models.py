"""The paper's models, each fitted on the learning rows and predicting every row."""

from collections.abc import Callable
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, SplineTransformer

from benchmarks.paper_study.policies import CATEGORIES
from sparkcal.api.simulation.policies import FEATURES
from sparkcal.core.arrays import Flags, Floats
from sparkcal.core.families import Family
from sparkcal.findings.measuring.isotonic import Steps

POISSON = Family.named("poisson")
EPOCHS, ROUNDS = 100, 500


def _rates(book: pd.DataFrame, rows: Flags) -> tuple[Floats, Floats]:
    exposure = book["expo"].to_numpy()[rows]
    return book["claims"].to_numpy()[rows] / exposure, exposure


def _fit_and_validate(learning: Flags) -> tuple[Flags, Flags]:
    held_out = np.random.default_rng(0).random(len(learning)) < 0.2
    return learning & ~held_out, learning & held_out


def constant(book: pd.DataFrame, learning: Flags) -> Floats:
    rate, exposure = _rates(book, learning)
    return np.full(len(book), np.average(rate, weights=exposure))


def _poisson_regression(book: pd.DataFrame, learning: Flags, design: Floats) -> Floats:
    rate, exposure = _rates(book, learning)
    model = PoissonRegressor(alpha=1e-8, solver="newton-cholesky")
    return model.fit(design[learning], rate, sample_weight=exposure).predict(design)


def glm(book: pd.DataFrame, learning: Flags) -> Floats:
    """Classes of driver's and car's age, and log density."""
    terms = book[[*CATEGORIES, "power"]].assign(
        age=np.searchsorted([21, 26, 31, 41, 51, 61, 71], book["age"], side="right"),
        ac=np.minimum(book["ac"], 3),
        dens=np.log(book["dens"]),
    )
    classes = (OneHotEncoder(drop="first"), [*CATEGORIES, "age", "ac", "power"])
    return _poisson_regression(
        book, learning, make_column_transformer(classes, remainder="passthrough").fit_transform(terms)
    )


def gam(book: pd.DataFrame, learning: Flags) -> Floats:
    splines = (SplineTransformer(n_knots=8, include_bias=False), ["age", "ac", "dens"])
    terms = book.assign(ac=np.log1p(book["ac"]), dens=np.log(book["dens"]))
    design = make_column_transformer((OneHotEncoder(drop="first"), [*CATEGORIES, "power"]), splines)
    return _poisson_regression(book, learning, design.fit_transform(terms))


def network(book: pd.DataFrame, learning: Flags, *, stop_early: bool) -> Floats:
    """Three tanh layers, in batches of 100. With `stop_early`, the epochs are chosen on a fifth of the rows."""
    scaled = (MinMaxScaler((-1, 1)), ["age", "ac", "power", "dens"])
    columns = make_column_transformer((OneHotEncoder(drop="first"), CATEGORIES), scaled, sparse_threshold=0)
    design = columns.fit_transform(book.assign(dens=np.log(book["dens"])))

    def train(rows: Flags, epochs: int, after_epoch: Callable[[MLPRegressor], None]) -> MLPRegressor:
        model = MLPRegressor(
            "poisson", (20, 15, 10), "tanh", alpha=0, batch_size=100, random_state=np.random.RandomState(0)
        )
        inputs, (rate, exposure) = design[rows], _rates(book, rows)
        for _ in range(epochs):
            after_epoch(model.partial_fit(inputs, rate, sample_weight=exposure))
        return model

    epochs = EPOCHS
    if stop_early:
        fitting, held_out = _fit_and_validate(learning)
        (rate, exposure), losses = _rates(book, held_out), []
        train(
            fitting,
            EPOCHS,
            lambda m: losses.append(exposure @ POISSON.deviance(rate, m.predict(design[held_out]))),
        )
        epochs = int(np.argmin(losses)) + 1
    return train(learning, epochs, lambda _: None).predict(design)


def boosted(book: pd.DataFrame, learning: Flags, *, stop_early: bool) -> Floats:
    design = book[list(FEATURES)].astype(dict.fromkeys(CATEGORIES, "category"))
    parameters = POISSON.objective() | {"max_depth": 3, "num_leaves": 8, "learning_rate": 0.5, "verbosity": -1}
    parameters |= {"min_data_in_leaf": max(len(book) // 100, 20), "deterministic": True, "force_col_wise": True}

    def data(rows: Flags) -> lightgbm.Dataset:
        rate, exposure = _rates(book, rows)
        return lightgbm.Dataset(design[rows], rate, weight=exposure)

    rounds = ROUNDS
    if stop_early:
        fitting, held_out = map(data, _fit_and_validate(learning))
        stop = lightgbm.early_stopping(50, verbose=False)
        rounds = lightgbm.train(
            parameters, fitting, ROUNDS, valid_sets=[held_out], callbacks=[stop]
        ).best_iteration
    return np.asarray(lightgbm.train(parameters, data(learning), rounds).predict(design))


def recalibrated(book: pd.DataFrame, learning: Flags, prediction: Floats) -> Floats:
    sums = book.loc[learning, ["claims", "expo"]].groupby(prediction[learning]).sum()
    return Steps.fit(sums.index.to_numpy(), sums["claims"].to_numpy(float), sums["expo"].to_numpy(), POISSON)(
        prediction
    )


FITTED: dict[str, Callable[[pd.DataFrame, Flags], Floats]] = {
    "DNN1": partial(network, stop_early=True),
    "DNN2": partial(network, stop_early=False),
    "constant": constant,
    "GLM": glm,
    "GAM": gam,
    "GBM1": partial(boosted, stop_early=True),
    "GBM2": partial(boosted, stop_early=False),
}
