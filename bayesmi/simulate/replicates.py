"""One replicate of a study: its data, and every method's answer or failure."""

import time
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import numpy as np

from bayesmi.analysis.cox import CoxResult, cox
from bayesmi.analysis.fine_gray import fine_gray
from bayesmi.design.study_design import DESIGN_OPTIONS
from bayesmi.errors import BayesmiError, ConvergenceWarning
from bayesmi.frequentist.aipw import aipw
from bayesmi.imputation.imputations import Imputations
from bayesmi.imputation.spec import read_spec
from bayesmi.simulate.scenarios import Measures, Method, Result, Sample, Scenario, at_size, measure
from bayesmi.survival.cox.influence import limiting_influence_warnings
from bayesmi.workflow.impute import impute
from bayesmi.workflow.workers import ONE_AT_A_TIME


class Record(TypedDict):
    """One method on one replicate, as it is saved in JSON."""

    replicate: int
    method: str
    error: str
    estimands: dict[str, Measures]
    warning: str
    seconds: float


class _Fitted(NamedTuple):
    """A fit that several methods may share, with the warnings that it gave."""

    result: "Result | Imputations"
    warned: list[warnings.WarningMessage]


def run_replicate(scenario: Scenario, m: int, seed: int, number: int) -> list[Record]:
    """One record per method. Its seeds depend on the study's seed and its number alone."""
    with ONE_AT_A_TIME:
        return _records(scenario, m, seed, number)


@limiting_influence_warnings(most_fits=0)
def _records(scenario: Scenario, m: int, seed: int, number: int) -> list[Record]:
    sample = scenario.generate(seed=np.random.default_rng([seed, number]))
    done: dict[str, _Fitted] = {}
    records = []
    for label, method in scenario.methods.items():
        name = "bayes" if method.name == "posterior" else method.name
        key = repr((name, sorted(method.options.items()), method.formula))
        if method.prepare is not None or method.analysis_formula is not None:
            key += label  # Its fit is its own.
        rng = np.random.default_rng([seed, number, zlib.crc32(key.encode())])
        own_seed = int(rng.integers(2**31))
        error = ""
        estimands: dict[str, Measures] = {}
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            try:
                if key in done:
                    caught.extend(done[key].warned)
                else:
                    fitted = _fit(name, method, scenario, sample, m, own_seed)
                    done[key] = _Fitted(fitted, list(caught))
                result = _analysed(done[key].result, method, scenario)
                estimands = measure(scenario.estimands, result)
            except (BayesmiError, np.linalg.LinAlgError) as failure:
                error = str(failure)
        doubts = [str(w.message) for w in caught if w.category is ConvergenceWarning]
        infinite = [text for text in doubts if "runs to infinity" in text]
        if infinite:
            error = infinite[0]
            estimands = {}
        records.append(
            Record(
                replicate=number,
                method=label,
                error=error,
                estimands=estimands,
                warning=" ".join(doubts),
                seconds=time.perf_counter() - start,
            )
        )
    return records


def _fit(
    name: str, method: Method, scenario: Scenario, sample: Sample, m: int, seed: int
) -> "Result | Imputations":
    analysis = at_size(scenario.analysis, scenario.n)
    analysed = method.analysis_formula or scenario.formula
    data = sample.full if name == "full" else sample.data
    if method.prepare is not None:
        data = method.prepare(data.copy())
    fit_rows: Callable[..., CoxResult] = fine_gray if "cause" in analysis else cox
    if name == "full":
        return fit_rows(analysed, data, **analysis)
    formula = method.formula or analysed
    options: dict[str, Any] = dict(method.options)
    if name == "complete-case":
        return fit_rows(formula, data, **{**analysis, "missing": "drop"})
    if name == "aipw":
        design = {option: analysis.get(option) for option in DESIGN_OPTIONS}
        read_spec(name, design | {"subdistribution": analysis.get("cause")})
        return aipw(formula, data, seed=seed, **options)
    options = at_size(scenario.imputation, scenario.n) | options | {"progress": False}
    return impute(formula, data, method=name, m=m, seed=seed, **options)


def _analysed(fitted: "Result | Imputations", method: Method, scenario: Scenario) -> Result:
    """Imputations are pooled, unless the method reads the posterior behind them."""
    if not isinstance(fitted, Imputations):
        return fitted
    if method.name == "posterior" and fitted.fit is not None:
        return fitted.fit
    formula = method.analysis_formula or scenario.formula
    pool: Callable[..., CoxResult] = (
        fitted.fine_gray if "cause" in scenario.analysis else fitted.cox
    )
    return pool(formula, **at_size(scenario.analysis, scenario.n))
