"""Random formulas, types and gaps give a right result or a BayesmiError, and nothing else."""

import contextlib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.joint.gaps import Gaps
from tests.cohorts import mixed
from tests.joint.points import parts, random_point

SEEDED = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
FACTORS = [*"xybogzs", "log(y)", "I(x**2)", "C(b)", "rcs(x, knots=3)", "sqrt(y)", "I(o >= 'y')"]
WRAPS = ["{}"] * 5 + [
    "tve({}, form='linear')",
    "tve({}, knots=3)",
    "tve({}, steps=[1])",
    "{}:z",
    "{}*b",
]
LEFT = ["time, status", "time, status == 1", "entry, time, status", "entry, time, status, id=id"]
DTYPES = {
    "x": [float, "Float64", "double[pyarrow]", object],
    "b": [float, "Int64", "category", "string"],
    "g": [object, "string", "category"],
}


@st.composite
def analyses(draw):
    left = draw(st.sampled_from(LEFT))
    data = mixed(draw(st.sampled_from([6, 25, 80, 160])), draw(st.integers(0, 50)), "id=" in left)
    if draw(st.booleans()):
        data = data.assign(entry=np.floor(data.entry * 2) / 2, time=np.ceil(data.time * 2) / 2)
    data = data.astype({name: draw(st.sampled_from(kinds)) for name, kinds in DTYPES.items()})
    term = st.builds(str.format, st.sampled_from(WRAPS), st.sampled_from(FACTORS))
    terms = draw(st.lists(term, min_size=1, max_size=3)) + ["strata(s)"] * draw(st.booleans())
    return f"Surv({left}) ~ {' + '.join(terms)}", data


@contextlib.contextmanager
def refusal_allowed():
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(bmi.BayesmiError):
        warnings.simplefilter("always", bmi.BayesmiWarning)
        yield caught


@pytest.mark.long
@settings(SEEDED, max_examples=150)
@given(analyses(), st.sampled_from(["fcs", "pmm", "smc"]))
def test_imputations_fill_every_gap_and_pool_as_their_frames_do(analysis, method):
    formula, data = analysis
    with refusal_allowed() as caught:
        imputations = bmi.impute(formula, data, method=method, m=2, seed=0, iterations=2)
        for frame in imputations:
            assert frame[imputations.variables].notna().all().all()
            assert (
                frame.astype(object)
                .where(data.notna())
                .equals(data.astype(object).where(data.notna()))
            )
        pooled = imputations.cox().summary()
        assert np.isfinite(pooled[["coef", "se"]]).all().all()
        if "rcs" not in formula and not caught:
            each = [bmi.cox(formula, frame).summary().coef for frame in imputations]
            assert_allclose(pooled.coef, np.mean(each, axis=0), rtol=1e-4, atol=1e-7)


@settings(SEEDED, max_examples=80)
@given(analyses())
def test_any_accepted_joint_model_fills_its_gaps_with_allowed_values(analysis):
    with refusal_allowed():
        model, cohort = parts(bmi.JointModel(*analysis))
        theta, latents = random_point(model, cohort, spread=0)
        parameters, rng = model.site_values(theta), np.random.default_rng(0)
        fills = Gaps(model, cohort).draw(parameters, latents, rng)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
        for name, values in cohort.completed(fills).items():
            assert np.isfinite(values).all()
            assert cohort.variables[name].allows(values)


@settings(SEEDED, max_examples=400)
@given(
    st.lists(
        st.sampled_from([*"xzg+-*:/^(),`'[]=1. ~|{}", "log(", "tve(", "C(", "I(", "knots="]),
        max_size=8,
    )
)
def test_any_text_is_a_model_or_a_refusal(tokens):
    with refusal_allowed():
        table = bmi.cox("Surv(time, status) ~ " + "".join(tokens), COMPLETE).summary()
        assert isinstance(table, pd.DataFrame)
        assert np.isfinite(table.coef).all()


COMPLETE = mixed().dropna()
