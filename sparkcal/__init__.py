"""Is a pricing model wrong, by how much, and for whom? Calibration reviews on Spark."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparkcal.errors import InputError, SparkcalError
from sparkcal.version import VERSION

if TYPE_CHECKING:
    from sparkcal import plots
    from sparkcal.benchmark.saved import Benchmark
    from sparkcal.checkup import doctor
    from sparkcal.finished_review import Review
    from sparkcal.flow import (
        attach_claims,
        auto_calibration_test,
        calibration_test,
        earn_exposure,
        fit_benchmark,
        fit_recalibration,
        review,
        split,
    )
    from sparkcal.repair.saved import Repair
    from sparkcal.search.recalibration import Recalibration
    from sparkcal.simulation.policies import simulate_portfolio
    from sparkcal.tariff.finished import TariffReview
    from sparkcal.tariff.reviewing import review_tariff

__version__ = VERSION
__all__ = [
    "Benchmark",
    "InputError",
    "Recalibration",
    "Repair",
    "Review",
    "SparkcalError",
    "TariffReview",
    "attach_claims",
    "auto_calibration_test",
    "calibration_test",
    "doctor",
    "earn_exposure",
    "fit_benchmark",
    "fit_recalibration",
    "plots",
    "review",
    "review_tariff",
    "simulate_portfolio",
    "split",
]

# Names load on first use: executors start quickly, and a saved review opens without pyspark.
_HOMES = {
    "Benchmark": "benchmark.saved",
    "Recalibration": "search.recalibration",
    "Repair": "repair.saved",
    "Review": "finished_review",
    "TariffReview": "tariff.finished",
    "doctor": "checkup",
    "review_tariff": "tariff.reviewing",
    "simulate_portfolio": "simulation.policies",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("sparkcal.plots")
    if name not in __all__:
        raise AttributeError(f"module 'sparkcal' has no attribute {name!r}")
    return getattr(import_module(f"sparkcal.{_HOMES.get(name, 'flow')}"), name)


def __dir__() -> list[str]:
    return __all__
