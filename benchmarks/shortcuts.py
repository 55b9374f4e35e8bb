"""What two numerical shortcuts cost in predicted risk, on real cohorts."""

import functools
from unittest import mock

import numpy as np
import real_cohorts

import bayesmi as bmi
from bayesmi.joint.posterior import particles, predict

FINER = 16


def steps_of_the_equation(formula, data):
    """A risk model's table of steps, against the Cox fit's own curve."""
    data = data.dropna(subset=[name for name in data if name in formula])
    result, times = bmi.cox(formula, data), data["time"].quantile(np.linspace(0.1, 0.9, 9))
    stepped = result.risk_model().predict(data, times)
    return (stepped.estimate - result.cumulative_incidence(data, times).estimate).abs().max()


def sampled_points():
    """Survival and its limits for pbc's patients outside the trial, against many more points."""
    data = real_cohorts.pbc()
    fit = bmi.JointModel("Surv(time, status) ~ .", data).fit(seed=1, progress=False)
    survival = functools.partial(fit.survival, data[data["trt"].isna()], [365, 1825, 3650])
    finer = functools.partial(particles.particle_chunks, points=FINER * particles.N_SAMPLED)
    with (
        mock.patch.object(predict, "particle_chunks", finer),
        mock.patch.object(particles, "N_EFFECTIVE", FINER * particles.N_EFFECTIVE),
    ):
        exact = survival()
    columns = ["estimate", "lower", "upper"]
    return (survival()[columns] - exact[columns]).abs().max()


def largest_errors(_):
    points = sampled_points()
    errors = {
        "A risk model of mgus2's two causes": steps_of_the_equation(
            "Surv(time, status) ~ age + sex + hgb + mspike", real_cohorts.mgus2()
        ),
        "A risk model of pbc, with `tve(log_bili)`": steps_of_the_equation(
            "Surv(time, status) ~ age + albumin + tve(log_bili)", real_cohorts.pbc()
        ),
        "Survival of pbc's patients with nine or more gaps": points["estimate"],
        "Its limits": max(points["lower"], points["upper"]),
    }
    return [{"case": case, "largest error": error} for case, error in errors.items()]


STUDIES = {"shortcuts": {"real-cohorts": lambda runner: runner.means(largest_errors, 1)}}
