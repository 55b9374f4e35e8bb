"""One replicate of a study: its data, and every method's answer or failure."""

import functools
import threading
import time
import warnings
import zlib
from typing import Any

import numpy as np

from bayesmi.analysis.cox import cox
from bayesmi.errors import BayesmiError, ConvergenceWarning
from bayesmi.imputations import Imputations
from bayesmi.simulate.scenarios import Method, Sample, Scenario
from bayesmi.workflow.comparison import analyse
from bayesmi.workflow.imputing import METHODS


class _Remembering:
    """A result that computes each table once, however many estimands read it."""

    def __init__(self, result: Any) -> None:
        self._result = result
        self._tables: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._call, getattr(self._result, name))

    def _call(self, method: Any, *args: Any, **options: Any) -> Any:
        key = repr((method.__name__, args, options))
        if key not in self._tables:
            self._tables[key] = method(*args, **options)
        return self._tables[key]


# Warning filters belong to the process, so a worker with threads runs one replicate at a time.
_ONE_AT_A_TIME = threading.Lock()


def run_replicate(scenario: Scenario, m: int, seed: int, number: int) -> list[dict[str, Any]]:
    """One record per method. Its seeds depend on the study's seed and its number alone."""
    with _ONE_AT_A_TIME:
        return _records(scenario, m, seed, number)


def _records(scenario: Scenario, m: int, seed: int, number: int) -> list[dict[str, Any]]:
    sample = scenario.generate(seed=np.random.default_rng([seed, number]))
    done: dict[str, Any] = {}
    records = []
    for label, method in scenario.methods.items():
        name = "bayes" if method.name == "posterior" else method.name
        key = repr((name, sorted(method.options.items()), method.formula))
        own_seed = int(
            np.random.default_rng([seed, number, zlib.crc32(key.encode())]).integers(2**31)
        )
        record: dict[str, Any] = {
            "replicate": number,
            "method": label,
            "error": "",
            "estimands": {},
        }
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            try:
                if key not in done:
                    done[key] = _fit(name, method, scenario, sample, m, own_seed), list(caught)
                result, caught[:] = done[key]
                if isinstance(result, Imputations):
                    result = (
                        result.fit if method.name == "posterior" else result.cox(scenario.formula)
                    )
                tables = _Remembering(result)
                record["estimands"] = {e.name: e._measure(tables) for e in scenario.estimands}
            except (BayesmiError, np.linalg.LinAlgError) as error:
                record["error"] = str(error)
        doubts = [str(w.message) for w in caught if w.category is ConvergenceWarning]
        if infinite := [text for text in doubts if "runs to infinity" in text]:
            record |= {"error": infinite[0], "estimands": {}}
        records.append(
            record | {"warning": " ".join(doubts), "seconds": time.perf_counter() - start}
        )
    return records


def _fit(name: str, method: Method, scenario: Scenario, sample: Sample, m: int, seed: int) -> Any:
    if name == "full":
        return cox(scenario.formula, sample.full)
    options = {**method.options} | ({"progress": False} if name in METHODS else {})
    return analyse(name, method.formula or scenario.formula, sample.data, m, seed, **options)
