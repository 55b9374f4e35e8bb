import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.cohorts import assert_within
from tests.prognosis.cohorts import FORMULA, QUIET, cohort, measures, with_gaps
from tests.report.reports import Page

NEW = cohort(400, 2)


@pytest.fixture(scope="module")
def result():
    return bmi.cox(FORMULA + " + g", cohort())


@pytest.mark.parametrize("method", ["bayes", "smc"])
def test_imputed_gaps_score_as_the_complete_data_do(result, method):
    full = cohort(3000, 2).assign(g="north")
    options = {"gaps": "impute", "method": method, "m": 10, "seed": 1, **QUIET}
    found = measures(bmi.validate(result, with_gaps(full), time=4, **options))
    expected = measures(bmi.validate(result, full, time=4))
    widths = [(own.upper - own.lower)[:7] / 3.92 for own in (found, expected)]
    assert widths[0].harrell_c > widths[1].harrell_c
    # The gap from the full data has at most the larger variance.
    assert_within(found.estimate[:7], expected.estimate[:7], 0.7 * widths[0])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NEW, {"time": 40}, "past follow-up"),
        (NEW[NEW.time < 3], {}, "past the follow-up in these data"),
        (NEW, {"time": 0.01}, "too few events"),
        (NEW, {"time": -1}, "time must be"),
        (NEW.assign(g="east"), {}, "Unknown level of 'g'"),
        (NEW.assign(b=NEW.b + 1), {}, "Unknown level of 'b'"),
        (NEW.assign(time=NEW.time.mask(NEW.index == 3)), {}, "time is missing in"),
        (NEW.drop(columns="status"), {}, "Unknown column 'status'"),
        (cohort(400, 2, competing=True), {}, "Code it in the same way"),
        (NEW, {"cause": 2}, "Unknown cause"),
        (NEW, {"gaps": "drop"}, "Unknown value of gaps"),
        (NEW, {"wieghts": "w"}, "Did you mean 'weights'"),
        (NEW.assign(x=np.nan), {"gaps": "impute"}, "cannot be imputed in them"),
    ],
)
def test_bad_input_is_refused(result, data, options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.validate(result, data, **{"time": 4} | options)


def test_models_and_data_with_no_single_risk_are_refused():
    data = cohort(competing=True).assign(start=lambda d: d.time / 3, set=np.arange(600) // 3)
    with pytest.raises(bmi.BayesmiError, match="Name the one to judge"):
        bmi.validate(bmi.cox(FORMULA, data), data, time=4)
    with pytest.raises(bmi.BayesmiError, match="starts late"):
        bmi.validate(bmi.cox("Surv(start, time, status == 1) ~ x", data), data, time=4)
    matched = data.assign(time=1, status=1 * (data.index % 3 == 0))
    with pytest.raises(bmi.BayesmiError, match="no absolute risk"):
        bmi.cox(FORMULA + " + strata(set)", matched).risk_model()
    with pytest.raises(bmi.BayesmiError, match="takes a risk model"):
        bmi.validate(FORMULA, data, time=4)


@pytest.mark.parametrize("design", ["weights", "subcohort"])
def test_a_sample_gives_the_whole_cohorts_model_and_measures(design):
    whole = cohort(6000).assign(sub=lambda d: d.index % 5 == 0, w=lambda d: 5 - 4 * d.status)
    sample = whole[whole["sub"] | (whole.status == 1)]
    options = {"weights": "w"} if design == "weights" else {"subcohort": "sub", "cohort_size": 6000}
    result = bmi.cox(FORMULA, sample, **options)
    found = measures(bmi.validate(result, sample, time=4, cohort_size=options.get("cohort_size")))
    expected = measures(bmi.validate(result, whole[["time", "status", "x", "b", "z"]], time=4))
    se = (found.upper - found.lower) / 3.92
    assert_within(found.estimate[:7], expected.estimate[:7], se[:7])
    assert_within(expected.estimate.oe, 1, se.oe)


def test_the_plots_and_the_report_show_the_results(developed, tmp_path):
    found = bmi.validate(developed.cox(), with_gaps(NEW), time=4)
    curve, benefit = found.calibration(), found.net_benefit([0.1, 0.3])
    assert_allclose(bmi.plot.calibration(found).lines[1].get_xydata(), curve.iloc[:, :2])
    model, everyone, _ = bmi.plot.decision_curve(found, [0.1, 0.3]).lines
    assert_allclose([model.get_ydata(), everyone.get_ydata()], benefit[["estimate", "treat_all"]].T)
    bmi.write_report(found, tmp_path / "alone.html", time_unit="years")
    bmi.write_report(found, tmp_path / "alone.docx")
    bmi.write_report(developed[:3], tmp_path / "whole.html", validation=found, time_unit="years")
    c = "{estimate:.3f} ({lower:.3f} to {upper:.3f})".format(**measures(found).loc["harrell_c"])
    for page in (Page(tmp_path / "alone.html"), Page(tmp_path / "whole.html")):
        assert page.table_with("Measure")[1] == ["Harrell's C", c]
        for words in ("by 4 years", "without their outcomes", "TRIPOD+AI", "LP = "):
            assert words in page.text


def test_another_unit_of_time_is_noticed(result):
    with pytest.warns(bmi.DataWarning, match="in the model's own units"):
        bmi.validate(result.risk_model(), NEW.eval("time = time / 12"), time=4 / 12)
    late = bmi.cox(FORMULA, cohort().eval("time = 365 * (1 + time)"))
    with pytest.raises(bmi.BayesmiError, match="in the model's own units"):
        bmi.validate(late, NEW, time=4)


def test_a_report_refuses_the_validation_of_another_model(result, developed, tmp_path):
    with pytest.raises(bmi.BayesmiError, match="other data"):
        bmi.write_report(
            developed, tmp_path / "a.html", validation=bmi.validate(result, NEW, time=4)
        )


def test_a_whole_cohort_that_has_the_subcohorts_column_is_told_to_drop_it():
    whole = cohort().assign(sub=lambda d: d.index % 3 == 0)
    sample = whole[whole["sub"] | (whole.status == 1)]
    result = bmi.cox(FORMULA, sample, subcohort="sub", cohort_size=600)
    for data in (whole, sample):
        with pytest.raises(bmi.BayesmiError, match=r"give cohort_size=.*drop that column"):
            bmi.validate(result, data, time=4)
