"""Every pair of features, with every call that reads a result. ``-m slow`` runs all but a few."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.design.combinations import CONFLICTS, Feature
from tests.cohorts import assert_within
from tests.report.reports import Page

FEATURES = {
    "fine-gray": {Feature.FINE_GRAY},
    "weights": {Feature.WEIGHTS},
    "subcohort": {Feature.SUBCOHORT},
    "matched": {Feature.MATCHED},
    "frailty": {Feature.FRAILTY},
    "cluster": {Feature.CLUSTER},
    "readings": {Feature.READINGS},
    "visits": {Feature.VISITS, Feature.SEVERAL_ROWS},
    "entry": {Feature.LATE_ENTRY},
    "tve": {Feature.TVE},
    "limit": set(),
}
# With these, strata are no longer taken as matched sets.
UNMATCHING = ("fine-gray", "frailty", "visits", "tve")
PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if "matched" not in pair or set(pair).isdisjoint(UNMATCHING)
]
QUICK = [("fine-gray", "subcohort"), ("matched", "readings"), ("frailty", "visits")]
SHORT = {"chains": 1, "draws": 100, "seed": 1, "m": 10, "progress": False}
N = 600

# The chains are short, and several designs warn by their nature.
pytestmark = pytest.mark.filterwarnings("ignore::bayesmi.BayesmiWarning")


def conflicts(pair):
    one, other = (FEATURES[name] for name in pair)
    return any(
        (a & set(these)) and (b & set(those))
        for these, those, *_ in CONFLICTS
        for a, b in [(one, other), (other, one)]
    )


def whole_cohort(pair, rng):
    z = rng.normal(size=N)
    data = pd.DataFrame({"x": 0.5 * z + rng.normal(size=N), "v": rng.normal(size=N), "z": z})
    times = [rng.uniform(2, 6, N), rng.exponential(14 / np.exp(0.6 * data.x))]
    if "fine-gray" in pair:
        times.append(rng.exponential(20, N))
    data = data.assign(time=np.min(times, axis=0), status=np.argmin(times, axis=0), start=0.0)
    data = data.assign(id=np.arange(N), centre=np.arange(N) % 15)
    if "entry" in pair:
        data["start"] = rng.uniform(0, 1, N)
    return data[data.start < data.time]


def matched_sets(data, rng):
    sets = []
    for number, case in enumerate(data[data.status == 1].itertuples()):
        at_risk = data.index[(data.start < case.time) & (data.time > case.time)]
        rows = data.loc[[case.Index, *rng.choice(at_risk, 2, replace=False)]]
        sets.append(rows.assign(time=case.time, status=[1, 0, 0], set=number))
    return pd.concat(sets, ignore_index=True)


def study(pair):
    """The formula, the whole cohort with no gaps, the data as recorded, and the options."""
    rng, options, covariates = np.random.default_rng(0), {}, {}
    whole = data = whole_cohort(pair, rng)
    if "matched" in pair:
        data = matched_sets(whole, rng)
    if "weights" in pair or "subcohort" in pair:
        data = data.assign(sub=rng.random(len(data)) < 0.5, weight=np.where(data.status, 1, 2))
        data = data[data["sub"] | (data.status > 0)]
    if "weights" in pair:
        options["weights"] = "weight"
    if "subcohort" in pair:
        options |= {"subcohort": "sub", "cohort_size": len(whole)}
    if "fine-gray" in pair:
        options["subdistribution"] = 1
    if "readings" in pair:
        data = data.assign(reading=data.x + rng.normal(0, 0.5, len(data)))
        covariates["x"] = bmi.Covariate(readings=["reading"])
    data = data.assign(x=data.x.mask(rng.random(len(data)) < 0.3))
    if "visits" in pair:
        middle = (data.start + data.time) / 2
        later = data.assign(start=middle, v=data.v + rng.normal(0, 0.5, len(data)))
        data = pd.concat([data.assign(time=middle, status=0), later], ignore_index=True)
    if "limit" in pair:
        covariates["v"] = bmi.Covariate(between=(None, -1.0))
    lacking = data.v < -1 if "limit" in pair else rng.random(len(data)) < 0.2
    data = data.assign(v=data.v.mask(lacking))

    left = "time, status"
    if "entry" in pair or "visits" in pair:
        left = "start, time, status, id=id" if "visits" in pair else "start, time, status"
    right = "x + v + tve(z, steps=2)" if "tve" in pair else "x + v + z"
    more = {"matched": "strata(set)", "frailty": "frailty(centre)", "cluster": "cluster(centre)"}
    right = " + ".join([right, *(term for name, term in more.items() if name in pair)])
    return f"Surv({left}) ~ {right}", whole, data, options | {"covariates": covariates}


def pooled(imputations, pair, formula=None):
    return imputations.fine_gray(formula) if "fine-gray" in pair else imputations.cox(formula)


@pytest.mark.parametrize("pair", list(filter(conflicts, PAIRS)), ids="+".join)
def test_a_pair_in_the_table_is_refused_before_sampling(pair):
    formula, _, data, options = study(pair)
    # Only the analysis has clusters.
    call, given = (bmi.cox, {"missing": "drop"}) if "cluster" in pair else (bmi.JointModel, options)
    with pytest.raises(bmi.BayesmiError, match="Cannot combine"):
        call(formula, data, **given)


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, marks=() if pair in QUICK else pytest.mark.slow, id="+".join(pair))
        for pair in PAIRS
        if not conflicts(pair)
    ],
)
def test_any_other_pair_gives_one_answer(pair, tmp_path):
    formula, whole, data, options = study(pair)
    imputations = bmi.impute(formula, data, **options, **SHORT)
    fit, result = imputations.fit, pooled(imputations, pair)
    main, table = result.summary(), result.table(crude=True, complete_case=True)
    assert_frame_equal(
        pooled(imputations, pair, formula).table(crude=True, complete_case=True), table
    )

    plain = f"Surv({'start, ' * ('entry' in pair)}time, status) ~ x + v + z"
    truth = bmi.fine_gray(plain, whole, cause=1) if "fine-gray" in pair else bmi.cox(plain, whole)
    assert_within(main.coef[0], truth.summary().coef[0], main.se[0])
    assert_within(fit.log_hazard_ratio("x", 3).estimate, main.coef[0], main.se[0])
    if "matched" not in pair:
        new = pd.DataFrame({"x": [0.0], "v": 0.0, "z": 0.0})
        own, risk = result.cumulative_incidence(new, 3), truth.cumulative_incidence(new, 3)
        for found in (own, fit.cumulative_incidence(new, 3)):
            assert_within(found.estimate, risk.estimate, (own.upper - own.lower) / 3.92)
        model = result.risk_model()
        assert_within(model.predict(new, 3).estimate, own.estimate, (own.upper - own.lower) / 20)
        if "visits" not in pair:
            lacking = model.predict(new.assign(x=np.nan), 3).estimate
            spread = pd.DataFrame({"x": np.random.default_rng(1).normal(size=4000), "v": 0, "z": 0})
            # The mean of x is known to about 0.06, and its log hazard ratio is 0.6.
            assert_within(lacking, model.predict(spread, 3).estimate.mean(), 0.06 * 0.6 * lacking)

    fit.save(tmp_path / "fit.nc")
    imputations.save(tmp_path / "imputations.nc")
    for loaded in (bmi.load(tmp_path / "fit.nc").impute(10), bmi.load(tmp_path / "imputations.nc")):
        assert_frame_equal(pooled(loaded, pair).summary(), main)
    imputations.export(tmp_path / "long.csv")
    assert_allclose(pd.read_csv(tmp_path / "long.csv").x, imputations.to_long(original=True).x)

    both = bmi.compare(formula, data, methods=["bayes", "complete-case"], **options, **SHORT)
    assert_frame_equal(both.results["bayes"].summary(), main)
    assert not both.skipped
    shifted = bmi.sensitivity(formula, data, {"v": [0]}, **options, **SHORT)
    assert_frame_equal(shifted.results[0].summary(), main)

    bmi.write_report(imputations, tmp_path / "a.html", comparison=both, sensitivity=shifted)
    # The table of hazard ratios, the comparison and the sensitivity analysis each have it.
    assert Page(tmp_path / "a.html").text.count(table.iloc[0, -3]) >= 3
