import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi import plot
from tests.cohorts import FORMULA, cohort


def drawn(function, *arguments, **options):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_forest_shows_hazard_ratios_and_leaves_curves_out():
    result = bmi.cox("Surv(time, status) ~ tve(x) + b + z", cohort(gaps=False))
    ax = drawn(plot.forest, result.summary())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "z"]
    assert_allclose(ax.lines[0].get_xdata(), result.summary().hr[-2:])
    line = drawn(plot.effect, result, "x").lines[0]
    assert_allclose(
        np.log(line.get_ydata()), result.log_hazard_ratio("x", line.get_xdata()).estimate
    )


def test_curves_and_the_predictive_check(fit, imputations):
    table = imputations.kaplan_meier(by="b")
    assert_allclose(
        drawn(plot.curves, table, steps=True).lines[1].get_ydata(), table[table.group == 1].estimate
    )
    replicated, observed = (line.get_ydata() for line in drawn(plot.predictive, fit).lines)
    assert_allclose(observed, imputations.kaplan_meier().estimate)
    assert np.abs(replicated - observed).max() < 3 * (0.25 / 500) ** 0.5


def test_gaps_and_fills(imputations):
    counts = [
        int(label.get_text()) for label in drawn(plot.missingness, cohort()).get_xticklabels()
    ]
    assert counts == cohort().isna().value_counts().tolist()
    bars = [bar.get_height() for bar in drawn(plot.imputed, imputations, "b").patches]
    assert bars[1] == pytest.approx(cohort().b.mean())
    assert len(drawn(plot.imputed, imputations, "x").lines) == 21
    chained = bmi.impute(FORMULA, cohort(), method="fcs", m=3, seed=1)
    assert len(drawn(plot.traces, chained, "x").lines) == 4


def test_labels_are_not_read_as_mathematics():
    groups = [r"$\nonsense$", "_hidden"]
    table = pd.DataFrame({"group": groups, "time": 1, "estimate": 0.5, "lower": 0.4, "upper": 0.6})
    texts = drawn(plot.curves, table).get_legend().get_texts()
    assert [text.get_text().replace(r"\$", "$") for text in texts] == groups


def test_only_a_difference_is_labelled_as_one():
    data = cohort(gaps=False).assign(b=lambda d: np.where(d.b == 1, "18 - 40", "41 - 60"))
    result = bmi.cox(FORMULA, data)
    tables = [result.standardised_survival("b", [1, 2], difference=d) for d in (False, True)]
    labels = [drawn(plot.curves, table).get_ylabel() for table in tables]
    assert labels == ["Survival", "Difference in survival"]


def test_a_posterior_has_a_forest_and_a_curve(fit):
    ax = drawn(plot.forest, fit, per={"x": 2, "z": 1})
    assert_allclose(ax.lines[0].get_xdata(), fit.summary().hr ** [2, 1, 1])
    x, ratio = drawn(plot.hazard_ratio_curve, fit, "x", reference=0).lines[0].get_data()
    assert_allclose(np.log(ratio), x * fit.summary().coef[0], atol=1e-12)


def test_a_curve_ends_with_its_groups_follow_up():
    data = pd.DataFrame({"t": [1, 2, 3, 3, 5, 9], "d": [1, 1, 0, 1, 1, 1], "g": [0, 0, 0, 1, 1, 1]})
    table = bmi.Imputations.from_draws("Surv(t, d) ~ g", data, {}).kaplan_meier(by="g")
    shorter, longer = bmi.plot.curves(table, steps=True).lines[:2]
    assert [max(shorter.get_xdata()), max(longer.get_xdata())] == [3, 9]
