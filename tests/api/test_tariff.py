import json

import numpy as np
import pandas as pd
import pytest

import sparkcal
from benchmarks.raw_book import SETTINGS as RAW
from benchmarks.raw_book import raw_book
from benchmarks.tariffs import PERILS, SETTINGS, simulated_tariff
from sparkcal.cli.main import main
from tests.support import ROOT, assert_same_results, real_data

QUICKLY = {"claim_peril": "cause", "engine": "lightgbm", "rounds": 5}
SMALL = {**SETTINGS, **QUICKLY, "features": ["x"], "perils": {"theft": {"frequency": "f", "severity": "s"}}}


def small_case():
    policies = {"id": list("ABC"), "expo": [1, 0.5, 1], "f": [0.1, 0.2, 0.4], "s": [1_000, 2_000, 500], "x": 1}
    return pd.DataFrame(policies), pd.DataFrame({"id": list("BCC"), "cause": "theft", "paid": [1_500, 900, 500]})


@pytest.fixture(scope="module")
def reviewed(spark):
    """Glass has errors that cancel, damage is too cheap for the young, and fire has had no claim."""
    policies, claims = simulated_tariff(30_000, 0, scale=8)
    policies = policies.eval("f_glass = 1.25 * f_glass").eval("s_glass = s_glass / 1.25").assign(p_fire=0.5)
    policies["p_damage"] = policies.eval("f_damage * s_damage * (1 - 0.6 * (age < 40))")
    uncovered = pd.DataFrame({"id": policies.query("f_glass == 0")["id"][:3], "cause": " Glass", "paid": 100.0})
    claims = pd.concat([claims[claims["cause"] != "liability"], uncovered])
    perils = {
        "glass": PERILS["glass"],
        "damage": {"premium": "p_damage", "large_claim_cap": 20_000},
        "fire": {"premium": "p_fire"},
    }
    settings = SETTINGS | QUICKLY | {"features": ["age", "ac", "power"], "period": "2026", "acceptable_error": 0.5}
    return policies, claims, sparkcal.review_tariff(policies, claims=claims, perils=perils, **settings)


@pytest.mark.slow
def test_a_tariffs_doubts_are_listed_by_part_and_accepted_for_all(spark):
    policies, claims = simulated_tariff(12_000, 1, scale=8)
    policies["expo"] *= 12
    settings = SETTINGS | QUICKLY | {"features": ["age"], "perils": {"glass": PERILS["glass"]}}
    tariff = sparkcal.review_tariff(policies, claims=claims.query("cause == 'glass'"), **settings)
    assert tariff.doubts[["model", "doubt"]].to_numpy().tolist() == [
        ["glass frequency", "exposure_unit"],
        ["total", "exposure_unit"],
    ]
    assert tariff.decide(accept={"exposure_unit": "It is in years."}).parts["doubts"][0] == ["unit"]
    accepted = tariff.decide(accept={"exposure_unit": "It is in years.", "unit": "Checked."})
    assert [found.parts["advice"][0] for found in (tariff, accepted)] == ["check", "rebase"]
    assert "was accepted: It is in years." in accepted.to_html().split('class="part page"')[0]


@pytest.mark.slow
def test_the_wrong_parts_are_blamed_on_one_split(reviewed):
    *_, tariff = reviewed
    assert tariff.parts[["peril", "part", "rejected"]].to_numpy().tolist() == [
        ["glass", "frequency", True],
        ["glass", "severity", True],
        ["damage", "premium", True],
        ["fire", "premium", False],
    ]
    assert list(tariff.parts["advice"][2:]) == ["repair", "check"]
    assert "age" in tariff.review("damage", "premium").repair().to_sql()
    assert tariff.review("glass", "severity").models["rebase_factor"][0] == pytest.approx(1.25, rel=0.05)
    with pytest.raises(sparkcal.InputError, match="too few claims"):
        tariff.review("fire", "premium")
    with pytest.raises(sparkcal.InputError, match="Did you mean 'severity'"):
        tariff.review("glass", "severty")


