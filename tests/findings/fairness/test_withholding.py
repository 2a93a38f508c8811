"""Nothing about fewer than ten policies of a protected group can be read from a result, or got by subtraction."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

from benchmarks import fairness as study
from sparkcal.api.in_memory import review_in_memory
from sparkcal.findings.fairness.withholding import Withheld, differ_by_a_few, pooled_groups
from sparkcal.findings.segments.by_pair import WITHHELD
from tests.support import QUICK

MANY = settings(QUICK, max_examples=150)


def counts(random, *shape):
    return random.choice([0, 0, 1, 3, 9, 10, 12, 40, 300, 300], shape).astype(float)


def with_large_groups(policies):
    totals = policies.reshape(len(policies), -1).sum(axis=1)
    return policies[totals >= 10]


def published(withheld):
    """The cells that each figure of a table adds up: plain cells, a level's withheld ones, and a group's total."""
    cells = np.eye(withheld.cells.size).reshape(-1, *withheld.cells.shape)
    by_level = [
        (cells[withheld.cells.ravel()] * (np.arange(cells.shape[2]) == level)).sum(axis=0)
        for level in range(cells.shape[2])
    ]
    by_group = cells.reshape(*withheld.cells.shape, *withheld.cells.shape).sum(axis=1)
    return [*cells[~withheld.cells.ravel()], *by_level, *by_group]


def smallest_set_within_a_group_that_follows(policies, figures):
    """By brute force: the fewest policies of one group whose sum is a combination of the figures, if any."""
    unknown = null_space(np.reshape(figures, (len(figures), -1)))
    unknown = unknown.reshape(len(policies), policies[0].size, -1)
    sizes = [np.inf]
    for of_group, cells in zip(unknown, policies.reshape(len(policies), -1), strict=True):
        chosen = (np.arange(2 ** len(cells))[:, None] >> np.arange(len(cells))) & 1
        follows = np.abs(chosen @ of_group).sum(axis=1) < 1e-9
        sizes += [size for size in (chosen @ cells)[follows] if size]
    return min(sizes)


@MANY
@given(st.integers(0, 10**6))
def test_no_combination_of_a_tables_figures_gives_a_few_policies(seed):
    policies = with_large_groups(counts(np.random.default_rng(seed), 4, 6))
    if len(policies) > 1:
        assert smallest_set_within_a_group_that_follows(policies, published(Withheld.of(policies))) >= 10


@MANY
@given(st.integers(0, 10**6))
def test_a_small_difference_between_two_tables_is_found_as_by_brute_force(seed):
    random = np.random.default_rng(seed)
    policies = (counts(random, 3, 4) * (random.random((3, 4)) < 0.7))[None]
    nothing = [Withheld(np.zeros(1, bool), np.zeros(levels, bool)) for levels in (3, 4)]
    sides = (np.arange(2**7)[:, None] >> np.arange(7)) & 1
    differences = [(policies[0] * (side[:3, None] != side[3:])).sum() for side in sides]
    assert differ_by_a_few(policies, *nothing) == any(0 < difference < 10 for difference in differences)


@MANY
@given(st.integers(0, 10**6))
def test_every_group_that_is_shown_has_ten_policies_and_none_is_lost(seed):
    policies = counts(np.random.default_rng(seed), 5)
    shown = np.bincount(pooled_groups(policies, other=4), policies)
    assert shown.sum() == policies.sum()
    assert policies.sum() < 10 or shown[shown > 0].min() >= 10


def test_a_table_without_small_cells_withholds_nothing():
    assert not Withheld.of(np.array([[10.0, 0, 50], [12, 30, 0]])).cells.any()


@pytest.fixture(scope="module")
def book():
    """Two rows a policy. One person is an astronaut, in the sector of the pilots and the stewards."""
    random = np.random.default_rng(0)
    book = study.policies(4_000, random).assign(religion=random.choice(["a", "b", "c"], 4_000, p=[0.6, 0.3, 0.1]))
    book["job"] = random.choice(
        ["pilot", "steward", "baker", "cook", "diver"], 4_000, p=[0.3, 0.3, 0.2, 0.15, 0.05]
    )
    book.loc[7, "job"] = "astronaut"
    book["sector"] = book["job"].map({"baker": "food", "cook": "food", "diver": "sea"}).fillna("air")
    book.loc[20:25, "religion"], book.loc[30, "religion"] = "a small faith", None
    return study.with_claims(book.loc[book.index.repeat(2)].reset_index(drop=True), random)


def reviewed(book, **settings):
    return review_in_memory(book, **study.SETTINGS | {"protected": ["religion"]} | settings)


def test_a_job_that_one_person_has_gives_away_no_religion(book):
    review = reviewed(book, features=["age", "job"])
    cells = review.by_pair("religion", "job")
    assert list(cells.query("job == 'astronaut'")["religion"]) == [WITHHELD]
    shown = cells[cells["religion"] != WITHHELD]
    totals = review.table("by_feature").query("feature == 'religion'").set_index("level")["rows"]
    assert (totals - shown.groupby("religion")["rows"].sum()).min() >= 20
    assert (shown["rows"].min() >= 20, shown["rows"].sum() > 0.9 * len(book)) == (True, True)


def test_a_sector_less_its_jobs_gives_away_no_religion(book):
    review = reviewed(book, features=["job", "sector"])
    assert set(review.by_pair("religion", "job")["religion"]) == {WITHHELD}
    assert WITHHELD not in set(review.by_pair("religion", "sector")["religion"])


def test_a_few_policies_of_rare_groups_are_shown_with_the_smallest_other_group(book):
    review = reviewed(book)
    assert "a small faith" not in json.dumps(review.result)
    assert list(review.table("fairness")["group"]) == ["a", "b", "c and (other)"]
    totals = review.table("by_feature").query("feature == 'religion'")["rows"]
    assert list(totals) == list(book["religion"].where(book["religion"].isin(["a", "b"]), "c").value_counts())


def test_so_are_those_of_a_group_that_is_given_by_probabilities(book):
    certain = pd.get_dummies(book["religion"], dtype=float)
    review = reviewed(book.join(certain), protected={"religion": list(certain)})
    fairness = review.table("fairness")
    assert list(fairness["group"]) == ["a", "b", "c and (other)"]
    assert fairness["exposure_share"].sum() == pytest.approx(1)


def test_a_twin_that_is_judged_on_other_rows_has_no_figures_by_group(book):
    review = reviewed(book, recalibrate=True)
    assert set(review.table("fairness")["model"]) == set(review.table("fairness_drivers")["model"]) == {"price"}
    of_twin = [row for table in ("by_feature", "pairs") for row in review.result[table] if row["model"] != "price"]
    assert of_twin
    assert "religion" not in json.dumps(of_twin)
