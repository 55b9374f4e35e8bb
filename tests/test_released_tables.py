"""Every public table keeps the columns that it was released with.

``released_tables.json`` has those of commit 38d8a65. Never regenerate it. This file, run as a
script, prints those of whichever bayesmi is on the path.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesmi as bmi

HERE = Path(__file__).parent
FORMULA = "Surv(time, status) ~ x + z + w"
QUICK = {"m": 3, "seed": 1, "progress": False}


def saved(name):
    return bmi.load(HERE / "files" / "version2" / f"{name}.nc")


def predictions(result, data, variable, group):
    new, times = data[:2], data["time"].quantile([0.2, 0.4]).tolist()
    return {
        "survival": result.survival(new, times),
        "cumulative_incidence": result.cumulative_incidence(new, times),
        "log_hazard_ratio": result.log_hazard_ratio(variable, times),
        "contrast": result.contrast({variable: 2}, {variable: 1}),
        "hazard_ratio_curve": result.hazard_ratio_curve(variable),
        "standardised_survival": result.standardised_survival(group, times),
        "standardised_incidence": result.standardised_incidence(group, times),
    }


def of_imputations(imputations):
    return {
        "traces": imputations.traces,
        "table_one": imputations.table_one(),
        "table_one by": imputations.table_one("w"),
        "table_one complete": imputations.table_one(compare_complete=True),
        "kaplan_meier": imputations.kaplan_meier(),
        "kaplan_meier by": imputations.kaplan_meier(by="w"),
        "aalen_johansen": imputations.aalen_johansen(by="w"),
        "median_survival": imputations.median_survival(by="w"),
        "restricted_mean": imputations.restricted_mean(1, by="w"),
        "log_rank": imputations.log_rank("w"),
        "at_risk": imputations.at_risk([0, 1]),
        **{own: imputations.to_long(layout=own) for own in ("mice", "stata", "spss")},
    }


def of_cox(result, data):
    return {
        "summary": result.summary(),
        "table": result.table(),
        "table in full": result.table(crude=True, complete_case=True),
        "covariance": result.covariance,
        "test": result.test("x"),
        "nonlinearity_test": result.nonlinearity_test("z"),
        "ph_test": result.ph_test(),
        "schoenfeld_residuals": result.schoenfeld_residuals("x"),
        "concordance": result.concordance(),
        **predictions(result, data.dropna(), "x", "w"),
    }


def of_frailties(result, data):
    return {
        "frailty_variance": result.frailty_variance(),
        "frailties": result.frailties(),
        "survival": result.survival(data.dropna()[:1], data["time"].median()),
    }


def of_a_fit(fit):
    return {
        "summary": fit.summary(),
        "check_covariates": fit.check_covariates(),
        **predictions(fit, fit.model.data, "z", "b"),
    }


def of_studies(data):
    rng = np.random.default_rng(0)
    pooled = bmi.pool(rng.normal(size=(3, 1)), np.ones((3, 1, 1)))
    selection = bmi.select_tve(FORMULA, data, missing="drop")
    study = bmi.simulate.run_study("hsu-yu/table4-n200", 2, methods=["full"], workers=1)
    return {
        "Pooled.summary": pooled.summary(),
        "Pooled.test": pooled.test(pooled.terms[0]),
        "Selection.summary": selection.summary(),
        "Selection.steps": selection.steps,
        "AipwResult.summary": bmi.aipw(FORMULA, data, bootstrap=3, seed=1).summary(),
        "Comparison.summary": bmi.compare(FORMULA, data, methods="fcs", **QUICK).summary(),
        "Sensitivity.summary": bmi.sensitivity(
            FORMULA, data, {"x": [0]}, chains=1, draws=8, **QUICK
        ).summary(),
        "Study.summary": study.summary(),
        "Study.estimates": study.estimates,
        "Study.fits": study.fits,
    }


def columns():
    data = bmi.simulate.scenario("fine-gray/p0.65").generate(seed=1, n=300).data
    single = data.assign(status=1 * (data["status"] > 0))
    imputations = bmi.impute(FORMULA, single, method="fcs", **QUICK)
    splines = imputations.cox("Surv(time, status) ~ x + rcs(z) + w")
    subdistribution = bmi.fine_gray(FORMULA, data, cause=1, missing="drop")
    frailty = saved("frailty")
    by_owner = {
        "Imputations.": of_imputations(imputations),
        "CoxResult.": of_cox(splines, single),
        "CoxResult with a frailty.": of_frailties(frailty.impute(3).cox(), frailty.model.data),
        "FineGrayResult.": {"summary": subdistribution.summary(), "table": subdistribution.table()},
        "JointFit.": of_a_fit(saved("flexible")) | {"reliability": saved("readings").reliability()},
        "JointFit with a frailty.": of_frailties(frailty, frailty.model.data),
        "": of_studies(single),
    }
    return {
        owner + name: [str(label) for label in table.columns]
        for owner, tables in by_owner.items()
        for name, table in tables.items()
    }


# The chains are far too short, and the analyses are not those that were imputed for.
@pytest.mark.filterwarnings("ignore::bayesmi.BayesmiWarning")
def test_the_released_columns_are_kept():
    assert columns() == json.loads((HERE / "released_tables.json").read_text("utf-8"))


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in columns().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