@pytest.mark.slow
def test_the_waterfalls_and_the_reconciliation_equal_a_count_in_pandas(reviewed):
    policies, claims, tariff = reviewed
    rows = policies.assign(
        **{
            f"{kind}_{name}": claims[claims["cause"] == name].groupby("id")["paid"].agg(how)
            for name in ("glass", "damage")
            for kind, how in (
                ("n", "size"),
                ("a", lambda paid, cap=(np.inf, 20_000)[name == "damage"]: paid.clip(upper=cap).sum()),
            )
        }
    ).fillna(0)
    steps = (
        "(n_glass - expo * f_glass) * s_glass",
        "a_glass - n_glass * s_glass",
        "a_damage - expo * p_damage",
        "-expo * p_fire",
    )
    assert list(tariff.waterfall["effect"]) == pytest.approx([rows.eval(step).sum() for step in steps])
    total = tariff.total.models.iloc[0]
    assert tariff.waterfall["effect"].sum() == pytest.approx(total["actual"] - total["expected"])
    assert list(np.sign(tariff.waterfall[["effect_lower", "effect_upper"]][:3]).sum(axis=1)) == [-2, 2, 2]
    segment, by_segment = tariff.total.segments.iloc[0], tariff.table("segment_waterfall")
    of_segment = by_segment[by_segment["rule"] == segment["rule"]]
    assert of_segment["effect"].sum() == pytest.approx(
        segment["actual"] - segment["expected"] / total["actual_to_expected"]
    )
    fates = tariff.table("claims").fillna("").set_index(["peril", "fate"])
    assert list(fates.loc["glass", "not_bought"]) == [3, 300]
    assert fates.loc["", "not_named"]["claims"] == (claims["cause"] == "theft").sum()
    assert fates.drop("read", level="fate")["amount"].sum() == pytest.approx(claims["paid"].sum())
    assert "not named: 'theft'" in tariff.warnings[0]


@pytest.mark.slow
def test_it_is_saved_loaded_gated_and_kept_in_a_history(reviewed, tmp_path):
    *_, tariff = reviewed
    tariff.add_to_history(tmp_path / "history")
    assert set(pd.read_parquet(tmp_path / "history")["model"]) == {
        "glass frequency",
        "glass severity",
        "damage premium",
        "total",
    }
    assert tariff.tripped("rejected")[:2] == ["glass frequency", "glass severity"]
    assert "fire premium" in tariff.tripped("unsigned")
    tariff.save(tmp_path, csv=True)
    loaded = sparkcal.TariffReview.load(tmp_path)
    assert (loaded.result, repr(loaded)) == (tariff.result, repr(tariff))
    page = (tmp_path / "report.html").read_text()
    assert all(
        words in page for words in ('href="#part-2"', 'id="part-2"', "Where the money went", "repair of p_damage")
    )
    assert (tmp_path / "3-damage-premium.repair-p_damage.sql").exists()


def test_the_small_case(spark):
    policies, claims = small_case()
    tariff = sparkcal.review_tariff(policies, claims=claims, **SMALL)
    assert tariff.waterfall[["expected", "effect", "actual"]].to_numpy().tolist() == [
        [500, 2_500, 3_000],
        [3_000, -100, 2_900],
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"perils": {"thfet": {"premium": "f"}}}, "Did you mean 'theft'"),
        ({"perils": {"theft": {"premium": "expoo"}}}, "Did you mean 'expo'"),
        ({"perils": {"theft": {"severity": "s"}}}, "has a severity and no frequency"),
        ({"perils": {"theft": {"frequncy": "f", "severity": "s"}}}, "Did you mean 'frequency'"),
        ({"claim_peril": "caus"}, "Did you mean 'cause'"),
        ({"family": "gamma"}, "A tariff takes no family"),
    ],
)
def test_bad_settings_are_refused_with_the_nearest_name(spark, changes, message):
    policies, claims = small_case()
    with pytest.raises(sparkcal.InputError, match=message):
        sparkcal.review_tariff(policies, claims=claims, **SMALL | changes)


@pytest.mark.long
def test_a_part_of_a_raw_book_is_the_ordinary_review_of_its_claims(spark):
    policies, claims = raw_book(20_000, 0)
    policies = policies.eval("f = true_rate / 2").assign(s=1_000.0, p=lambda rows: 1_000 * rows["f"])
    claims["cause"] = np.where(claims["claim"] % 2, "theft", "glass")
    settings = {name: value for name, value in RAW.items() if name != "response"}
    settings |= {"time": "earned_period", "engine": "lightgbm", "rounds": 5, "features": ["age"]}
    perils = {"theft": {"frequency": "f", "severity": "s"}, "glass": {"premium": "p"}}
    tariff = sparkcal.review_tariff(policies, claims=claims, claim_peril="cause", perils=perils, **settings)
    alone = sparkcal.review(
        policies, claims=claims[claims["cause"] == "theft"], response="claim_count", predictions=["f"], **settings
    )
    assert_same_results(
        tariff.review("theft", "frequency"), alone, ["directions", "by_feature", "development", "sign_off"]
    )
    assert list(tariff.waterfall["part"]) == ["unreported", "frequency", "severity", "premium"]
    total = tariff.total.models.iloc[0]
    assert tariff.waterfall["effect"].sum() == pytest.approx(total["actual"] - total["expected"])
    assert tariff.tripped("alarm") == []


