import numpy as np
import pandas as pd
import pytest
from lifelines import NelsonAalenFitter

import bayesmi as bmi
from tests.data.plain import LEFT, plain, with_gaps

FORMULA = LEFT + "x + z + g"


def hazard(data):
    fitted = NelsonAalenFitter().fit(data.time, data.status)
    return fitted.cumulative_hazard_at_times(data.time).set_axis(data.index)


FUNCTIONS = {
    "log time": lambda d: np.log(d.time),
    "rounded log time": lambda d: np.log(d.time).round(),
    "Nelson-Aalen": hazard,
    "rounded Nelson-Aalen": lambda d: hazard(d).round(1),
    "Nelson-Aalen by group": lambda d: pd.concat(hazard(own) for _, own in d.groupby("g")),
    "status": lambda d: d.status,
    "status in words": lambda d: d.status.map({0: "alive", 1: "dead"}),
    "product": lambda d: d.status * hazard(d),
    "rounded product": lambda d: (d.status * np.log(d.time)).round(),
    "residual": lambda d: d.status - hazard(d),
    "died in 3 years": lambda d: (d.status == 1) & (d.time < 3),
    "band": lambda d: pd.cut(d.time, [0, 1, 4, 11], labels=["short", "medium", "long"]).astype(str),
    "hazard times z": lambda d: hazard(d) * d.z,
    "age at exit": lambda d: 60 + 8 * d.z + d.time,
    "with gaps": lambda d: np.log(d.time).mask(d.z > 1),
}


def smc(data, auxiliary=()):
    options = {"m": 2, "seed": 1, "iterations": 2, "progress": False}
    return bmi.impute(FORMULA, data, method="smc", auxiliary=auxiliary, **options)


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_function_of_the_outcome_changes_no_imputation(kind):
    data = with_gaps(plain()).assign(a=FUNCTIONS[kind])
    with pytest.warns(bmi.ImputationWarning, match="'a' is a function of the outcome"):
        found = smc(data, ["a"])
    pd.testing.assert_frame_equal(found[1], smc(data)[1])


def test_the_outcome_itself_is_left_out_and_the_notes_survive_saving(tmp_path):
    with pytest.warns(bmi.ImputationWarning, match="function of the outcome"):
        smc(with_gaps(plain()), ["time", "status"]).save(tmp_path / "a.nc")
    assert "'status' is a function of the outcome" in str(bmi.load(tmp_path / "a.nc").cox())


def test_the_joint_model_gives_the_full_data_value():
    full = plain(1200)
    data = with_gaps(full).assign(a=np.log(full.time))
    with pytest.warns(bmi.ImputationWarning, match="function of the outcome"):
        model = bmi.JointModel(FORMULA, data, auxiliary=["a"])
    assert "Auxiliary:" not in str(model)
    assert any("'a' is a function" in note for note in model.notes)
    pooled = model.fit(seed=1, progress=False).impute(40).cox().summary().iloc[0]
    expected = bmi.cox(FORMULA, full).summary().iloc[0]
    assert abs(pooled.coef - expected.coef) < 3 * np.sqrt(pooled.se**2 - expected.se**2)


def test_the_hazard_since_entry_is_left_out_but_the_age_at_entry_stays():
    data = with_gaps(plain())
    data["entry"] = np.random.default_rng(2).uniform(40, 90, len(data))
    data = data.assign(exit=data.entry + data.time / 10, log_age=np.log(data.entry))
    fitted = NelsonAalenFitter().fit(data.exit, data.status, entry=data.entry)
    at = fitted.cumulative_hazard_at_times
    data["h"] = at(data.exit).to_numpy() - at(data.entry).to_numpy()
    with pytest.warns(bmi.ImputationWarning, match="'h' is a function"):
        model = bmi.JointModel("Surv(entry, exit, status) ~ x", data, auxiliary=["h", "log_age"])
    assert "Auxiliary: log_age\n" in str(model)


@pytest.mark.parametrize("n", [30, 200, 5000])
def test_true_predictors_stay(n):
    """One has a hazard ratio of e^4 per SD, and one fixes every time of censoring."""
    rng = np.random.default_rng(n)
    strong, recruited = rng.normal(size=n), rng.uniform(0, 5, n)
    event = rng.exponential(20 * np.exp(-4 * strong))
    data = plain(n).assign(
        time=np.minimum(event, 6 - recruited),
        status=1 * (event < 6 - recruited),
        strong=strong,
        recruited=recruited,
        high=strong > 0,
    )
    model = bmi.JointModel(LEFT + "x", with_gaps(data), auxiliary=["strong", "recruited", "high"])
    assert "Auxiliary: strong, recruited, high" in str(model)


def test_chained_equations_keep_a_function_of_the_outcome():
    data = with_gaps(plain()).assign(h=hazard)
    own = bmi.impute(FORMULA, data, method="fcs", m=2, outcome="no-t", auxiliary=["h"], seed=1)
    bare = bmi.impute(FORMULA, data, method="fcs", m=2, outcome="no-t", seed=1)
    gaps = data.x.isna()
    assert own[0].x[gaps].corr(data.h) < bare[0].x[gaps].corr(data.h) - 0.1
