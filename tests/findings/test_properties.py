"""What must hold for every measure, whatever the batches."""

from dataclasses import is_dataclass, replace
from functools import cache, reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import scenarios
from sparkcal.api.concluding import finish
from sparkcal.api.in_memory import analyse_in_memory, draw_sets, working_rows
from sparkcal.core.arrays import merge_states
from sparkcal.core.settings import Settings
from sparkcal.result.format import TABLES
from sparkcal.spark.batch import Batch
from tests.support import QUICK, SIMULATED, assert_same_results, review_in_memory, simulated

BOOKS = {
    "panel": lambda: scenarios.frailty(0, 1_200),
    "amounts": lambda: scenarios.pure_premium(0, 8_000, scenarios.pareto_sizes),
    "yes/no": lambda: scenarios.yes_or_no(0, 4_000),
}


@cache
def analysed(kind):
    history = BOOKS[kind]()
    table, truth = history.table, history.models["model"]
    table = table.append_column("right", [truth]).append_column(
        "wrong", [truth * np.where(table["age"].to_numpy() < 45, 0.3, 1)]
    )
    settings = Settings.build({**SIMULATED, "predictions": ["wrong", "right"], **history.settings})
    sets = draw_sets(table["id"].to_numpy(), 0)
    return analyse_in_memory(table, sets, settings), working_rows(table, sets, settings)


def states_of_pieces(kind, shares):
    """The rows, cut between policies."""
    analysis, rows = analysed(kind)
    starts = np.flatnonzero(np.diff(rows.policy)) + 1
    ends = [0, *sorted({starts[int(share * (len(starts) - 1))] for share in shares}), len(rows)]
    return [analysis.scan(Batch(rows.table.slice(start, stop - start))) for start, stop in pairwise(ends)]


def numbers(state):
    if is_dataclass(state) or isinstance(state, dict):
        state = tuple(value for _, value in sorted((vars(state) if is_dataclass(state) else state).items()))
    if isinstance(state, tuple):
        return np.concatenate([[], *map(numbers, state)])
    return np.ravel([] if state is None else state)


@pytest.mark.parametrize("kind", BOOKS)
@QUICK
@given(st.floats(0, 0.45), st.floats(0.55, 1))
def test_merging_is_associative(kind, first, second):
    a, b, c = states_of_pieces(kind, [first, second])
    left, right = merge_states(merge_states(a, b), c), merge_states(a, merge_states(b, c))
    for measure in left[0]:
        np.testing.assert_allclose(
            *(numbers(side[0][measure]) for side in (left, right)), rtol=1e-9, atol=1e-9, err_msg=measure
        )


@pytest.mark.parametrize("kind", BOOKS)
@QUICK
@given(st.lists(st.floats(0, 1), min_size=1, max_size=4), st.randoms())
def test_any_batches_in_any_order_give_the_same_figures(kind, shares, random):
    (analysis, _), pieces = analysed(kind), states_of_pieces(kind, shares)
    random.shuffle(pieces)
    models = [
        replace(model, states=states, _figures={})
        for model, states in zip(analysis.models, reduce(merge_states, pieces), strict=True)
    ]
    assert_same_results(finish(replace(analysis, models=models)), finish(analysis), TABLES)


@QUICK
@given(st.floats(0.01, 0.99), st.integers(0, 100))
def test_cutting_a_policys_row_in_two_changes_no_total(share, seed):
    book = simulated(2_000, seed)
    first = book.assign(
        expo=share * book["expo"], claims=np.random.default_rng(seed).binomial(book["claims"], share)
    )
    second = book.assign(expo=book["expo"] - first["expo"], claims=book["claims"] - first["claims"])
    settings = {**SIMULATED, "predictions": ["glm"], "benchmark": "true_rate", "scope": "tests"}
    whole, cut = (
        review_in_memory(rows, **settings) for rows in (book, pd.concat([first, second]).sort_values("id"))
    )
    for name, columns in {
        "models": ["actual_to_expected", "actual_to_expected_upper", "gini"],
        "bins": ["exposure", "actual", "expected", "actual_to_expected_lower"],
        "curves": ["exposure_share", "expected_share", "actual_share"],
    }.items():
        np.testing.assert_allclose(cut.table(name)[columns], whole.table(name)[columns])
