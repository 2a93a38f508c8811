import pickle

import lightgbm
import numpy as np
import pyarrow as pa
import pytest

from sparkcal.benchmark.scorer import Scorer
from sparkcal.core.conditions.binning import Binning, tree_matrix


@pytest.mark.parametrize("seed", range(12))
def test_scorer_matches_lightgbm_on_every_code(seed):
    random = np.random.default_rng(seed)
    binnings = [
        Binning("number", cuts=tuple(range(random.integers(1, 249)))),
        Binning("number", cuts=(0.0, 1.0)),
        Binning("category", levels=tuple(map(str, range(random.integers(2, 300))))),
        Binning("category", levels=("a", "b")),
    ]
    # On odd seeds, missing values and the last code appear only when scoring.
    unseen = seed % 2
    codes = [random.integers(unseen, binning.size - unseen, 3_000) for binning in binnings]
    label = sum(np.sin(column * random.random()) for column in codes) + random.normal(size=3_000)
    depth = (1, 2, 3, 3, 3, 5)[seed % 6]
    parameters = {"max_depth": depth, "num_leaves": 2**depth, "verbosity": -1, "min_data_per_group": 5}
    data = lightgbm.Dataset(tree_matrix(binnings, codes), label, categorical_feature=[2, 3])
    booster = lightgbm.train(parameters | {"num_threads": 1}, data, int(random.integers(1, 40)))
    fresh = [random.integers(0, binning.size, 20_000) for binning in binnings]
    scorer = pickle.loads(pickle.dumps(Scorer(booster.model_to_string(), binnings)))
    np.testing.assert_allclose(scorer(fresh), booster.predict(tree_matrix(binnings, fresh)), atol=1e-13)
    assert len(scorer([column[:0] for column in fresh])) == 0


@pytest.mark.parametrize("whole_numbers", [True, False])
def test_a_value_on_a_cut_belongs_below_it(whole_numbers):
    binning = Binning("number", cuts=(-3.0, 0.0, 7.0), whole_numbers=whole_numbers)
    values = [None, np.nan, -np.inf, -3, -2.5, -0.0, 1e-9, 7, 7.5, 1e300, np.inf]
    assert list(binning.codes(pa.chunked_array([values]))) == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 4]


def test_rare_and_unseen_levels_share_a_code():
    column = pa.chunked_array([["a", "a", "b", "b", "c", None]])
    binning = Binning.fit(column, "category", np.ones(6), bins=9, levels=2)
    assert (binning.levels, binning.pooled_levels) == (("a", "b"), 1)
    assert list(binning.codes(pa.chunked_array([[None, "a", "b", "c", "new"]]))) == [0, 1, 2, 3, 3]
