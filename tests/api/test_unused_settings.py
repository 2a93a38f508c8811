"""A function refuses a setting that it would not use, before it reads anything."""

import pytest

import sparkcal


@pytest.mark.parametrize(
    ("function", "arguments", "unused"),
    [
        (sparkcal.fit_recalibration, {"prediction": "glm"}, {"protected": ["sex"]}),
        (sparkcal.fit_benchmark, {"features": ["age"]}, {"alpha": 0.01}),
        (sparkcal.calibration_test, {"predictions": ["glm"]}, {"scope": "full"}),
        (sparkcal.auto_calibration_test, {"predictions": ["glm"]}, {"repair_form": "tables"}),
    ],
)
def test_a_setting_that_is_not_used_is_refused(function, arguments, unused):
    [name] = unused
    with pytest.raises(sparkcal.InputError, match=f"^{function.__name__} does not use the setting '{name}'"):
        function("absent.csv", response="claims", **arguments, **unused)
    with pytest.raises(sparkcal.InputError, match=r"no setting 'famly'\. Did you mean 'family'"):
        function("absent.csv", response="claims", **arguments, famly="gamma")
