"""However the outcome is recorded, the joint model must agree with the Cox fit.

With nothing missing its coefficients and curves must be the Cox fit's, and with values deleted at
random the pooled fit must be the full-data fit.
"""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from tests.cohorts import assert_within

N = 3000
ROUNDINGS = {"exact": lambda t: t, "up": np.ceil, "down": np.floor}
FORMS = ["plain", "entry", "age", "strata", "causes", "rows", "everything"]
QUICK = [("down", "causes"), ("exact", "age"), ("up", "everything")]
GRID = [
    pytest.param(*pair, marks=[] if pair in QUICK else pytest.mark.slow)
    for pair in itertools.product(ROUNDINGS, FORMS)
]


def simulate(rounding, form, rounded=True):
    """The formula and the full data. The hazard of cause 1 is 0.1 exp(0.6 x - 0.5 z)."""
    rng = np.random.default_rng([list(ROUNDINGS).index(rounding), FORMS.index(form)])
    has = {name: form in (name, "everything") for name in FORMS}
    z, group = rng.normal(size=N), rng.integers(2, size=N)
    x = rng.normal(0.5 * z, 0.85)
    first = rng.exponential(10 / np.exp(0.6 * x - 0.5 * z + 0.7 * group * has["strata"]))
    second = rng.exponential(20 / np.exp(-0.4 * x)) if has["causes"] else np.full(N, np.inf)
    entry = rng.uniform(0, 4, N) * (has["entry"] or has["age"])
    if rounding != "exact":
        entry = np.floor(entry)
    times = np.array([np.minimum(entry + rng.exponential(20, N), 9.999), first, second])
    data = pd.DataFrame({"entry": entry, "time": times.min(axis=0), "status": times.argmin(axis=0)})
    data = data.assign(x=x, z=z, group=group, id=np.arange(N)).query("time > entry")
    if has["rows"]:
        early = data.query("entry < 3 < time").assign(time=3.0, status=0)
        data.loc[early.index, "entry"] = 3.0
        data = pd.concat([data, early], ignore_index=True)
    late = has["entry"] or has["age"] or has["rows"]
    if rounded:
        # Rounded down, the interval after an entry has that entry's own time, which must be first.
        data["entry"] -= 0.5 * (rounding == "down")
        data["time"] = ROUNDINGS[rounding](data["time"] - 1e-9 * (rounding == "down"))
    origin = 50 if has["age"] else 1 * late
    data[["entry", "time"]] += origin
    left = "Surv(entry, time, status, id=id)" if late else "Surv(time, status)"
    return f"{left} ~ x + z{' + strata(group)' if has['strata'] else ''}", data, origin


def errors(table):
    return np.maximum((table.upper - table.lower) / 3.92, 1e-9)


@pytest.mark.parametrize(("rounding", "form"), GRID)
def test_with_nothing_missing_the_posterior_agrees_with_the_cox_fit(rounding, form):
    formula, data, origin = simulate(rounding, form)
    fit, cox = bmi.JointModel(formula, data).fit(seed=1, progress=False), bmi.cox(formula, data)
    # Efron's rule for ties shrinks effects, here by about 2%, which is half of a standard error.
    assert_within(fit.summary().coef, cox.summary().coef, cox.summary().se, 1)
    new, times = {"x": [0.0], "z": [0.0], "group": [0]}, np.r_[0, origin + np.r_[2, 5, 8]]
    if rounding != "exact" and form in ("causes", "everything"):
        # Each cause's Cox fit keeps the other's tied events at risk throughout their interval, so
        # its curves are too high. These are held to the same patients' unrounded times instead.
        lived = times[1:] - origin + (rounding == "down")
        unrounded = bmi.cox(formula, simulate(rounding, form, rounded=False)[1])
        expected = unrounded.cumulative_incidence(new, origin + lived)
        # Those censored in an interval count as at risk throughout, as in a Kaplan–Meier curve.
        alive = (1 - 0.15 / 0.2 * (1 - np.exp(-0.2))) ** lived
        lower = np.tile((1 - alive) / (1 - np.exp(-0.15 * lived)), 2)
        found = fit.cumulative_incidence(new, times[1:])
        assert_within(found.estimate, lower * expected.estimate, errors(expected), 1)
        return
    for curve in (
        lambda result: result.survival(new, times),
        lambda result: result.cumulative_incidence(new, times),
        lambda result: result.standardised_survival("z", times, values=[1]),
    ):
        ours, theirs = curve(fit), curve(cox)
        # Where few are at risk the Cox curve has noise that the posterior smooths away.
        noise = np.sqrt(np.maximum(errors(theirs) ** 2 - errors(ours) ** 2, 0))
        assert_within(ours.estimate, theirs.estimate, 3 * noise + errors(theirs) / 2, 1)


@pytest.mark.parametrize("method", ["bayes", "smc"])
@pytest.mark.parametrize(("rounding", "form"), GRID)
def test_with_values_deleted_the_pooled_fit_agrees_with_the_full_data(rounding, form, method):
    formula, data, _ = simulate(rounding, form)
    lacking = np.random.default_rng(0).random(N)[data["id"]] < 0.5
    m = 60 if method == "bayes" else 15
    options = {"method": method, "m": m, "seed": 1, "progress": False, "censoring": "model"}
    pooled = bmi.impute(formula, data.assign(x=data.x.mask(lacking)), **options).cox().summary()
    # The two differ by the information that was lost, and by the noise of m imputations.
    lost = pooled.se * np.sqrt(np.maximum(pooled.fmi, 0.05) * (1 + 1 / m))
    assert_within(pooled.coef, bmi.cox(formula, data).summary().coef, lost, 3.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmi.ConvergenceWarning")
def test_a_strong_effect_does_not_shrink_when_most_die_before_entry():
    formula, n, gaps, noise = "Surv(entry, time, status) ~ x + z", 24_000, [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        z, entry = rng.normal(size=n), rng.uniform(0, 8, n)
        x = rng.normal(0.4 * z)
        event = rng.exponential(3 / np.exp(1.2 * x + 0.8 * z))
        outcome = {"time": np.minimum(event, entry + 5), "status": event < entry + 5}
        full = pd.DataFrame({"entry": entry, **outcome, "x": x, "z": z})[event > entry]
        lacking = rng.logistic(size=len(full)) < 0.3 + 0.8 * full.z - 0.6 * full.status
        data = full.assign(x=full.x.mask(lacking))
        options = {"m": 10, "chains": 1, "draws": 150, "seed": seed, "progress": False}
        pooled = bmi.impute(formula, data, **options).cox().summary()
        gaps.append(pooled.coef - bmi.cox(formula, full).summary().coef)
        noise.append(pooled.se * np.sqrt(pooled.fmi * (1 + 1 / 10)))
    assert_within(np.mean(gaps, axis=0), 0, np.mean(noise, axis=0) / 2)
