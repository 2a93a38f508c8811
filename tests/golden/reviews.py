"""The golden reviews. Those in `ON_SPARK` prepare their rows there, and the others run in memory."""

import numpy as np

import sparkcal
from tests.golden.books import amounts, claims_of, motor, raw, with_claims
from tests.support import review_in_memory

SHARED = {"features": ["age", "power", "region"], "policy_id": "id", "split": "split", "rounds": 15, "bins": 5}
COUNTS = {**SHARED, "response": "claims", "exposure": "expo"}


def reviewed(book, *predictions, **settings):
    return review_in_memory(book, **COUNTS | settings, predictions=predictions)


def severity():
    book = amounts(motor()).query("claims > 0")
    return reviewed(book, "dear", family="gamma", response="cost", exposure="claims")


def yes_or_no():
    book = motor().eval("niche = niche / 1.2")
    book["lapsed"] = (np.random.default_rng(5).random(len(book)) < book["true"] / 1.2).astype(int)
    return reviewed(book, "niche", family="bernoulli", response="lapsed", exposure=None)


def a_leak():
    book = motor().eval("malus = 1 * (claims == 1 and id % 2 == 0)")
    return reviewed(book, "true", features=["age", "malus"], acceptable_error=0.1)


def a_wrong_unit_accepted():
    review = reviewed(motor().eval("expo = expo * 12"), "niche")
    return review.decide(accept={"exposure_unit": "It is in years.", "fleets": "We have none."})


def weather(**settings):
    book = motor(24_000, periods=6)
    shocks = np.random.default_rng(6).gamma(9, 1 / 9, 36)[book.groupby(["region", "year"]).ngroup()]
    return reviewed(with_claims(book, shocks), "true", time="year", **settings)


def an_alarm():
    book = motor(18_000, periods=6)
    fault = np.where((book["year"] >= "2022") & (book["age"] < 35), 1.8, 1)
    return reviewed(with_claims(book, fault), "true", time="year")


def a_protected_gap():
    book = motor()
    return reviewed(with_claims(book, np.where(book["sex"] == "F", 0.7, 1.3)), "true", protected=["sex"])


def a_filing():
    book = motor().eval("weight = 1.0 + id % 3").eval("urban = 0.1 * power").eval("rural = 1 - urban")
    filing = {"protected": {"sex": "sex", "place": ["urban", "rural"]}, "current_premium": "today"}
    return reviewed(book, "niche", **filing, weight="weight", repair_form="tables", about={"Model": "Motor 7"})


def a_wild_price():
    book = motor()
    book.loc[book.query("split == 'test'").index[0], "true"] = 1e7
    return reviewed(book, "true")


IN_MEMORY = {
    "right-model-signed": lambda: reviewed(motor(), "true", acceptable_error=0.3, sign_off_share=0.2),
    "level-off": lambda: reviewed(motor(), "cheap", acceptable_error=0.05, tolerance=0.1),
    "rules": lambda: reviewed(motor(), "niche", true_rate="true"),
    "rules-limited-and-rebased": lambda: reviewed(motor(), "niche", max_price_change=0.3, rebase=True),
    "tables": lambda: reviewed(motor(), "niche", repair_form="tables", falling=["age"], bands={"age": [25, 40]}),
    "power": lambda: reviewed(motor(), "wide", repair_form="auto"),
    "three-models": lambda: reviewed(motor(), "niche", "cheap", "true", features=["age", "power"]),
    "twins-with-scope-tests": lambda: reviewed(motor(), "wide", recalibrate=True, scope="tests"),
    "scope-paper": lambda: reviewed(motor(), "niche", scope="paper", benchmark="true"),
    "too-few-claims": lambda: reviewed(motor(200), "true"),
    "severity": severity,
    "premium": lambda: reviewed(amounts(motor()), "premium", family="tweedie", response="cost"),
    "yes-or-no": yes_or_no,
    "leak": a_leak,
    "wrong-unit-accepted": a_wrong_unit_accepted,
    "wild-price": a_wild_price,
    "weather-doubted": weather,
    "weather-allowed-for": lambda: weather(shocks_by=["region"]),
    "alarm": an_alarm,
    "protected-gap": a_protected_gap,
    "filing": a_filing,
}


def a_raw_book():
    policies, claims = raw()
    dates = {"cover_start": "start", "cover_end": "end", "claim_date": "loss", "report_date": "reported"}
    periods = {"time": "earned_period", "time_unit": "quarter", "valuation_date": "2025-06-30"}
    settings = {"response": "claim_count", "claim_id": "claim", "claim_amount": "paid", "predictions": ["niche"]}
    return sparkcal.review(policies, claims=claims, **SHARED, **dates, **periods, **settings)


def capped_claims():
    book = amounts(motor(6_000))
    settings = {"response": "claim_amount", "claim_amount": "paid", "large_claim_cap": 2_000, "family": "tweedie"}
    return sparkcal.review(book, claims=claims_of(book), **COUNTS | settings, predictions=["premium"])


def an_untidy_table():
    book = motor(6_000).drop(columns="split")
    book["claims"] = book["claims"].mask((book["claims"] == 0) & (book["id"] % 2 == 0))
    book["expo"] = book["expo"].mask(book["id"] % 40 == 0)
    tidying = {"split": None, "missing_response": "zero", "drop_invalid": True, "filter": "region <> 'A'"}
    return sparkcal.review(book, **COUNTS | tidying, predictions=["niche"])


def a_tariff():
    book = amounts(motor(6_000)).assign(fire=0.5)
    perils = {"theft": {"frequency": "niche", "severity": "dear"}, "fire": {"premium": "fire"}}
    settings = {"exposure": "expo", "claim_amount": "paid", "claim_peril": "cause", "features": ["age", "power"]}
    claims = claims_of(book).assign(cause=lambda rows: np.where(rows.index % 50, "theft", "flood"))
    return sparkcal.review_tariff(book, claims=claims, perils=perils, **SHARED | settings)


ON_SPARK = {"raw-book": a_raw_book, "capped": capped_claims, "untidy": an_untidy_table, "tariff": a_tariff}
