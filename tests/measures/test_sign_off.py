from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparkcal
from benchmarks import scenarios, sign_off
from sparkcal.cli.main import main
from tests.support import SIMULATED, assert_same_results, review_in_memory, simulated

PLAIN = {
    "response": "claims",
    "predictions": ["price"],
    "benchmark": "price",
    "features": ["x", "g"],
    "policy_id": "id",
}


def small_book(size=6_000, off=1.0, seed=0):
    random = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "id": np.arange(size),
            "x": random.choice([1, 2, 3, 4, np.nan], size),
            "g": random.choice(list("abc"), size),
        }
    )
    book["price"] = random.choice([0.2, 0.5, 0.9], size)
    return book.assign(claims=random.poisson(book["price"] * np.where(book.eval("x >= 3 and g == 'b'"), off, 1)))


def brute_force(book, dispersion):
    """Every group, counted row by row, with Garwood's exact limits."""

    def ranges(values):
        ends = sorted(values.dropna().unique())
        return [values.isna(), *(values.between(low, high) for low in ends for high in ends if low <= high)]

    columns = [ranges(book["x"]), [book["g"] == level for level in "abc"], ranges(book["price"])]
    masks = [own for column in columns for own in column] + [
        a & b for pair in combinations(columns, 2) for a, b in product(*pair)
    ]
    sums = book.eval("squares = (claims - price) ** 2")[["claims", "price", "squares"]]
    actual, expected, squares = np.array(
        [sums[mask].sum() for mask in {m.to_numpy().tobytes(): m for m in masks if m.any()}.values()]
    ).T
    unit = np.maximum(squares / np.maximum(actual, expected), dispersion)
    for share in (0.01, 0.05, 0.2, 1):
        large = expected >= share * book["price"].sum() - 1e-6

        def limits(tail, large=large):
            return (
                stats.gamma.ppf(q, actual / unit + n)[large] * (unit / expected)[large] - 1
                for q, n in ((tail, 0), (1 - tail, 1))
            )

        (low, high), (sure_low, sure_high) = limits(0.05), limits(0.025 / large.sum())
        yield share, max(sure_low.max(), -sure_high.min(), 0), max(high.max(), -low.min()), large.sum()


def test_the_limits_equal_a_count_over_all_groups_on_any_partitioning(spark):
    book = small_book(off=1.6)
    review = sparkcal.review(book, **PLAIN)
    found = review.table("sign_off")
    expected = list(brute_force(book, review.models["dispersion"][0]))
    np.testing.assert_allclose(found[["share", "error_lower", "error_upper", "groups"]], expected, atol=3e-4)
    assert found["rule_lower"][1] == "x >= 3 and g = b"
    shuffled = spark.createDataFrame(book.sample(frac=1, random_state=1)).repartition(5)
    assert_same_results(sparkcal.review(shuffled, **PLAIN), review, ["sign_off", "repaired_sign_off"])


@pytest.mark.parametrize(
    ("off", "size", "signed_off", "advice", "words"),
    [
        (1.1, 300_000, True, "keep", "Signed off at 15%"),
        (1.6, 30_000, False, "repair", "Not signed off at 15%: for x >= 3 and g = b"),
        (1.0, 6_000, None, "keep", "Not enough data to sign off at 15%"),
    ],
)
def test_the_three_answers(off, size, signed_off, advice, words, tmp_path):
    review = review_in_memory(small_book(size, off), **PLAIN, split=None, acceptable_error=0.15, period="2026")
    model = review.result["models"][0]
    assert (model["signed_off"], model["advice"], model["rejected"]) == (signed_off, advice, off > 1)
    assert words in model["verdict"]
    assert ("no change is needed" in review.to_html()) == bool(signed_off)
    assert review.tripped("unsigned") == ([] if signed_off else ["price"])
    review.add_to_history(tmp_path)
    assert review.result["history"][0]["signed_off"] is signed_off
    if signed_off is None:
        more = small_book(round(1.5 * size * model["sign_off_data_factor"]))
        assert review_in_memory(more, **PLAIN, split=None, acceptable_error=0.15).models["signed_off"][0]
    if signed_off is False:
        assert review.table("repaired_sign_off")["error_upper"][1] < review.table("sign_off")["error_lower"][1]


def test_rebase_frees_the_level_and_a_share_of_ones_own_gets_a_row():
    book, settings = small_book(), {**PLAIN, "split": None, "rebase": True, "sign_off_share": 0.1}
    right, halved = (
        review_in_memory(own, **settings).table("sign_off") for own in (book, book.eval("price = price / 2"))
    )
    assert list(right["share"]) == [0.01, 0.05, 0.1, 0.2, 1]
    assert list(halved["error_upper"]) == pytest.approx([*right["error_upper"][:-1], 0], abs=1e-6)


def test_copies_of_a_policys_rows_add_no_certainty():
    book = small_book()
    once, twice = (review_in_memory(own, **PLAIN, split=None) for own in (book, book.loc[book.index.repeat(2)]))
    assert list(twice.table("sign_off")["error_upper"]) == pytest.approx(
        list(once.table("sign_off")["error_upper"]), rel=0.02
    )


