"""The paper's two tests, on the test rows."""

from typing import NamedTuple

from sparkcal.findings.measuring.judged import JudgedRows
from sparkcal.findings.measuring.lookup import sign_function
from sparkcal.findings.measuring.measure import EVERY_SCOPE, Findings, Measure, Row
from sparkcal.findings.measuring.outcome import HypothesisTest, Outcome, log_tail, standard_error
from sparkcal.findings.measuring.states import Moments


def sign_test(moments: Moments) -> Outcome:
    """Tests whether Z, the residual times the sign of the benchmark's gap to the model, has a mean of zero.

    The statistic is mean(Z) / sqrt(S^2 / n), with a two-sided normal p-value.
    """
    error = standard_error(moments)
    if error is None:
        return Outcome(moments.count, note="No statistic: Z is the same for every test policy.")
    statistic = float(moments.mean[0] / error)
    return Outcome(moments.count, statistic, log_tail(statistic, two_sided=True))


class SignTestRows(NamedTuple):
    """The sign test of each hypothesis."""

    calibration: HypothesisTest
    auto_calibration: HypothesisTest


class SignTests(Measure[dict[str, Moments], SignTestRows]):
    """Tests the model against the benchmark, and against the benchmark averaged by prediction."""

    scopes = EVERY_SCOPE

    def summarise(self, rows: JudgedRows) -> dict[str, Moments]:
        test = rows.test
        challengers = {"calibration": rows.test_benchmark}
        if (averaged := rows.test_lookup) is not None:
            challengers["auto_calibration"] = averaged
        return {name: test.moments(sign_function(rates, test.prediction)) for name, rates in challengers.items()}

    def conclude(self, state: dict[str, Moments], model: Findings) -> SignTestRows:
        if "auto_calibration" in state:
            auto_calibration = sign_test(state["auto_calibration"])
        else:
            note = "No statistic: no learning or boosting rows to average."
            auto_calibration = Outcome(state["calibration"].count, note=note)
        return SignTestRows(
            sign_test(state["calibration"]).row("calibration", "sign", model.settings.alpha),
            auto_calibration.row("auto_calibration", "sign", model.settings.alpha),
        )

    def rows(self, figures: SignTestRows) -> list[Row]:
        return [figures.calibration, figures.auto_calibration]
