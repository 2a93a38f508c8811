import numpy as np
import pandas as pd
import pytest

import sparkcal
from sparkcal.cli.main import main
from tests.support import SIMULATED, review_in_memory, simulated

TABLES = {**SIMULATED, "predictions": ["price"], "benchmark": "true_rate", "repair_form": "tables"}


@pytest.fixture(scope="module")
def book():
    """Too cheap from 40 to 54, too dear for diesels, and too cheap for strong new cars."""
    book = simulated(60_000).eval("true_rate = 4 * true_rate")
    book["claims"] = np.random.default_rng(0).poisson(book["expo"] * book["true_rate"])
    faults = np.where(book["age"].between(40, 54), 1.5, 1) * np.where(book["gas"] == "Diesel", 0.7, 1)
    return book.assign(price=book["true_rate"] / faults / np.where(book.eval("ac < 5 and power >= 4"), 1.8, 1))


def priced(book, repair):
    return repair.transform(book).toPandas().eval("change = repaired / price")


@pytest.mark.slow
def test_tables_find_the_planted_factors_and_show_their_test_rows(spark, book, tmp_path):
    review = review_in_memory(book, **TABLES, bands={"age": [25, 40, 55]})
    repair, model = review.repair(), review.models.iloc[0]
    assert {"age", "gas", "ac x power"} <= set(repair.tables) <= {"age", "gas", "ac", "power", "ac x power"}
    assert list(repair.tables["age"]["age"]) == [
        "(missing)",
        "under 25",
        "25 to under 40",
        "40 to under 55",
        "55 and over",
    ]
    assert repair.tables["gas"].set_index("gas")["factor"][["(missing)", "(other)"]].tolist() == [1, 1]
    rows = priced(book, repair)
    assert np.average(abs(rows["repaired"] / rows["true_rate"] - 1), weights=rows["expo"]) < 0.05
    test = rows.query("split == 'test'").eval("after = expo * repaired").groupby("gas")[["claims", "after"]].sum()
    drawn = review.table("rating_tables").set_index("name").loc["gas"]
    assert [drawn["actual"][1:3], drawn["repaired_expected"][1:3]] == [
        list(test["claims"]),
        pytest.approx(list(test["after"])),
    ]
    assert model["repair_steady_share"] > 0.7
    assert "40 to 54" in list(review.table("by_feature")["level"])
    assert all(words in review.to_html() for words in ("file these tables", "Who loses and who wins", "each half"))
    assert (
        list(sparkcal.plots.rating_table(review, table="gas").axes[0].lines[1].get_ydata())
        == drawn["factors"][1:3]
    )
    review.save(tmp_path, csv=True)
    repair.save(tmp_path / "repair.json")
    assert sparkcal.Review.load(tmp_path).repair() == sparkcal.Repair.load(tmp_path / "repair.json") == repair
    assert (tmp_path / "repair-price.xlsx").exists()


def test_an_order_holds_in_every_table_and_its_cost_is_given(spark, book):
    review = review_in_memory(book, **TABLES, rising=["age", "ac"], falling=["dens"])
    grid = book.head(30).drop(columns=["age", "ac"]).merge(pd.Series(range(18, 90, 3), name="age"), how="cross")
    grid = priced(grid.merge(pd.Series(range(0, 20, 2), name="ac"), how="cross"), review.repair())
    changes = grid.sort_values(["id", "age", "ac"])["change"].to_numpy().reshape(30, 24, 10)
    assert min(np.diff(changes, axis=1).min(), np.diff(changes, axis=2).min()) >= -1e-12
    assert np.ptp(changes, axis=1).min() > 0.1
    costs = review.table("constraint_costs").set_index("constraint")
    assert costs["cost_lower"]["rising in age"] > 0 >= costs["cost_lower"]["falling in dens"]


@pytest.mark.parametrize("form", ["rules", "tables"])
def test_a_limit_bounds_each_price_and_keeps_the_total(spark, book, form):
    review = review_in_memory(book, **TABLES | {"repair_form": form}, max_price_change=0.1, rebase=True)
    fitted = priced(book, review.repair()).query("split != 'test'")
    assert [fitted["change"].min(), fitted["change"].max()] == pytest.approx([0.9, 1.1])
    assert fitted["expo"] @ fitted["repaired"] == pytest.approx(fitted["expo"] @ fitted["price"], rel=1e-4)
    assert review.table("constraint_costs")["cost_lower"].item() > 0


def test_amounts_get_tables_and_a_right_model_none(book):
    amounts = book.assign(claims=np.random.default_rng(1).gamma(2 * book["claims"], 0.5))
    review = review_in_memory(amounts, **TABLES | {"predictions": ["price", "true_rate"]}, family="tweedie")
    assert {"age", "gas"} <= set(review.repair("price").tables)
    assert review.repair("true_rate").tables == {}


def test_postcodes_get_a_table_by_credibility(book):
    book = book.assign(postcode="P" + (book["id"] % 400).astype(str))
    book["price"] = book["true_rate"] / np.where(book["id"] % 400 < 20, 2, 1)
    table = review_in_memory(book, **TABLES | {"features": ["age", "postcode"]}).repair().tables["postcode"]
    is_faulty = table["postcode"].isin([f"P{n}" for n in range(20)])
    assert table["factor"][is_faulty].mean() > 1.5
    assert table["factor"][~is_faulty].std() < 0.1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rising=gas"], "'gas' has no order"),
        (["--rising=age", "--falling=age"], "both rising and falling"),
        (["--rising=aeg"], "Did you mean 'age'"),
        (["--bands=age=30,25"], "must rise"),
        (["--bands=gas=1"], "cannot start a band"),
        (["--max-price-change=0.01"], "max_price_change=0.01 forbids"),
    ],
)
def test_what_cannot_be_met_is_refused_before_training(spark, book, flags, message, tmp_path, capsys):
    book.head(5_000).eval("price = price / 2").to_parquet(tmp_path / "book.parquet")
    columns = [
        "--response=claims",
        "--exposure=expo",
        "--prediction=price",
        "--features=age,gas",
        "--policy-id=id",
    ]
    assert (
        main(
            [
                "review",
                f"{tmp_path}/book.parquet",
                *columns,
                "--repair-form=tables",
                *flags,
                f"--output={tmp_path}",
            ]
        )
        == 2
    )
    shown = capsys.readouterr().err
    assert message in shown
    assert "Training" not in shown