@pytest.mark.long
def test_one_command_reviews_real_premiums_by_peril(stock_spark, tmp_path):
    paths = real_data("fremotor1prem0304b"), real_data("fremotor1sev0304b")
    flags = [
        f"--claims={paths[1]}",
        f"--config={ROOT}/conf/tariff.toml",
        f"--output={tmp_path}",
        "--perils=Theft.premium=PremTheft,Fire.premium=PremFire",
    ]
    assert main(["tariff", str(paths[0]), *flags]) == 0
    assert main(["report", str(tmp_path)]) == 0
    policies, claims = map(pd.read_parquet, paths)
    claims["Year"] = pd.to_datetime(claims["OccurDate"]).dt.year
    covered = policies.query("PremTheft > 0").astype({"Year": int}).drop_duplicates(["IDpol", "Year"])
    paid = claims.query("Guarantee == 'Theft'").merge(covered, on=["IDpol", "Year"])["Payment"].sum()
    theft = json.loads((tmp_path / "result.json").read_text())["waterfall"][0]
    assert theft["effect"] == pytest.approx(paid - policies["PremTheft"].sum())


@pytest.mark.slow
def test_the_input_is_read_once_and_a_rare_peril_stops_nothing(spark, synapseml):
    policies, claims = simulated_tariff(4_000, 0, scale=4)
    rare = claims.query("cause == 'theft'").head(4)
    source, rows_read = (
        spark.createDataFrame(policies.eval("year = 2024 + id % 3")),
        spark.sparkContext.accumulator(0),
    )

    def counted(batches):
        for batch in batches:
            rows_read.add(len(batch))
            yield batch

    cached_before = spark.sparkContext._jsc.getPersistentRDDs().size()
    tariff = sparkcal.review_tariff(
        source.mapInArrow(counted, source.schema),
        claims=pd.concat([claims.query("cause == 'glass'"), rare]),
        perils={name: PERILS[name] for name in ("theft", "glass")},
        **SETTINGS | {"claim_peril": "cause", "time": "year", "repair_form": "tables", "rounds": 5},
    )
    assert rows_read.value == len(policies)
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached_before
    assert tariff.parts["doubts"][0] == ["unit"]  # four claims are under a third of those expected
    assert list(tariff.decide(accept={"unit": "Checked."}).parts["advice"][:2]) == ["rebase", "check"]
    assert tariff.review("glass", "severity").result["claims"]["matched"]["claims"] == sum(
        claims["cause"] == "glass"
    )
    assert "Theft severity" in tariff.to_html()


@pytest.mark.long
def test_a_rightly_priced_peril_is_kept_beside_a_rare_one_over_several_seeds(spark):
    """One seed may reject a right part by chance."""
    perils = {name: PERILS[name] for name in ("theft", "glass")}
    glass_advice = []
    for seed in range(3):
        policies, claims = simulated_tariff(4_000, seed, scale=4)
        claims = pd.concat([claims.query("cause == 'glass'"), claims.query("cause == 'theft'").head(4)])
        tariff = sparkcal.review_tariff(policies, claims=claims, perils=perils, **SETTINGS | QUICKLY)
        theft_frequency, theft_severity, *glass = tariff.decide(accept={"unit": "Checked."}).parts["advice"]
        assert (theft_frequency, theft_severity) == ("rebase", "check")
        glass_advice.append(glass)
    assert glass_advice.count(["keep", "keep"]) >= 2


@pytest.mark.slow
def test_rows_that_cancel_do_not_widen_the_waterfall(spark):
    policies, claims = simulated_tariff(3_000, 0, scale=8)
    paid = claims.query("cause == 'glass'").groupby("id")["paid"].sum()
    policies = policies.assign(premium=policies.eval("f_glass * s_glass"), paid=policies["id"].map(paid).fillna(0))
    entered_twice = policies.query("paid == 0")
    with_reversals = pd.concat([policies, entered_twice, entered_twice.eval("expo = -expo")])
    settings = {"exposure": "expo", "policy_id": "id", "features": ["age"], "engine": "lightgbm", "rounds": 5}
    perils = {"glass": {"premium": "premium", "claim_amount": "paid"}}
    plain, netted = (
        sparkcal.review_tariff(rows, perils=perils, **settings) for rows in (policies, with_reversals)
    )
    pd.testing.assert_frame_equal(netted.waterfall, plain.waterfall)
