import re

import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.report import methods, missing, wording
from bayesmi.report.subject import Presentation, Subject
from tests import datasets
from tests.cohorts import cohort
from tests.report.reports import methods_of


def draft(imputations, **shown):
    """The methods' text, and its references."""
    subject = Subject(imputations, imputations.cox(), Presentation(**shown))
    _, references = methods.references(subject)
    return methods_of(subject), references.texts


def test_each_covariate_has_its_model_and_its_check(imputations):
    text, _ = draft(imputations, labels={"b": "Smoker", "z": "Age"})
    assert "Smoker | Logistic regression. | Age and x |" in text
    assert "follow-up times as exact" in text
    _, gallery, _ = missing.model_checks(Subject(imputations, imputations.cox()))
    assert len(gallery.pictures) == 2


def test_the_methods_name_every_variable_reference_level_and_source():
    formula = (
        "Surv(time, status == 2) ~ rcs(age, knots=[40, 50, 60]) + C(sex, reference='m') * log(chol)"
        " + tve(albumin, steps=[1000]) + strata(thick)"
    )
    options = {"method": "smc", "m": 2, "iterations": 1, "seed": 1, "progress": False}
    imputations = bmi.impute(formula, datasets.pbc(), auxiliary=["bili"], **options)
    text, references = draft(imputations, labels={"chol": "Cholesterol"}, time_unit="days")
    for phrase in (
        "age (a restricted cubic spline with knots at 40, 50 and 60)",
        "sex (reference: m)",
        "the interaction sex × log(Cholesterol)",
        "in steps at 1000 days",
        "each level of thick",
        "bili, as auxiliary",
        "Cholesterol (32.1%)",
    ):
        assert phrase in text
    assert "Censoring was taken not to depend on the missing values" in text
    cited = [int(number) for number in re.findall(r"\[(\d+)\]", text)]
    assert cited == list(range(1, len(references) + 1))
    assert references[int(re.search(r"specification \[(\d+)", text)[1]) - 1].startswith("Bartlett")


@pytest.mark.filterwarnings("ignore::bayesmi.ConvergenceWarning")
def test_the_methods_state_terms_limits_and_grouping():
    data = cohort(gaps=False).assign(time=lambda d: np.ceil(d.time))
    low = data.x < -1
    x = bmi.Covariate(family="normal", predictors="z * b", bounds=(-8, None), between=(None, -1))
    data = data.assign(x=data.x.mask(low))
    model = bmi.JointModel("Surv(time, status) ~ x + b + z", data, covariates={"x": x})
    text, _ = draft(model.fit(seed=1, chains=2, progress=False).impute(5))
    assert "missing at random except as the supplement states" in text
    assert "x | Linear regression. | z, b and z:b |" in text
    assert "At least -8, by truncation" in text
    assert f"For {low.sum()} missing values of x a limit was known" in text
    assert "times as grouped" in text


def test_imputations_saved_without_their_fit_are_not_called_converged(imputations, tmp_path):
    assert wording.verdict(Subject(imputations, imputations.cox())).sound
    imputations.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    assert wording.verdict(Subject(loaded, loaded.cox())).sound is None
