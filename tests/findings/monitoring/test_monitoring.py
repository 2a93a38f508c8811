"""Alarms that can be looked at in every period."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import auc

import sparkcal
from benchmarks.monitoring import monitored
from benchmarks.renewals import Renewals
from sparkcal.api.in_memory import watch_in_memory
from sparkcal.cli.main import main
from sparkcal.core.settings import Settings
from tests.support import SIMULATED, TIME_PLOTS, as_if_large, review_in_memory

SETTINGS = {**SIMULATED, "predictions": ["price"], "benchmark": "truth", "time": "quarter", "scope": "tests"}


def watched(book, **settings):
    return review_in_memory(book.assign(split="test"), **SETTINGS | settings)


@pytest.fixture(scope="module")
def book():
    """From its fourth quarter, young drivers of diesels pay 40% of their due."""
    rows = Renewals(12_000, 8).table(0).to_pandas()
    is_cheap = rows.eval("age < 35 and gas == 'Diesel' and quarter >= '2024-Q4'")
    return rows.assign(price=rows["truth"] * np.where(is_cheap, 0.4, 1))


@pytest.fixture(scope="module")
def review(book):
    return watched(book, predictions=["price", "truth"])


def test_an_alarm_names_the_segment_and_when_it_began(review):
    wrong, right = review.result["models"]
    assert "2024-Q4" < wrong["alarm_period"] <= "2025-Q3"
    assert wrong["alarm_onset"] == "2024-Q4"
    assert all(words in wrong["alarm_segment"] for words in ("age <= 3", "gas = Diesel"))
    assert (right["alarm_period"], "no alarm in 8 periods" in right["verdict"]) == (None, True)
    periods = review.table("periods").query("model == 'price'")
    assert list(periods["alarm"]) == list(periods["period"] >= wrong["alarm_period"])
    assert list(periods["alarm"]) == list(periods["evidence"].cummax() >= 20)
    ratios = review.table("alarm_segments")["actual_to_expected"]
    assert ratios[:3].max() < 1.5 < ratios[3:].min()
    assert "priced too low since about 2024-Q4" in " ".join(str(review).split())
    assert all(words in review.to_html() for words in ("price over time", "The segment over time", "Since when?"))


@pytest.mark.parametrize("name", TIME_PLOTS)
def test_each_plot_over_time_has_data_and_units(review, name):
    [axes, *_] = getattr(sparkcal.plots, name)(review, "price").axes
    assert axes.has_data()
    assert axes.get_ylabel()


def test_the_table_of_periods_matches_pandas(book, review):
    periods, first = review.table("periods").query("model == 'price'"), book.query("quarter == '2024-Q1'")
    for period, (_, rows) in zip(periods.itertuples(), book.groupby("quarter"), strict=True):
        assert period.actual_to_expected == pytest.approx(rows["claims"].sum() / rows.eval("expo * price").sum())
        assert period.actual_to_expected_lower < period.actual_to_expected < period.actual_to_expected_upper
        curve = rows.groupby("price")[["expo", "claims"]].sum().cumsum() / rows[["expo", "claims"]].sum()
        assert period.gini == pytest.approx(1 - 2 * auc([0, *curve["expo"]], [0, *curve["claims"]]), abs=1e-3)
        edges = [0, *first["price"].quantile(np.arange(1, 10) / 10), np.inf]
        now, then = (np.histogram(period["price"], edges)[0] / len(period) for period in (rows, first))
        assert period.psi == pytest.approx(np.sum((now - then) * np.log(now / then)), abs=2e-3)


def test_the_level_of_a_period_changes_no_evidence(book, review):
    immature = book.assign(claims=book["claims"] * np.where(book["quarter"] == "2025-Q4", 0, 1))
    assert list(watched(immature).table("periods")["evidence"][:7]) == pytest.approx(
        list(review.table("periods")["evidence"][:7])
    )
    loaded = watched(book.eval("truth = 3 * truth"), predictions=["truth"])
    assert (loaded.models["rejected"][0], loaded.models["alarm_period"][0]) == (True, None)


def test_a_level_that_gets_its_code_later_changes_no_earlier_evidence(book, monkeypatch):
    monkeypatch.setattr("sparkcal.findings.monitoring.period_sample.MOST_CODED_LEVELS", 6)
    rows = book.assign(
        agent=(book["id"] % 6).astype(str), expo=book["expo"] * np.where(book["id"] % 6 < 4, 1, 0.9)
    )
    rows["price"] = rows["truth"] * np.where(rows["agent"] >= "4", 0.5, 1)
    rows = rows.query("quarter < '2025' or agent >= '2'")  # the two small agents now count among the commonest
    earlier, later = (
        watched(held, features=["agent"]).table("periods") for held in (rows.query("quarter < '2025'"), rows)
    )
    assert earlier["alarm"].any()
    assert list(later["evidence"][:4]) == pytest.approx(list(earlier["evidence"]), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{"frailty": True}, {"amounts": True}])
def test_a_true_model_seldom_raises_an_alarm(kind):
    alarms = [monitored(Renewals(4_000, 6, **kind), (), (), seed)["truth"]["tripped"][-1] for seed in range(20)]
    assert sum(alarms) <= 2


def test_a_changed_mix_is_reported_and_raises_no_alarm():
    review = watched(Renewals(20_000, 4, drift=True).table(0).to_pandas().eval("price = truth"))
    periods = review.table("periods")
    assert (list(periods["mix_changed"])[::3], periods["alarm"].any()) == ([False, True], False)
    assert periods["psi_age"][3] > 0.1 > 10 * periods["psi_gas"][3]
    assert "The mix of business has changed" in review.models["verdict"][0]
    assert "moved most in age" in str(review)


def test_rebase_by_frees_a_group_in_each_period(book):
    storm = book.assign(
        price=book["truth"] * np.where(book.eval("gas == 'Diesel' and quarter > '2024-Q2'"), 0.4, 1)
    )
    assert watched(storm).models["alarm_period"][0]
    assert not watched(storm, rebase_by=["gas"]).models["alarm_period"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        *(
            pytest.param(settings, marks=pytest.mark.long)
            for settings in ({"policy_id": None, "family": "tweedie"}, {"seen": "old"})
        ),
    ],
)
def test_adding_periods_changes_no_earlier_evidence_in_any_layout(spark, book, monkeypatch, settings):
    rows = book.query("id < 5000 or quarter > '2025-Q2'").eval("old = quarter == '2024-Q1'")
    rows = rows.assign(brand=rows["brand"].where(rows.eval("quarter < '2025-Q3' or id > 900"), "a new one"))
    earlier = sparkcal.review(rows.query("quarter <= '2025-Q2'"), **SETTINGS | settings).table("periods")
    as_if_large(monkeypatch.setattr)
    later = sparkcal.review(rows.sample(frac=1, random_state=0), **SETTINGS | settings).table("periods")
    assert len(later) == len(earlier) + 2 == 8 - ("seen" in settings)
    assert earlier["evidence"].round(2).nunique() > 1
    pd.testing.assert_frame_equal(later[:-2], earlier, rtol=1e-9)


@pytest.mark.slow
def test_a_scheduled_run_on_dates_trips_its_gate_and_keeps_a_history(spark, book, tmp_path):
    days = pd.PeriodIndex(book["quarter"], freq="Q").to_timestamp() + pd.to_timedelta(book["id"] % 90, "D")
    book.assign(day=days.dt.date).to_parquet(tmp_path / "book.parquet")
    flags = [f"{tmp_path}/book.parquet", "--response=claims", "--exposure=expo", "--policy-id=id", "--scope=tests"]
    flags += ["--benchmark=truth", "--features=age,gas", f"--output={tmp_path}", f"--history={tmp_path}/history"]
    flags += ["--time=day", "--time-unit=quarter", "--fail-on=alarm"]
    assert main(["review", *flags, "--prediction=truth"]) == 0
    assert main(["review", *flags, "--prediction=price"]) == 3
    found = sparkcal.Review.load(tmp_path)
    assert list(found.table("periods")["period"]) == sorted(set(book["quarter"]))
    [kept] = found.result["history"]
    assert (kept["period"], kept["alarm_period"]) == ("2025-Q4", found.models["alarm_period"][0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": "day"}, "holds dates. Say how long a period is"),
        ({"time": "id", "time_unit": "year"}, "time_unit is for dates"),
        ({"time": "id"}, "more than 120 periods"),
        ({"time": "gap"}, "'gap' must not be missing"),
        ({"time_unit": "year"}, "needs a date column"),
    ],
)
def test_refusals(spark, settings, message):
    rows = spark.range(200).selectExpr(
        "id", "id % 2 as n", "0.5 as m", "current_date() as day", "nullif(id, 3) as gap"
    )
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.review(rows, response="n", predictions=["m"], benchmark="m", **settings)


def test_the_watch_list_catches_a_sudden_fault_that_no_bet_could_foresee(monkeypatch):
    rows = Renewals(20_000, 4).table(2).to_pandas()
    rows["price"] = rows["truth"] * np.where(rows.eval("age < 35 and quarter == '2024-Q4'"), 0.4, 1)
    found = watched(rows).models.iloc[0]
    assert found["alarm_period"] == found["alarm_onset"] == "2024-Q4"
    monkeypatch.setattr("sparkcal.findings.monitoring.watch.watch_list", lambda _: ())
    assert not watched(rows).models["alarm_period"][0]


@pytest.mark.slow
def test_a_niche_is_found_though_chance_pairs_outscore_its_own():
    book = Renewals(frailty=True)
    rows = book.table(5).filter(np.arange(12 * book.policies) % 12 < 8)
    settings = Settings.build({**book.settings, "predictions": ["start"], "time": "quarter"})
    alarm = watch_in_memory(rows, np.full(len(rows), 2, np.int8), settings).models[0].alarm
    assert alarm.alarm_period
    assert all(words in alarm.alarm_segment for words in ("ac >= 1", "dens >= "))


def test_an_alarm_names_a_band_of_prices_where_that_is_the_fault(book):
    capped = watched(book.assign(price=book["truth"].clip(upper=0.12)), features=["gas"])
    assert "price > " in capped.models["alarm_segment"][0]
