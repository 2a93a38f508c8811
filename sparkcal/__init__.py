"""Is a pricing model wrong, by how much, and for whom? Calibration reviews on Spark."""

from importlib import import_module
from typing import Any

from sparkcal.core.errors import InputError, SparkcalError
from sparkcal.core.version import VERSION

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

# Each name is imported on first use, so that executors start quickly and a saved review opens without pyspark.
# Editors read __init__.pyi instead, which scripts/write-stub makes.
_MODULE_OF = {
    "Benchmark": "benchmark.saved",
    "Recalibration": "findings.fit.recalibration",
    "Repair": "findings.repair.saved",
    "Review": "api.finished_review",
    "TariffReview": "api.tariff.finished",
    "attach_claims": "api.preparing",
    "auto_calibration_test": "api.reviewing",
    "calibration_test": "api.reviewing",
    "doctor": "api.checkup",
    "earn_exposure": "api.preparing",
    "fit_benchmark": "api.fitting",
    "fit_recalibration": "api.fitting",
    "review": "api.reviewing",
    "review_tariff": "api.tariff.reviewing",
    "simulate_portfolio": "api.simulation.policies",
    "split": "api.preparing",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("sparkcal.plots")
    if name not in __all__:
        raise AttributeError(f"module 'sparkcal' has no attribute {name!r}")
    return getattr(import_module(f"sparkcal.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
