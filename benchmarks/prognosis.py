"""The studies of risk models in docs/prognosis.md."""

import functools
import tempfile

import numpy as np

import bayesmi as bmi
from bayesmi.simulate import scenario

FORMULA = scenario("prognosis/signal").formula
HORIZON, LARGE = 4, 100_000
QUIET = {"progress": False}
# The model is developed in `signal`, and validated in these.
CASES = {
    "Right model": "signal",
    "Effects 0.6 times as strong": "weaker",
    "The same, with competing risks": "weaker-competing",
    "The same, in a weighted sample": "weaker",
    "The same, predicted with gaps": "weaker",
    "The same, with gaps imputed": "weaker",
}


def cohort(name, n, seed):
    return scenario(f"prognosis/{name}").generate(seed=seed, n=n)


def estimates(validation):
    return validation.summary().set_index("measure").estimate


@functools.cache
def model_and_truth(case):
    developed = cohort(CASES[case].replace("weaker", "signal"), 3000, 1)
    large = cohort(CASES[case], 4 * LARGE, 2)
    if "predicted" in case:
        result, new = bmi.impute(FORMULA, developed.data, seed=1, **QUIET).cox(), large.data
    else:
        result, new = bmi.cox(FORMULA, developed.full), large.full
    model = result.risk_model()
    return model, estimates(bmi.validate(model, new, time=HORIZON, cause=1))


def coverage(number):
    """Of each measure's interval in 600 new patients, against its value in 400,000."""
    found = []
    for case, name in CASES.items():
        if "imputed" in case and number >= 200:
            continue  # It takes most of the time.
        (model, truth), options = model_and_truth(case), {}
        sample = cohort(name, 1200 if "weighted" in case else 600, [3, number])
        data = sample.data if "gaps" in case else sample.full
        if "weighted" in case:
            data = data.assign(w=np.where(data.status == 1, 1.5, 3))
            data = data[np.random.default_rng([4, number]).random(len(data)) < 1 / data.w]
            options = {"weights": "w"}
        if "imputed" in case:
            options = {"gaps": "impute", "seed": number, **QUIET}
        table = bmi.validate(model, data, time=HORIZON, cause=1, **options).summary()
        table = table.set_index("measure")
        found.append({"case": case, **(100.0 * truth.between(table.lower, table.upper))})
    return found


def resampled(name, number):
    """Harrell's C by ten folds with selection, and that of the final model in 20,000 others."""
    data, large, found = cohort(name, 300, [5, number]).data, cohort(name, 20_000, [6, number]), []
    with tempfile.TemporaryDirectory() as out:
        for gaps, new in {"impute": large.full, "predict": large.data}.items():
            options = {"select": True, "seed": number, "out": out, "workers": 1, **QUIET}
            own = bmi.cross_validate(FORMULA, data, time=HORIZON, gaps=gaps, **options)
            c, true = own.summary().iloc[0], estimates(bmi.validate(own.model, new, time=HORIZON))
            row = {"case": gaps, "apparent": c.apparent, "cross-validated": c.estimate}
            found.append(row | {"new": true.harrell_c, "difference": c.estimate - true.harrell_c})
    return found


def bootstrap(number):
    """The same by 50 bootstrap samples, with no gaps."""
    found = []
    for name in ("noise", "signal"):
        data, new = cohort(name, 300, [5, number]).full, cohort(name, 20_000, [6, number]).full
        options = {"select": True, "seed": number, "bootstrap": 50, "workers": 1, **QUIET}
        own = bmi.cross_validate(FORMULA, data, time=HORIZON, **options)
        c, true = own.summary().iloc[0], estimates(bmi.validate(own.model, new, time=HORIZON))
        row = {"case": name, "apparent": c.apparent, "corrected": c.estimate}
        found.append(row | {"difference": c.estimate - true.harrell_c})
    return found


def with_gaps(number):
    """A model from 20,000 patients, in 100,000 others with gaps. x1 is skewed, and x4 a count."""
    found, formula = [], FORMULA.replace("x1", "log(x1)").replace("x4", "log1p(x4)")

    def skewed(n, seed):
        data = cohort("signal", n, [seed, number]).data
        return data.assign(x1=np.exp(data.x1), x4=np.expm1(data.x4 + 5).round())

    imputations = bmi.impute(formula, skewed(20_000, 7), seed=number, **QUIET)
    model, new = imputations.select().risk_model(), skewed(LARGE, 8)
    cases = {
        "Gaps as in development": new[new.isna().any(axis=1)],
        "x1 lacking too": new.assign(x1=np.nan),
        "x4, which had no gaps, lacking too": new.assign(x4=np.nan),
    }
    for case, data in cases.items():
        own = estimates(bmi.validate(model, data, time=HORIZON))
        found.append({"case": case, **own[["slope", "oe", "ici"]]})
    return found


STUDIES = {
    "prognosis": {
        "coverage": lambda runner: runner.means(coverage, 1000),
        "noise": lambda runner: runner.means(functools.partial(resampled, "noise"), 30),
        "signal": lambda runner: runner.means(functools.partial(resampled, "signal"), 40),
        "bootstrap": lambda runner: runner.means(bootstrap, 60),
        "gaps": lambda runner: runner.means(with_gaps, 2),
    }
}
