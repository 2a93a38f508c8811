"""A filter gives exactly the review of tables that were filtered beforehand, here with pandas."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkcal
from sparkcal.book.filtering import Filter
from sparkcal.core.stored import to_builtins
from tests.support import QUICK, prepared, simulated

DATES = {"cover_start": "start", "cover_end": "end", "claim_date": "loss", "exposure": "earned_exposure"}
COUNTS = {"response": "claim_count", "predictions": ["rate"], "benchmark": "rate", "policy_id": "id"}
# In SQL, and as pandas reads it. The last two keep some rows of a policy, and leave others out.
CONDITIONS = {
    "line = 'slow'": "line == 'slow'",
    "line = 'quick' and run between 1 and 2": "line == 'quick' and run <= 2",
    "year(start) > 2023 AND (line = 'slow' OR age > 40)": "year > 2023 and (line == 'slow' or age > 40)",
    "year <> 2024": "year != 2024",
}


def two_lines(seed, policies=150):
    """Three years of each policy, in lines that report in 300 and 15 days. Each payment has its policy's `row`."""
    random = np.random.default_rng(seed)
    each = pd.DataFrame({"id": range(policies), "line": random.choice(["slow", "quick"], policies)})
    each = each.assign(age=random.integers(20, 60, policies), run=random.integers(1, 4, policies))
    book = each.merge(pd.Series([2023, 2024, 2025], name="year"), "cross").assign(rate=0.8, size=900.0)
    book["start"] = pd.to_datetime(book["year"].astype(str))
    book["end"] = book["start"] + pd.DateOffset(years=1)  # the day on which the renewal starts
    book["weight"] = 1.0 + book["id"] % 3
    rows = book.index.repeat(random.poisson(0.8, len(book)))
    claims = pd.DataFrame({"row": rows, "id": book["id"][rows].to_numpy(), "no": range(len(rows))})
    is_slow = (book["line"][rows] == "slow").to_numpy()
    days = random.choice([0, *random.integers(0, 365, 9)], len(rows))
    claims["loss"] = book["start"][rows].to_numpy() + pd.to_timedelta(days, "D")
    claims["told"] = claims["loss"] + pd.to_timedelta(random.exponential(np.where(is_slow, 300, 15)).round(), "D")
    claims["paid"] = random.exponential(np.where(is_slow, 2_000, 200)).round()
    claims["cause"] = random.choice(["glass", "theft"], len(rows))
    claims = pd.concat([claims, claims[::3].assign(paid=50.0), claims[:2].assign(id=-1, row=-1)])
    return book, claims[claims["told"] <= "2025-12-31"].reset_index(drop=True)


def beforehand(book, claims, query):
    kept = book.query(query)
    return kept, claims[claims["row"].isin([*kept.index, -1])]


def as_tables(book, claims, with_scores):
    tables = {"policies": book, "claims": claims.drop(columns="row")}
    if with_scores:
        tables |= {"policies": book.drop(columns=["rate", "run"]), "scores": book[["id", "year", "rate", "run"]]}
    return tables | ({"scores_on": ["id", "year"]} if with_scores else {})


def rounded(value):
    return json.loads(json.dumps(to_builtins(value)), parse_float=lambda number: float(f"{float(number):.9g}"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CONDITIONS)))
def test_the_rows_and_their_profile_are_those_of_tables_filtered_beforehand(spark, seed):
    """Each choice below is made both ways, and in every combination with each of the others but one."""
    condition, query = list(CONDITIONS.items())[seed]
    first, second = divmod(seed, 2)
    settings = COUNTS | DATES | {"valuation_date": "2025-12-31", "claim_amount": "paid"}
    settings |= {"report_date": "told"} if not first else {"response": "claim_amount", "family": "tweedie"}
    settings |= {"claim_id": "no", "large_claim_cap": 1_500} if first == second else {"weight": "weight"}
    book, claims = two_lines(seed)
    found_rows, found = prepared(**as_tables(book, claims, second), **settings, filter=condition)
    rows, expected = prepared(**as_tables(*beforehand(book, claims, query), second), **settings)
    assert 0 < len(rows) < len(book)
    pd.testing.assert_frame_equal(
        *(table.sort_values(list(table), ignore_index=True) for table in (found_rows, rows))
    )
    assert rounded(asdict(found) | {"cells": None}) == rounded(asdict(expected) | {"cells": None})


def assert_same_but_for_the_line(found, expected):
    line = found["assumptions"][-1]
    unsaid = dict.fromkeys(("created", "input", "sizes"))
    assert rounded(found | unsaid | {"assumptions": found["assumptions"][:-1]}) == rounded(expected | unsaid)
    return line


