"""However the settings spell a column, it ends up with one name, and is checked under that name."""

import pandas as pd
import pytest

import sparkcal
from sparkcal.api.flow import _settings_for_saved_benchmark
from sparkcal.api.tariff.perils import Tariff, TariffSettings
from sparkcal.book.headers import Headers, with_whole_names
from sparkcal.core.options import CLAIMS, POLICIES
from sparkcal.core.settings import Settings
from tests.support import SIMULATED, prepared, review_in_memory, simulated, tiny_book

COLUMNS = ["IDpol", "ClaimNb", "Exposure", "Driv Age", "Region", "Sex", "Year", "glm", "P a", "P b", "Start"]
CLAIM_COLUMNS = ["IDpol", "Paid", "Claim No", "Cause"]


def resolved(policies=COLUMNS, claims=None, scores=None, **settings):
    return Headers(policies, claims, scores).resolve(Settings.build({"response": "ClaimNb", **settings}))


def test_a_column_keeps_the_name_that_it_has_among_the_predictions_or_the_features():
    settings = resolved(
        predictions=["GLM"],
        true_rate="glm",
        features=["DrivAge", "region"],
        by=["REGION"],
        categorical=["Region"],
        repair_features=["driv age"],
        repair_form="tables",
        rising=["DRIVAGE"],
        bands={"drivage": [21, 25]},
        rebase_by=["Region"],
        shocks_by=["REGION"],
        stratify=["Driv Age"],
    )
    assert (settings.models, settings.rate_columns) == (("GLM",), ("GLM",))
    assert settings.described == ("DrivAge", "region")
    assert settings.categorical == settings.rebase_by == settings.shocks_by == ("region",)
    assert settings.repairable == settings.rising == settings.stratify == ("DrivAge",)
    assert settings.bands == {"DrivAge": (21, 25)}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({setting: ["claimnb"]}, f"cannot be among the {setting}")
            for setting in ("features", "predictions", "repair_features", "rebase_by", "shocks_by")
        ),
        ({"time": "claim nb"}, "cannot be among the time"),
        ({"benchmark": "claimnb"}, "cannot be the benchmark"),
        ({"current_premium": "claimnb"}, "cannot be the current premium"),
        ({"features": ["drivage", "DrivAge"]}, "'features' names 'drivage' twice"),
        ({"predictions": ["m.value", "M.Value"]}, "'predictions' names 'm.value' twice"),
        ({"protected": {"origin": ["pa", "P a"]}}, "'protected' names 'pa' twice"),
        ({"exposure": "exposure", "weight": "EXPOSURE"}, "cannot also be the weight"),
        ({"time": "year", "shocks_by": ["YEAR"]}, "each period has its own shocks"),
        (
            {
                "response": "claim_amount",
                "policy_id": "idpol",
                "claim_amount": ["paid", "PAID"],
                "claims": CLAIM_COLUMNS,
            },
            "'claim_amount' names 'paid' twice",
        ),
    ],
)
def test_another_spelling_gets_past_no_check(settings, message):
    with pytest.raises(sparkcal.InputError, match=message):
        resolved(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bands": {"drivag": [21]}}, r"no feature \(named in bands\) 'drivag'. Did you mean 'DrivAge'"),
        ({"bands": {"drivage": [21], "DrivAge": [25]}}, "'bands' names 'DrivAge' twice"),
        ({"rising": ["drivage"], "falling": ["DRIVAGE"], "repair_form": "auto"}, "both rising and falling"),
    ],
)
def test_a_setting_about_a_feature_is_refused_without_a_table(settings, message):
    with pytest.raises(sparkcal.InputError, match=message):
        Settings.build({"response": "ClaimNb", "features": ["DrivAge"], **settings})


def test_columns_whose_names_differ_only_in_spaces_stay_apart():
    settings = resolved(["ClaimNb", "Veh Age", "VehAge"], features=["Veh Age", "VehAge"], categorical=["VehAge"])
    assert (settings.features, settings.categorical) == (("Veh Age", "VehAge"), ("VehAge",))
    with pytest.raises(sparkcal.InputError, match="'vehage' could mean any of the columns"):
        resolved(["ClaimNb", "Veh Age", "VehAge"], features=["Veh Age", "VehAge"], bands={"vehage": [5]})


def test_the_columns_that_a_review_adds_get_their_own_names():
    cover = {"cover_start": "start", "policy_id": "idpol", "time_unit": "year", "claim_date": "day"}
    settings = resolved(response="Claim_Count", time="Earned_Period", claims=CLAIM_COLUMNS, **cover)
    assert (settings.response, settings.time, settings.exposure) == (
        "claim_count",
        "earned_period",
        "earned_exposure",
    )
    assert (settings.cut_unit, settings.date_unit) == ("year", None)
    assert resolved([*COLUMNS, "Claim_Count"], features=["Claim_Count"]).features == ("Claim_Count",)


def test_a_key_with_a_comma_is_one_column_only_in_the_table_that_has_it():
    settings = Settings(response="n", policy_id=("a", "b"), claim_id=("a", "b"), features=("a", "b"))
    whole = with_whole_names(settings, POLICIES, ["A, B"])
    assert (whole.policy_id, whole.claim_id, whole.features) == ("A, B", ("a", "b"), ("a", "b"))
    assert with_whole_names(settings, CLAIMS, ["a", "b"]) == settings


def resolved_tariff(perils):
    shared = {
        "features": ["region"],
        "policy_id": "idpol",
        "claim_amount": "paid",
        "claim_id": ["claimno", "cause"],
    }
    return Tariff.of(TariffSettings("CAUSE", perils), shared).resolved(Headers(COLUMNS, CLAIM_COLUMNS))


def test_a_tariff_has_one_name_for_each_column():
    tariff = resolved_tariff({"fire": {"premium": "GLM"}, "theft": {"frequency": "pa", "severity": "glm"}})
    assert tariff.settings.predictions == ("GLM", "pa")
    assert tariff.perils["theft"].severity == "GLM"
    assert tariff.claim_peril in tariff.settings.id_columns
    with pytest.raises(sparkcal.InputError, match="'premium' names 'glm' twice"):
        resolved_tariff({"fire": {"premium": ["glm", "GLM"]}})


def test_a_saved_benchmark_takes_its_features_in_any_spelling():
    settings = {**SIMULATED, "features": ["age", "gas"], "predictions": ["glm"], "scope": "paper", "rounds": 1}
    benchmark = review_in_memory(simulated(2_000), **settings).benchmark._model
    asked = Settings(response="claims", features=("GAS", "Age"), categorical=("Gas",))
    settings = _settings_for_saved_benchmark(benchmark, asked)
    assert (settings.features, settings.categorical) == (("age", "gas"), ("gas",))


def test_each_way_in_resolves_the_names(spark):
    with pytest.raises(sparkcal.InputError, match="cannot be among the repair_features"):
        prepared(tiny_book(), response="claims", repair_features=["Claims"])
    policies, claims = pd.DataFrame({"id": [1]}), pd.DataFrame({"id": [1], "paid": [9.0], "cause": ["fire"]})
    keys = {"claims": claims, "policy_id": "id", "claim_amount": ["paid", "Paid"]}
    with pytest.raises(sparkcal.InputError, match="'claim_amount' names 'paid' twice"):
        sparkcal.attach_claims(policies, **keys)
    with pytest.raises(sparkcal.InputError, match="'claim_amount' names 'paid' twice"):
        sparkcal.review_tariff(
            policies, claim_peril="cause", perils={"fire": {"premium": "p"}}, features=["a"], **keys
        )
