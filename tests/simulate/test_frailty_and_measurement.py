"""The scenarios of centres, readings and visits have the truths that they claim."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.simulate import Method, run_study, scenario

LOCAL = {"m": 2, "workers": 1, "progress": False}


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("centres/thirty", 6000),
        ("centres/five", 6000),
        ("bartlett-keogh/replicates", 30_000),
        ("visits/mixed", 10_000),
        ("visits/hendry", 10_000),
    ],
)
def test_the_full_data_recover_the_truth(name, n):
    found = run_study(name, 1, methods=["full"], n=n, **LOCAL).summary()
    assert (found.bias.abs() < 3.5 * found.model_se).all()


@pytest.mark.parametrize(("name", "count"), [("thirty", 30), ("five", 5), ("pairs", 2000)])
def test_a_fifth_of_the_centres_never_measured_x(name, count):
    seen = scenario(f"centres/{name}").generate(seed=1).data.groupby("centre").x.count()
    assert len(seen) == count
    assert (seen.iloc[: count // 5] == 0).all()
    assert seen.iloc[count // 5 :].mean() > 1


def test_the_first_reading_is_attenuated_by_its_reliability_given_z():
    study = run_study("bartlett-keogh/replicates", 1, methods=["first-reading"], n=30_000, **LOCAL)
    found, left = study.estimates.iloc[0], 1 - 0.25**2
    assert abs(found.estimate - 0.5 * left / (left + 1)) < 3.5 * found.se


def test_carrying_forward_keeps_within_a_patient():
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2], "x": [1, np.nan, 3, np.nan, 5]})
    carried = scenario("visits/mixed").methods["carried-forward"].prepare(data)
    assert_allclose(carried.x, [1, 1, 3, np.nan, 5])


def test_a_naive_method_analyses_its_own_formula():
    design, plain = scenario("centres/thirty"), "Surv(time, status) ~ x + z + w"
    methods = {name: Method(name, analysis_formula=plain) for name in ("full", "fcs")}
    study = run_study(design, 1, methods=methods, n=300, **LOCAL)
    direct = bmi.cox(plain, design.generate(seed=np.random.default_rng([0, 0]), n=300).full)
    assert_allclose(study.estimates.query("method == 'full'").estimate, direct.summary().coef)
    assert not study.fits.error.any()


def test_a_folder_knows_a_preparation_by_its_name(tmp_path):
    design = replace(scenario("visits/mixed"), n=60)
    run_study(design, 1, methods=["full", "carried-forward"], out=tmp_path, **LOCAL)
    saved = json.loads((tmp_path / "study.json").read_text())["methods"]
    assert saved["carried-forward"]["prepare"] == "carry_forward"
    assert saved["full"] == {"name": "full", "options": {}, "formula": None}