def test_the_limit_covers_the_true_worst_error():
    runs = pd.DataFrame(
        [own for seed in range(12) for own in sign_off.limits(scenarios.frailty(seed, 2_000), seed)]
    )
    assert (runs["error_upper"] >= runs["worst"]).mean() > 0.93
    assert (runs["error_lower"] <= runs["worst"]).mean() > 0.97


def test_uncapped_amounts_and_doubts_sign_nothing():
    book, settings = small_book(), {**PLAIN, "split": None, "acceptable_error": 50, "family": "tweedie"}
    book["claims"] = np.random.default_rng(0).gamma(book["claims"])
    uncapped, capped = (review_in_memory(book, **settings, large_claim_cap=cap) for cap in (None, 100))
    assert "uncapped amounts may lack their largest claims" in uncapped.models["verdict"][0]
    assert capped.models["signed_off"][0]
    doubted = review_in_memory(small_book().eval("expo = 12"), **settings | {"family": "poisson"}, exposure="expo")
    assert doubted.models["doubts"][0]
    for review in (uncapped, doubted):
        assert review.table("sign_off").empty
        assert review.models["signed_off"][0] is None


def test_of_many_features_twelve_are_paired():
    book = small_book(2_000)
    noise = {f"n{n}": np.random.default_rng([n, 5]).integers(0, 5, len(book)) for n in range(20)}
    book = book.assign(**noise, tier=book["price"].astype(str))
    review = review_in_memory(book, **PLAIN | {"features": [*noise, "tier"]}, split=None, scope="tests")
    assert review.models["sign_off_paired"][0][11:] == ["tier", "price"]
    assert "a group is one condition or two of n" in " ".join(review.to_html().split())


def test_a_wild_price_hides_no_fault(spark, tmp_path, capsys):
    book = small_book(20_000).assign(price=0.1, claims=np.random.default_rng(0).poisson(0.15, 20_000))
    book.loc[77, ["price", "claims"]] = 999, 0
    book.to_parquet(tmp_path / "book.parquet")
    flags = [
        "--response=claims",
        "--prediction=price",
        "--benchmark=price",
        "--policy-id=id",
        f"--output={tmp_path}",
    ]
    assert (
        main(["review", f"{tmp_path}/book.parquet", *flags, "--acceptable-error=0.1", "--fail-on=unsigned"]) == 3
    )
    review, actual = sparkcal.Review.load(tmp_path), book["claims"].sum()
    model = review.models.iloc[0]
    assert (model["advice"], review.result["data"]["rows_read"]) == ("rebase", 20_000)
    assert [model["rebase_factor"], model["actual_to_expected_with_wild"]] == pytest.approx(
        [actual / 1_999.9, actual / 2_998.9]
    )
    assert "policy 77 at 999" in " ".join(capsys.readouterr().out.split())


def test_wild_prices_in_a_right_model_are_a_doubt_and_a_heavy_tail_of_prices_loses_thirty_at_most():
    book, settings = (
        simulated(20_000),
        {**SIMULATED, "predictions": ["price"], "benchmark": "true_rate", "split": None},
    )
    book["price"] = book["true_rate"].mask(book["id"] < 5, 500)
    assert review_in_memory(book, **settings).models["doubts"][0] == ["wild_prices"]
    book["price"] = book["true_rate"].mask(book["id"] < 100, 500.0 + book["id"])
    review = review_in_memory(book, **settings)
    assert len(review.table("wild_prices")) == 30
    assert review.models["rejected"][0]


def rating_cells(off):
    cells = pd.DataFrame(product(range(6), "abcd", range(2)), columns=["x", "g", "z"]).assign(
        expo=4_000, price=0.12
    )
    return cells.assign(
        id=cells.index, claims=np.where(cells.eval("x < 2 and g == 'a'"), off, 480) + 20 * (-1) ** cells.index
    )


def test_rating_cells_are_kept_only_if_they_fit_and_a_few_claims_keep_nothing():
    wrong, right = (
        review_in_memory(rating_cells(off), **PLAIN, exposure="expo", split=None).models.iloc[0]
        for off in (768, 480)
    )
    assert (wrong["advice"], wrong["doubts"], right["advice"]) == ("check", ["grouped"], "keep")
    few = review_in_memory(small_book(30).assign(price=0.1, claims=[1] * 3 + [0] * 27), **PLAIN, split=None)
    assert few.models["advice"][0] == "check"
    assert "Gather more claims" in repr(few)


@pytest.mark.slow
def test_trials_give_the_figures_of_the_book_written_out(spark):
    cells = rating_cells(80).assign(expo=400, claims=lambda rows: np.where(rows["claims"] < 200, 80, 48))
    rows = cells.loc[cells.index.repeat(400)]
    rows = rows.assign(claims=(rows.groupby("id").cumcount() < rows["claims"]).astype(int))
    settings = PLAIN | {"family": "bernoulli", "policy_id": None}
    grouped = sparkcal.review(cells, **settings, exposure="expo")
    assert_same_results(grouped, sparkcal.review(rows, **settings))
    assert grouped.models["advice"][0] == "repair"
    with pytest.raises(sparkcal.InputError, match="at most the trials; 4 rows failed"):
        sparkcal.review(cells.assign(expo=50), **settings, exposure="expo")
