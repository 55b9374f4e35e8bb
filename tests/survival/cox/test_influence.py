import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.survival.cox import influence
from tests import datasets
from tests.survival.cox.well_behaved import KINDS, SIZES, well_behaved

TERMS = "age + sex + hgb + creat"
FORMULA = f"Surv(futime, death) ~ {TERMS}"
PATIENT = "id 631, in 1 row (index 630), where 'creat' is 22.0."


@pytest.fixture
def data():
    data = datasets.mgus2()
    return data.assign(w=1 + data.id % 3, era=data.dxyr > 1984)


def warned(function, *args, **options):
    """The result, and the text of each ModelWarning. Any other warning is still an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bmi.ModelWarning)
        result = function(*args, **options)
    return result, [str(warning.message) for warning in caught]


def without(coef, se):
    return f"and {coef:.3g} (SE {se:.2g}) without."


def creat(result):
    return result.summary().set_index("term").loc["creat", ["coef", "se"]]


# d <- transform(mgus2, w = 1 + id %% 3, era = dxyr > 1984); r <- subset(d, id != 631)
# f <- Surv(futime, death) ~ age + sex + hgb + creat
@pytest.mark.parametrize(
    ("added", "options", "coef", "se"),
    [
        ("", {}, 0.1862194, 0.0305585),  # coxph(f, r)
        ("", {"ties": "breslow"}, 0.1833017, 0.0304611),  # coxph(f, r, ties = "breslow")
        ("+ strata(era)", {}, 0.1849045, 0.0303519),  # coxph(update(f, ~ . + strata(era)), r)
        ("", {"weights": "w"}, 0.1715545, 0.0315115),  # coxph(f, r, weights = w, robust = TRUE)
        ("+ cluster(dxyr)", {}, 0.1862194, 0.0338443),  # coxph(f, r, cluster = dxyr)
    ],
)
def test_mgus2_gives_r_s_fit_without_the_patient(data, added, options, coef, se):
    _, (text,) = warned(bmi.cox, FORMULA + added, data, missing="drop", **options)
    assert PATIENT in text
    assert without(coef, se) in text


def test_the_result_keeps_the_patient(data):
    result, (text,) = warned(bmi.cox, FORMULA, data, missing="drop")
    assert creat(result).tolist() == pytest.approx([0.0472666683, 0.0183608519])  # coxph(f, d)
    assert "0.0473 (SE 0.018) with that patient" in text


def test_fine_gray(data):
    # g <- finegray(Surv(etime, factor(event)) ~ ., r[complete, ], etype = "2")
    # coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex + hgb + creat, g, fgwt, cluster = id)
    formula = f"Surv(etime, event) ~ {TERMS}"
    _, (text,) = warned(bmi.fine_gray, formula, data, cause=2, missing="drop")
    assert f"'creat' for cause 2: {PATIENT}" in text
    assert without(0.2095007, 0.0310051) in text


@pytest.mark.parametrize("values", [(22, 22), (220, 2200), (2200, 2200)])
def test_outliers_that_mask_one_another(data, values):
    data.loc[data.id.isin([29, 47]), "creat"] = values
    _, (text,) = warned(bmi.cox, FORMULA, data, missing="drop")
    assert text.startswith("3 patients decide the coefficient of 'creat': id 29, 47, 631, in")
    assert without(0.1865524, 0.0305647) in text  # coxph(f, subset(d, !id %in% c(29, 47, 631)))


def test_a_patients_rows_go_together(data):
    data = data.rename(columns={"id": "who"})
    halves = [
        data.assign(start=0, futime=data.futime / 2, death=0),
        data.assign(start=data.futime / 2),
    ]
    rows = pd.concat(halves, ignore_index=True)
    formula = f"Surv(start, futime, death, id=who) ~ {TERMS}"
    _, (text,) = warned(bmi.cox, formula, rows, missing="drop")
    assert "One patient decides the coefficient of 'creat': who 631, in 2 rows (index 630, " in text
    assert without(0.1862194, 0.0305585) in text


def test_rows_are_named_by_label(data):
    data = data.set_index("P" + data.id.astype(str)).drop(columns="id")[::-1]
    _, (text,) = warned(bmi.cox, FORMULA, data, missing="drop")
    assert "'creat': 1 row (index 'P631'), where" in text


@pytest.mark.parametrize(
    ("added", "options"),
    [
        ("+ frailty(dxyr)", {}),
        ("", {"subcohort": "sub"}),
        ("", {"subcohort": "sub", "cohort_size": 1384, "estimator": "lin-ying"}),
    ],
)
def test_other_designs_give_their_own_refit(data, added, options):
    data = data.dropna(subset=["hgb", "creat"]).assign(sub=lambda d: d.id % 2 == 1)
    if options:
        data = data[data["sub"] | (data.death == 1)]
    _, (text,) = warned(bmi.cox, FORMULA + added, data, **options)
    assert PATIENT in text
    assert without(*creat(bmi.cox(FORMULA + added, data[data.id != 631], **options))) in text


def test_a_time_varying_effect_is_judged_by_its_mean(data):
    data = data.dropna(subset=["hgb", "creat"])
    formula = FORMULA.replace("creat", "tve(creat, form='linear')")
    _, (text,) = warned(bmi.cox, formula, data)
    named = re.search(r"'creat' \(its mean over the event times\): id ([\d, ]+), in", text)[1]
    ids = [int(own) for own in named.split(",")]
    assert 631 in ids
    at_zero, slope = bmi.cox(formula, data[~data.id.isin(ids)]).summary().coef[-2:]
    assert f"and {at_zero + slope * data.futime[data.death == 1].mean():.3g} (SE" in text


def test_the_remedies_work(data):
    _, (text,) = warned(bmi.cox, FORMULA, data, missing="drop")
    for term in re.search(r"try (\S+) or (\S+) in place", text).groups():
        assert warned(bmi.cox, FORMULA.replace("creat", term), data, missing="drop")[1] == []


def test_the_estimate_without_the_patient_is_pooled(data):
    imputations = bmi.impute(FORMULA, data, method="fcs", m=5, seed=1, progress=False)
    result, (text,) = warned(imputations.cox)
    assert PATIENT in text
    draws = {name: [d[name][data[name].isna()] for d in imputations] for name in ("hgb", "creat")}
    rest = bmi.Imputations.from_draws(FORMULA, data[data.id != 631], draws)
    assert without(*creat(rest.cox())) in text
    assert warned(result.table, crude=True, complete_case=True)[1] == []
    assert len(warned(bmi.select_tve, FORMULA, data, missing="drop")[1]) <= 1


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("real", [False, True])
def test_an_extreme_imputed_value_is_not_named(data, m, real):
    data = data.dropna(subset="hgb")
    data.loc[data.id == 29, "creat"] = np.nan
    if not real:
        data = data[data.id != 631]
    draws = np.full((m, data.creat.isna().sum()), 1.2)
    draws[0, (data.id[data.creat.isna()] == 29).to_numpy()] = 15
    _, texts = warned(bmi.Imputations.from_draws(FORMULA, data, {"creat": draws}).cox)
    assert all(PATIENT in text for text in texts)
    if m > 2 or not real:  # Of two data sets, one that is far out leaves the refit too vague.
        assert len(texts) == real


def test_a_comparison_warns_once_and_leaves_the_check_on(data):
    options = {"methods": ["complete-case", "fcs"], "m": 2, "seed": 1, "progress": False}
    (message,) = warned(bmi.compare, FORMULA, data, **options)[1]
    assert PATIENT in message
    assert len(warned(bmi.cox, FORMULA, data, missing="drop")[1]) == 1


def test_the_command_line_and_its_report_say_it_once(data, tmp_path, capsys):
    data.to_csv(tmp_path / "mgus2.csv", index=False)
    command = ["analyse", str(tmp_path / "mgus2.csv"), FORMULA, "--out", str(tmp_path / "out")]
    options = ["--method", "fcs", "-m", "3", "--seed", "1", "--compare", "complete-case"]
    assert main([*command, *options]) == 0
    page = html.unescape((tmp_path / "out" / "report.html").read_text())
    for text in (capsys.readouterr().err, page):
        assert text.count("the coefficient of 'creat'") == text.count("(index 630), where") == 1


@pytest.mark.parametrize("seed", range(20))
def test_tiny_cohorts_whose_refits_fail_still_give_a_result(seed):
    rng = np.random.default_rng(seed)
    n = 3 + seed % 5
    data = pd.DataFrame({"t": np.arange(n) + 1, "d": rng.integers(2, size=n)})
    data.loc[0, "d"] = 1
    with warnings.catch_warnings(action="ignore", category=bmi.BayesmiWarning):
        assert bmi.cox("Surv(t, d) ~ x", data.assign(x=rng.standard_cauchy(n))).n == n


def test_well_behaved_cohorts_seldom_warn():
    cases = [(kind, n, seed) for kind in KINDS for n in SIZES for seed in range(3)]
    count = 0
    for formula, data, options in (well_behaved(*case) for case in cases):
        with warnings.catch_warnings(action="ignore", category=bmi.ConvergenceWarning):
            count += bool(warned(bmi.cox, formula, data, **options)[1])
    assert count <= 0.02 * len(cases)


def test_a_large_well_behaved_cohort_is_not_refitted(monkeypatch):
    monkeypatch.delattr(influence, "fit_cause")
    formula, data, _ = well_behaved("normal", 5000, seed=0)
    bmi.cox(formula, data)