@pytest.mark.long
def test_a_whole_tariff_is_that_of_tables_filtered_beforehand_and_says_what_was_left_out(spark):
    book, claims = two_lines(7, policies=300)
    claims.loc[claims["id"].isin(book.query("line == 'quick'")["id"]), "cause"] = "hail"
    settings = DATES | {"policy_id": "id", "features": ["age"], "engine": "lightgbm", "rounds": 3}
    settings |= {"claim_peril": "cause", "claim_amount": "paid", "report_date": "told", "earn_to": "2025-12-31"}
    settings["perils"] = {"theft": {"frequency": "rate", "severity": "size", "large_claim_cap": 2_000}}
    found = sparkcal.review_tariff(**as_tables(book, claims, False), **settings, filter="line = 'slow'")
    kept, kept_claims = beforehand(book, claims, "line == 'slow'")
    expected = sparkcal.review_tariff(**as_tables(kept, kept_claims, False), **settings)
    for name in ("waterfall", "claims", "warnings"):
        assert rounded(found.result[name]) == rounded(expected.result[name])
    for part, alike in zip(found.result["parts"], expected.result["parts"], strict=True):
        assert assert_same_but_for_the_line(part["result"], alike["result"]) == (
            f"Only the rows that meet line = 'slow' were read. That leaves out {len(book) - len(kept)} rows of "
            f"the policies, and with them {len(claims) - len(kept_claims)} rows of the claims table."
        )


@pytest.mark.slow
def test_the_money_and_the_caps_share_are_those_of_the_weighted_rows_under_review(spark):
    book = simulated(6_000).eval("rate = 4 * true_rate * (1 - 0.6 * (age < 40))").eval("weight = 1 + 9 * (id % 2)")
    claims = book.loc[book.index.repeat(np.random.default_rng(0).poisson(4 * book["expo"] * book["true_rate"]))]
    claims = claims.eval("paid = 100 + 900 * (id % 2) + 5_000 * (id % 7 == 0)")
    settings = COUNTS | {"exposure": "expo", "weight": "weight", "features": ["age"], "claim_amount": "paid"}
    settings |= {
        "claims": claims[["id", "paid"]],
        "large_claim_cap": 2_000,
        "filter": "age < 70 and claim_count < 3",
    }
    kept = claims[(claims["age"] < 70) & (claims.groupby("id")["id"].transform("size") < 3)]
    capped = kept["weight"] @ kept["paid"].clip(upper=2_000)
    [model] = sparkcal.review(book, **settings).result["models"]
    assert model["repair_moved_amount"] == pytest.approx(model["repair_moved_share"] * capped)
    _, profile = prepared(book, **settings)
    assert profile.claim_amounts == pytest.approx((capped, kept["weight"] @ kept["paid"] - capped))


@pytest.mark.slow
def test_claims_that_either_row_could_take_are_still_refused(spark):
    book, claims = two_lines(0, policies=5)
    with pytest.raises(sparkcal.InputError, match="would match several rows"):
        prepared(book, claims, **COUNTS, filter="year = 2025")


@pytest.mark.slow
def test_a_claim_without_a_policy_goes_only_if_its_own_columns_fail_the_filter(spark):
    policies = pd.DataFrame({"id": [1, 2], "line": ["home", "motor"], "rate": 1.0})
    claims = pd.DataFrame({"id": [1, 2, 3, 4, 5], "line": ["motor", "motor", "motor", "home", None]})
    _, profile = prepared(policies, claims, **COUNTS, fractions=(0, 0, 1), filter="line = 'home'")
    assert [getattr(profile.claims, fate).claims for fate in ("matched", "without_policy")] == [1, 2]


@pytest.mark.slow
def test_with_scores_the_partitions_that_are_left_out_are_never_read(spark, tmp_path):
    book = simulated(300).eval("year = 2025 + id % 2")
    for name, columns in (("policies", ["claims"]), ("scores", ["glm"])):
        book[["id", "year", *columns]].to_parquet(tmp_path / name, partition_cols=["year"])
    policies, scores = (spark.read.parquet(str(tmp_path / name)) for name in ("policies", "scores"))
    for file in tmp_path.glob("*/year=2025/*"):
        file.write_bytes(b"no longer Parquet")
    settings = {"response": "claims", "predictions": ["glm"], "scores_on": ["id", "year"], "filter": "year = 2026"}
    rows, profile = prepared(policies, scores=scores, **settings)
    assert (len(rows), profile.notes) == (150, ())


ATOMS = [
    "a > 1",
    "b between 1 and 2",
    "t = 'x and (y'",
    "case when a = 1 and b = 2 then true else b = 0 end",
    "`or` = 1",
]
SQL = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "AND", "or"]), inner),
        st.builds("({})".format, inner),
        st.builds("not {}".format, inner),
    ),
    max_leaves=6,
)


@QUICK
@given(st.lists(SQL, min_size=20, max_size=20))
def test_the_parts_of_a_condition_mean_together_what_it_does(spark, conditions):
    rows = spark.range(36).selectExpr(
        "id % 3 a", "id div 3 % 3 b", "id div 9 % 2 `or`", "if(id < 18, 'x and (y', null) t"
    )
    agree = [f"min(({condition}) <=> ({Filter.of(condition)}))" for condition in conditions]
    assert all(rows.selectExpr(*agree).first())


def test_only_the_part_that_names_a_column_waits_for_it():
    chosen = Filter.of("(line = 'claim_count' and age between 1 and 9) AND (claim_count > 0 or age = 3)")
    assert chosen.without(["claim_count"]).conjuncts == ("line = 'claim_count'", "age between 1 and 9")
