import numpy as np
from scipy import stats

import bayesmi as bmi
from bayesmi.frequentist.smc import Cause


def test_spline_coefficients_are_drawn_from_the_exact_fits_normal_approximation(monkeypatch):
    # A steep early effect makes the spline's coefficients large and strongly correlated.
    scenario = bmi.simulate.scenario("keogh-morris/4-continuous")
    redraw, distances = Cause.redraw, []

    def measured(cause, values, share, rng):
        redraw(cause, values, share, rng)
        assert (cause.hazard > 0).all()
        completed = data.assign(x1=values["x1"], x2=values["x2"])
        exact = bmi.cox(scenario.formula, completed)
        gap = cause.coef - exact.summary()["coef"].to_numpy()
        distances.append(gap @ np.linalg.solve(exact.covariance, gap))

    monkeypatch.setattr(Cause, "redraw", measured)
    for seed in range(4):
        data = scenario.generate(seed=np.random.default_rng([0, seed])).data
        bmi.impute(scenario.formula, data, method="smc", m=2, seed=seed, progress=False)
    assert len(distances) == 4 * 2 * 10
    low, high = stats.chi2(10).interval(1 - 1e-3 / len(distances))
    assert min(distances) > low
    assert max(distances) < high
    assert stats.kstest(distances, stats.chi2(10).cdf).pvalue > 1e-3
