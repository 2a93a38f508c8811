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
    masks = [mask for column in columns for mask in column] + [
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
        review_in_memory(rows, **settings).table("sign_off") for rows in (book, book.eval("price = price / 2"))
    )
    assert list(right["share"]) == [0.01, 0.05, 0.1, 0.2, 1]
    assert list(halved["error_upper"]) == pytest.approx([*right["error_upper"][:-1], 0], abs=1e-6)


def test_copies_of_a_policys_rows_add_no_certainty():
    book = small_book()
    once, twice = (review_in_memory(rows, **PLAIN, split=None) for rows in (book, book.loc[book.index.repeat(2)]))
    assert list(twice.table("sign_off")["error_upper"]) == pytest.approx(
        list(once.table("sign_off")["error_upper"]), rel=0.02
    )


def test_the_limit_covers_the_true_worst_error():
    runs = pd.DataFrame(
        [record for seed in range(12) for record in sign_off.limits(scenarios.frailty(seed, 2_000), seed)]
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
    assert uncapped.table("sign_off").empty
    assert [review.models["signed_off"][0] for review in (uncapped, doubted)] == [None, None]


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
    assert "a wild price, such as 999;" in " ".join(capsys.readouterr().out.split())
    assert list(review.table("wild_prices")["policy"]) == ["77"]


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


def with_claims(book, truth, seed=0):
    return book.assign(id=np.arange(len(book)), claims=np.random.default_rng(seed).poisson(truth))


def signature_of(book, **settings):
    review = review_in_memory(book, **PLAIN | {"split": None, "scope": "tests"} | settings)
    return review, review.result["models"][0]


@pytest.mark.parametrize("kind", [str, float])
def test_small_groups_with_many_expected_claims_do_not_cancel(kind):
    level = np.random.default_rng(1).choice(34, 150_000, p=[0.98 / 32] * 32 + [0.01] * 2)
    book = pd.DataFrame({"g": level.astype(kind), "price": np.where(level < 32, 0.1, 0.8)})
    book = with_claims(book, book["price"] * np.select([level == 32, level == 33], [1.5, 0.5], 1))
    assert signature_of(book, features=["g"], shocks_by=[], acceptable_error=0.2)[1]["signed_off"] is False


def test_levels_too_many_to_check_bar_the_signature():
    book = pd.DataFrame({"g": (np.arange(40_000) % 400).astype(str), "price": 5.0})
    _, model = signature_of(
        with_claims(book, book["price"]), features=["g"], acceptable_error=0.5, sign_off_share=0.002
    )
    assert (model["signed_off"], "too many levels" in model["verdict"]) == (None, True)


def test_free_levels_that_would_absorb_a_fault_bar_the_signature():
    book = small_book(60_000).assign(postcode=lambda rows: rows["id"] % 9_900, region=lambda rows: rows["id"] % 9)
    fine, coarse = (
        signature_of(book, rebase_by=[name], acceptable_error=0.25)[1] for name in ("postcode", "region")
    )
    assert (fine["signed_off"], "absorb part of any fault" in fine["verdict"]) == (None, True)
    assert (coarse["signed_off"], "set right by region" in coarse["verdict"]) == (True, True)


def test_rows_that_were_set_aside_count_in_the_limit():
    book = small_book(30_000).assign(expo=lambda rows: np.where(rows["id"] < 20, 120, 0.5), price=0.9)
    book = with_claims(book, book.eval("expo * price") * np.where(book["id"] < 20, 0.5 + book["id"] % 2, 1))
    review, model = signature_of(book, exposure="expo", acceptable_error=0.2)
    assert (len(review.table("wild_prices")), model["doubts"]) == (20, ["wild_prices"])
    accepted = review.decide(accept={"wild_prices": "They are fleets."}).result["models"][0]
    assert (accepted["signed_off"], accepted["worst_error_upper"] > 0.5) == (None, True)


def test_under_shocks_the_prices_are_judged_as_they_are():
    random = np.random.default_rng(0)
    book = pd.DataFrame({"region": random.choice(list("ABCDEFGH"), 120_000), "x": random.integers(1, 5, 120_000)})
    book = book.assign(year=(book.index % 4).astype(str), truth=0.1 * book["x"])
    shocks = random.gamma(400, 1 / 400, 32)[book.groupby(["region", "year"]).ngroup()]
    book = with_claims(book, book["truth"] * shocks).eval("price = truth * (1 - 0.35 * (region == 'A'))")
    settings = {
        "features": ["x", "region"],
        "predictions": ["price", "truth"],
        "recalibrate": True,
        "scope": "full",
    }
    review, model = signature_of(
        book, **settings, shocks_by=["region"], time="year", acceptable_error=0.25, tolerance=0.02
    )
    plain, _ = signature_of(book, **settings)
    assert review.tripped("unsigned") == ["price"]
    assert list(review.models["worst_error_upper"][[0, 2]] > 0.35) == [True, True]  # the second is its twin
    assert (review.tripped("tolerance"), review.table("comparisons")["better"][0]) == (["price"], "truth")
    assert model["mispriced_share_lower"] < (book["truth"] - book["price"]).sum() / book["price"].sum()
    assert list(review.models["gini"]) == pytest.approx(list(plain.models["gini"]))
    ratios, unwidened = (
        found.table("by_feature").query("model == 'price' and level == 'A'").iloc[0] for found in (review, plain)
    )
    assert ratios["actual_to_expected"] == pytest.approx(unwidened["actual_to_expected"])
    assert ratios["actual_to_expected_lower"] < unwidened["actual_to_expected_lower"] < 1 / 0.65


def test_a_signature_says_when_the_features_explain_little_of_the_price():
    book = small_book(40_000).assign(
        z=lambda rows: rows["id"] % 7, postcode=lambda rows: (rows["id"] % 701).astype(str)
    )
    of_x, of_z = 0.2 * book["x"].fillna(0), 0.15 * book["z"] + 0.2 * np.sin(book["id"] % 701)
    book = with_claims(book.assign(price=np.exp(of_x + of_z)), np.exp(of_x + of_z))
    partly, wholly = (
        signature_of(book, features=names, acceptable_error=0.2)[1] for names in (["x"], ["x", "z", "postcode"])
    )
    assert partly["price_explained"] == pytest.approx(of_x.var() / (of_x + of_z).var(), abs=0.02)
    assert wholly["price_explained"] > 0.99
    assert ["features explain only" in model["verdict"] for model in (partly, wholly)] == [True, False]


def test_a_size_of_group_that_the_data_can_settle_is_named():
    review, model = signature_of(small_book(), acceptable_error=0.15)
    assert "It can be signed for groups of 20% or more, with sign_off_share 0.2." in model["verdict"]
    assert review.decide(sign_off_share=0.2).models["signed_off"][0]
