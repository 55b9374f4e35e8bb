"""Each cure that a message offers is pasted in, and must work, also for names with spaces."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.cli import main
from tests.cohorts import cohort

LEFT = "Surv(time, status)"
CALL = r"\b(?:C|rcs|log|strata|cluster|frailty|I)\((?:`[^`]*`|[^()`])+\)"
QUICK = {"method": "fcs", "m": 2, "iterations": 1, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def data():
    found, i = cohort(240, gaps=False), np.arange(240)
    return found.assign(
        **{
            "Karnofsky (patient)": 30.0 + 10 * (i * 7 % 8),
            "two sites": i % 2,
            "my centre": i % 12,
            "base excess": found.x - 2,
            "crp mg/l": np.exp(found.z).mask(i == found.time.idxmax(), 500.0),
            "cause of death": np.where(found.x + found.z > 0, 1, 2),
        }
    )


def said(call):
    """The text of its warnings, and of its error or else of its result."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = repr(call())
        except bmi.BayesmiError as error:
            text = str(error)
    return " ".join([*(str(warning.message) for warning in caught), text])


def cox(right, data):
    return bmi.cox(f"{LEFT} ~ {right}", data)


def with_gaps(data):
    return data.assign(b=data.b.mask(data.index % 5 == 0))


TERMS = {
    "few values": (lambda d: cox("`Karnofsky (patient)`", d), "Write"),
    "few groups": (lambda d: cox("x + frailty(`two sites`)", d), "Use"),
    "concordance": (lambda d: cox("x + frailty(`my centre`)", d).concordance(), "Use"),
    "no curve": (lambda d: cox("`base excess`", d).nonlinearity_test("base excess"), "fit with"),
    "negative": (lambda d: cox("log(`base excess`)", d), "as in"),
    "influence": (lambda d: cox("`crp mg/l`", d), "try"),
    "power": (lambda d: cox("`base excess`^2", d), "write"),
    "bar": (lambda d: cox("x + (1 | `my centre`)", d), "write"),
    "gamma": (lambda d: cox("x + frailty(`my centre`, distribution='gamma')", d), "Write"),
    "no groups": (
        lambda d: bmi.impute(
            f"{LEFT} ~ b + `Karnofsky (patient)`", with_gaps(d), **QUICK
        ).kaplan_meier(by="Karnofsky (patient)"),
        "write",
    ),
}


@pytest.mark.parametrize("case", TERMS)
def test_a_term_that_is_offered_can_be_fitted(case, data):
    call, lead = TERMS[case]
    cures = re.findall(CALL, said(lambda: call(data)).rpartition(f" {lead} ")[2])
    assert cures
    for cure in cures:
        with warnings.catch_warnings(action="ignore"):
            assert np.isfinite(cox(f"b + {cure}", data).summary().coef).all()


@pytest.mark.parametrize("labels", [(1, 2), ("relapse", "it's death")])
@pytest.mark.parametrize(
    "left", ["time, `cause of death`", "t0, time, `cause of death`, id=`my id`"]
)
def test_a_status_with_nobody_censored(data, labels, left):
    data = data.assign(**{"t0": 0, "my id": data.index})
    data["cause of death"] = np.where(data["cause of death"] == 1, *labels)
    text = said(lambda: bmi.fine_gray(f"Surv({left}) ~ b", data, cause=labels[0]))
    *others, nobody = re.findall(r"Surv\(.*?\)", text)
    result = bmi.fine_gray(f"{nobody} ~ b", data, cause=labels[0])
    assert f"{(data['cause of death'] == labels[1]).sum()} competing" in repr(result)
    for cure in others:
        assert ("t0" in cure, "id=" in cure) == ("t0" in left,) * 2
        assert len(bmi.cox(f"{cure} ~ b", data).summary()) == 1
        assert "censored=0" in said(lambda cure=cure: bmi.fine_gray(f"{cure} ~ b", data, cause=1))


def test_the_model_of_censoring_that_is_offered(data):
    data = data.assign(status=data.status * data["cause of death"], w=np.where(data.status, 1, 5))
    formula, options = f"{LEFT} ~ b + strata(`two sites`)", {"cause": 1, "weights": "w"}
    cure = re.search("censoring='(.*?)'", said(lambda: bmi.fine_gray(formula, data, **options)))[1]
    assert len(bmi.fine_gray(formula, data, censoring=cure, **options).summary()) == 1


@pytest.mark.parametrize("term", ["frailty.gaussian(g)", "frailty(g, distribution='gaussian')"])
def test_rs_spellings_of_a_normal_frailty(data, term):
    data = data.assign(g=data["my centre"])
    assert cox(f"x + {term}", data).summary().equals(cox("x + frailty(g)", data).summary())


def test_an_unknown_function_lists_every_known_one(data):
    assert re.search("mean 'frailty'.*'cluster'", said(lambda: cox("x + frailty.gamma(b)", data)))


def test_the_command_line_prints_a_note_once(data, tmp_path, capsys):
    name = "Karnofsky (patient)"
    data.assign(**{name: data[name].mask(data.index % 9 == 0)}).to_csv(
        tmp_path / "a.csv", index=False
    )
    options = ["--method=fcs", "-m3", f"--out={tmp_path}"]
    assert main(["analyse", str(tmp_path / "a.csv"), f"{LEFT} ~ `{name}`", *options]) == 0
    assert "".join(capsys.readouterr()).count(f"C(`{name}`)") == 1


def test_a_pooled_result_says_when_its_imputations_are_too_few(data):
    def pooled(m):
        return bmi.impute(f"{LEFT} ~ x + b", with_gaps(data), **QUICK | {"m": m}).cox()

    needed = int(re.search(r"too few.*impute with m=(\d+)", repr(pooled(3)))[1])
    assert needed == pooled(3).imputations_needed()
    assert "too few" not in repr(pooled(needed))


@pytest.mark.parametrize("slip", ["moderate.", "Mode rate", "\uff4doderate"])
def test_labels_that_differ_by_a_slip_are_named_together(data, slip, tmp_path):
    grade = np.resize(["moderate", "+/+", "+/-", slip, "1.5", "15"], len(data))
    text = said(lambda: cox("grade", data.assign(grade=grade)))
    named = re.search("kept apart: (.*)", text)[1]
    assert sorted(re.findall("'(.*?)'", named)) == sorted(["moderate", slip])
    data.assign(grade=grade).to_csv(tmp_path / "a.csv", index=False)
    assert (named in said(lambda: bmi.read(tmp_path / "a.csv"))) == slip.isascii()


def test_a_level_with_one_patient_gets_a_note(data):
    ecog = pd.Series(data.index % 3).mask(data.index == data.time[data.status == 1].idxmax(), 3)
    assert "only one patient at the level '3'" in said(lambda: cox("C(e)", data.assign(e=ecog)))
    assert "only one patient" not in said(lambda: cox("e", data.assign(e=ecog)))


@pytest.mark.parametrize(
    "options",
    [{"m": 10**9}, {"chains": 10**6}, {"draws": 10**9}, {"method": "smc", "iterations": 10**9}],
)
def test_a_count_that_must_be_a_slip_is_refused_at_once(data, options):
    with pytest.raises(bmi.BayesmiError, match="past the limit of 1"):
        bmi.impute(f"{LEFT} ~ x + b", with_gaps(data), progress=False, **options)
