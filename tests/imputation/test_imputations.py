import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from tests.cohorts import FORMULA, cohort


@pytest.fixture(scope="module")
def three():
    data = cohort().assign(w=lambda d: d.z**2, gap=lambda d: d.x.shift())
    return bmi.impute(FORMULA, data, method="fcs", m=3, seed=1)


def test_it_is_a_sequence_of_independent_frames(three):
    frame = three[0]
    frame.loc[:, "x"] = 0
    assert three[0].x.std() > 0
    assert len(list(three)) == 3
    pd.testing.assert_frame_equal(three[1:][1], three[-1])
    with pytest.raises(IndexError):
        three[3]
    with pytest.raises(bmi.BayesmiError, match="2 or more"):
        three[:1].cox()


def test_long_and_labelled_layouts(three, tmp_path):
    long = three.to_long()
    pd.testing.assert_frame_equal(
        long[long[".imp"] == 2].iloc[:, 2:].reset_index(drop=True), three[1]
    )
    np.testing.assert_array_equal(three.to_xarray().x.sel(imputation=2), three[1].x)
    three.export(tmp_path / "a.csv", layout="stata")
    saved = pd.read_csv(tmp_path / "a.csv")
    assert saved.groupby("mi_m").x.count().tolist() == [cohort().x.count(), 500, 500, 500]
    assert saved.mi_id.tolist() == list(range(1, 501)) * 4


def test_another_formula(three):
    each = [bmi.cox("Surv(time, status) ~ C(b)", frame).summary().coef[0] for frame in three]
    assert three.cox("Surv(time, status) ~ C(b)").summary().coef[0] == pytest.approx(np.mean(each))
    with pytest.warns(bmi.ImputationWarning, match="did not include 'w', 'x:b'"):
        three.cox("Surv(time, status) ~ x * b + w")
    with pytest.raises(bmi.BayesmiError, match="'gap' has gaps that were not imputed"):
        three.cox("Surv(time, status) ~ gap")
    with pytest.raises(bmi.BayesmiError, match="is continuous"):
        three.kaplan_meier(by="x")


def test_selection_warns_unless_the_imputation_allowed_for_it(three):
    with pytest.warns(bmi.ImputationWarning, match="assumed proportional hazards"):
        selection = three.select_tve()
    assert len(selection.steps) == 12
    assert selection.selected.empty


def test_an_auxiliary_variable_adds_information():
    full = cohort(1000, gaps=False)
    data = full.assign(x=full.x.mask(full.index % 2 == 0), w=full.x + np.sin(full.index) / 5)
    fits = [
        bmi.impute(FORMULA, data, m=20, seed=1, auxiliary=a, method="smc").cox()
        for a in ([], ["w"])
    ]
    without, helped = (found.summary() for found in fits)
    assert helped.term.tolist() == ["x", "b", "z"]
    assert helped.fmi[0] < without.fmi[0] / 2


def test_columns_with_the_names_of_xarrays_dims():
    data = cohort().rename(columns={"x": "row", "b": "row_", "z": "imputation"})
    formula = "Surv(time, status) ~ row + row_ + imputation"
    imputations = bmi.impute(formula, data, method="fcs", m=2, seed=1)
    found = imputations.to_xarray().sel(imputation=2)
    for key, name in {"row__": "row", "row_": "row_", "imputation_": "imputation"}.items():
        np.testing.assert_array_equal(found[key], imputations[1][name])


def test_separation_after_the_joint_model_points_to_its_summary(imputations):
    lowest = imputations.data.query("status == 1").z.min()
    with pytest.warns(bmi.ConvergenceWarning, match=r"runs to infinity.*fit\.summary\(\)"):
        imputations.cox(f"Surv(time, status) ~ I(z < {lowest - 1e-6})")
