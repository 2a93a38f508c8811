"""Exposure earned from cover dates."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks import raw_book
from sparkcal.cli.main import main
from sparkcal.spark import batch
from tests.support import as_if_large, assert_same_results, from_stored, prepared

DATES = {"cover_start": "start", "cover_end": "end"}
YEAR = "A,2023-07-01,2024-06-30,1"
FLAT = {"response": "claim_count", "predictions": ["price"], "benchmark": "price", "fractions": (0, 0, 1)}
FLAT |= {"scope": "paper", "policy_id": "policy", **DATES}


def table(rows, header="policy,start,end,own"):
    return pd.read_csv(io.StringIO(f"{header}\n{rows}".replace(" ", "\n")))


def earned(rows, **settings):
    book = sparkcal.earn_exposure(table(rows), **DATES | {"policy_id": "policy"} | settings).toPandas()
    return book.sort_values([name for name in ("policy", "start", "earned_period") if name in book])


@pytest.mark.parametrize(
    ("rows", "settings", "expected"),
    [
        (YEAR, {"time_unit": "year"}, [184 / 365, 182 / 366]),
        (YEAR, {"time_unit": "year", "exposure": "own"}, [184 / 366, 182 / 366]),
        (YEAR, {"time_unit": "quarter", "valuation_date": "2024-01-31"}, [92 / 365, 92 / 365, 31 / 366]),
        (
            f"{YEAR} B,2024-03-01,2024-03-01,1 C,2024-01-01,2024-05-01,1 C,2024-05-01,2024-12-31,1 "
            "D,2024-06-08,,1 E,2024-06-08,9999-12-31,1 F,2025-01-01,2025-12-31,1",
            {"earn_to": "31/12/2024"},
            [184 / 365 + 182 / 366, 1 / 366, 121 / 366, 245 / 366, 207 / 366, 207 / 366],
        ),
        ("A,2004,,1 B,2005-Q1,,1 C,07.2023,,1", {"cover_end": None}, [1, 90 / 365, 31 / 365]),
    ],
)
def test_the_known_cases(spark, rows, settings, expected):
    assert list(earned(rows, **settings)["earned_exposure"]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_random_renewals_match_a_count_of_single_days(spark, caplog):
    random = np.random.default_rng(0)
    edges = pd.Timestamp("2023-01-01") + pd.to_timedelta(random.integers(0, 400, (60, 3)).cumsum(1).ravel(), "D")
    edges = pd.DataFrame(edges.to_numpy().reshape(60, 3))
    rows = pd.concat(
        [pd.DataFrame({"policy": edges.index, "start": edges[n], "end": edges[n + 1]}) for n in (0, 1)]
    )
    days = rows.assign(day=list(map(pd.date_range, rows["start"], rows["end"]))).explode("day")
    days = days.astype({"day": "datetime64[ns]"}).drop_duplicates(["policy", "day"], keep="last")
    days = days[days["day"].between("2023-05-10", "2024-11-20")]
    days = days.assign(years=1 / (365 + days["day"].dt.is_leap_year), month=days["day"].dt.strftime("%Y-%m"))
    settings = DATES | {"policy_id": "policy", "earn_from": "2023-05-10", "earn_to": "2024-11-20"}
    frame = spark.createDataFrame(rows.sample(frac=1, random_state=0)).repartition(3)
    cut = sparkcal.earn_exposure(frame, **settings, time_unit="month").toPandas()
    assert list(cut) == [*rows, "earned_exposure", "earned_period"]
    found = cut.set_index(["policy", "start", "earned_period"])["earned_exposure"].sort_index()
    assert found.to_dict() == pytest.approx(days.groupby(["policy", "start", "month"])["years"].sum().to_dict())
    whole = sparkcal.earn_exposure(frame, **settings).toPandas()
    assert whole["earned_exposure"].sum() == pytest.approx(found.sum(), rel=1e-12)
    assert f"Left out {len(rows) - len(whole)} rows: no day of cover in the window" in caplog.text


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ("A,2024-06-08,,1", {}, r"1 row failed.*policy A.*earn_to or valuation_date.$"),
        (
            f"{YEAR} B,2024-06-08,2024-06-01,1",
            {},
            "must not be before 'start'; 1 row failed, such as '2024-06-01'",
        ),
        ("A,soon,2024-06-01,1", {"drop_invalid": True}, r"must be a date.*such as 'soon' for policy A.$"),
        ("A,01/02/2024,01/03/2024,1", {}, "date_order"),
        (YEAR, {"cover_end": None}, "also name cover_end"),
        (YEAR, {"earn_from": 2030}, "No row has a day of cover"),
        (YEAR, {"earn_to": "soon"}, "'earn_to' must be a date"),
        ("A,1900-01-01,2024-01-01,1", {"time_unit": "month"}, "more than 1,200 periods"),
        ("A,2024-01-01,2024-12-31,0.5 " * 3, {"exposure": "own", "earn_to": "2024-06-30"}, "earned already"),
    ],
)
def test_refusals(spark, rows, settings, message):
    with pytest.raises(sparkcal.InputError, match=message):
        earned(rows, **settings)


@pytest.mark.slow
def test_a_row_total_is_never_cut(spark):
    rows = table(f"{YEAR} B,2024-01-01,2024-02-01,1").assign(price=0.1, claim_count=1)
    with pytest.raises(
        sparkcal.InputError, match="cannot be cut by period; 1 row failed, such as '1' for policy A"
    ):
        sparkcal.review(rows, **FLAT, time_unit="year", drop_invalid=True)
    cut = sparkcal.earn_exposure(rows, **DATES, time_unit="year")
    with pytest.raises(sparkcal.InputError, match=r"'claim_count' is a row's total.*cut 1 row"):
        sparkcal.review(cut, **FLAT, exposure="earned_exposure")
    as_at = sparkcal.review(rows, **FLAT, valuation_date="2024-01-31", prediction_unit="total", exposure="own")
    assert as_at.models["expected"][0] == pytest.approx(0.1 * (215 / 366 + 31 / 32))


@pytest.mark.slow
def test_cancellations_changes_and_the_window(spark):
    policies = table(
        "cancelled,2024-01-01,2024-12-31,1 cancelled,2024-03-02,2024-12-31,-0.84 changed,2024-01-01,2024-12-31,1 "
        "changed,2024-08-01,2024-12-31,-0.418 changed,2024-08-01,2024-12-31,0.418 old,2022-01-01,2022-12-31,1"
    ).assign(price=[0.1, 0.1, 0.1, 0.1, 0.3, 0.1])
    claims = table("cancelled,2024-08-01 changed,2024-07-31 changed,2024-10-01 old,2022-05-05", "policy,loss")
    settings = {"exposure": "own", "claim_date": "loss", "earn_from": "2024-Q3", "time_unit": "quarter"}
    rows, profile = prepared(policies, claims, **FLAT, **settings)
    expected = rows[batch.EXPOSURE] @ rows[batch.prediction_column(0)]
    assert expected == pytest.approx(0.1 * 31 / 366 + 0.3 * 0.418, rel=1e-3)
    assert [getattr(profile.claims, name).claims for name in ("matched", "outside_cover", "outside_window")] == [
        2,
        1,
        1,
    ]
    assert [(part.reason, part.rows) for part in profile.left_out] == [("no day of cover in the window", 1)]


@pytest.mark.slow
def test_part_years_without_exposure_and_overlaps_are_doubted(spark):
    policies = table("A,2024-01-01,2024-12-31,1 A,2024-07-01,2024-12-31,1").assign(price=0.1)
    settings = FLAT | {"claims": table("A,2024-08-01", "policy,loss"), "claim_date": "loss", "scope": "tests"}
    [model] = sparkcal.review(policies, **settings).result["models"]
    assert (model["doubts"], model["advice"], "earned_exposure" in model["verdict"]) == (
        ["part_years"],
        "check",
        True,
    )
    assert sparkcal.review(policies, **settings, exposure="earned_exposure").models["doubts"][0] == ["overlaps"]


@pytest.fixture(scope="module")
def raw():
    return raw_book.raw_book(4_000, 0)


WATCHED = {"predictions": ["glm"], "benchmark": "true_rate", "scope": "tests", "features": ["age", "gas"]}


@pytest.mark.slow
def test_a_raw_book_equals_one_cut_in_pandas(spark, raw, monkeypatch):
    policies, claims = raw
    amounts = WATCHED | {"family": "tweedie", "policy_id": "id", "time": "earned_period"}
    cut = raw_book.cut_by_quarter(policies, claims).rename(columns={"quarter": "earned_period"})
    expected = sparkcal.review(cut, **amounts, response="amount", exposure="years")
    settings = raw_book.SETTINGS | amounts | {"response": "claim_amount", "report_date": None}
    earning = {name: settings[name] for name in (*DATES, "policy_id", "earn_from", "valuation_date", "time_unit")}
    in_two_steps = sparkcal.review(
        sparkcal.earn_exposure(policies, **earning), claims=claims, **settings | {"earn_from": None}
    )
    as_if_large(monkeypatch.setattr)
    in_one = sparkcal.review(policies.sample(frac=1, random_state=0), claims=claims, **settings)
    for found in (in_one, in_two_steps):
        [model] = found.result["models"]  # the rows that pandas cut have no claims table to tell of
        model["verdict"], sentences = re.subn(r"In the claims table, [^.]*\. ", "", model["verdict"])
        assert sentences == 1
        assert_same_results(from_stored(found.result), expected, ("models", "tests", "periods"))


@pytest.mark.slow
def test_the_command_line_monitors_two_raw_files(spark, raw, tmp_path, capsys):
    policies, claims = raw
    policies.to_csv(tmp_path / "policies.csv", index=False, date_format="%d-%b-%y")
    claims.to_csv(tmp_path / "claims.csv", index=False, date_format="%m/%d/%Y 02:35:00 PM")
    settings = (
        raw_book.SETTINGS | WATCHED | {"claims_on": "id=policy", "time": "earned_period", "output": tmp_path}
    )
    flags = [f"--{n.replace('_', '-')}={','.join(v) if isinstance(v, list) else v}" for n, v in settings.items()]
    assert main(["review", f"{tmp_path}/policies.csv", f"--claims={tmp_path}/claims.csv", *flags]) == 0
    review, cut = sparkcal.Review.load(tmp_path), raw_book.cut_by_quarter(policies, claims)
    periods, sums = (
        review.table("periods"),
        cut.eval("due = years * glm * reported").groupby("quarter").sum(numeric_only=True),
    )
    np.testing.assert_allclose(
        periods[["exposure", "actual", "expected"]], sums[["years", "count", "due"]], rtol=1e-9
    )
    assert (periods["provisional"].iloc[-1], periods["provisional"][0]) == (True, False)
    assert review.result["data"]["exposure"] == pytest.approx(cut["years"].sum())
    assert all(words in review.to_html() for words in ("Claims not yet reported", "2025-Q4 (immature)"))
    assert "years of two digits" in capsys.readouterr().out
