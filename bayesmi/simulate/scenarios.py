"""What a simulation study is made of: data, methods and estimands."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeAlias

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.errors import BayesmiError, check_choice, check_count
from bayesmi.formula.parse import Formulas
from bayesmi.frequentist.aipw import AipwResult
from bayesmi.simulate.hazards import Seed
from bayesmi.survival.cox.ph_test import TRANSFORMS
from bayesmi.survival.predictions import Predictions
from bayesmi.workflow.compare import METHODS

if TYPE_CHECKING:
    from bayesmi.joint.interface import JointFit

Result: TypeAlias = "CoxResult | AipwResult | JointFit"
Measures: TypeAlias = dict[str, float]
"""Some of ``estimate, se, lower, upper, rejected``; none if the method has no such estimand."""

_Arguments = ParamSpec("_Arguments")
_Z = 1.959963984540054


class Sample(NamedTuple):
    """One simulated data set, with its gaps and as it was before them."""

    data: pd.DataFrame
    full: pd.DataFrame


@dataclass(frozen=True)
class Method:
    """A method of :func:`bayesmi.compare`, with its options; or ``"full"`` or ``"posterior"``.

    ``"full"`` is the analysis before any gaps. ``"posterior"`` reads the joint model's draws
    directly, where ``"bayes"`` imputes and pools; with equal options the two share one fit.
    ``formula`` imputes under another model than the one analysed. For a naive method,
    ``analysis_formula`` replaces the scenario's in the analysis too, and ``prepare(data)`` returns
    the data to use, as by carrying values forward.
    """

    name: str
    options: Mapping[str, object] = field(default_factory=dict)
    formula: Formulas | None = None
    analysis_formula: Formulas | None = field(default=None, kw_only=True)
    prepare: Callable[[pd.DataFrame], pd.DataFrame] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("method", self.name, ["full", *METHODS, "posterior"])


def settings_of(method: Method) -> dict[str, object]:
    """What tells a method from others, in a form that is the same in every process."""
    settings: dict[str, object] = {
        "name": method.name,
        "options": method.options,
        "formula": method.formula,
    }
    if method.analysis_formula is not None:
        settings["analysis_formula"] = method.analysis_formula
    if method.prepare is not None:
        settings["prepare"] = getattr(method.prepare, "__name__", type(method.prepare).__name__)
    return settings


class _Tables:
    """Computes each of a result's tables once, however many estimands read it."""

    def __init__(self) -> None:
        self._known: dict[str, pd.DataFrame] = {}

    def get(
        self,
        method: Callable[_Arguments, pd.DataFrame],
        *args: _Arguments.args,
        **options: _Arguments.kwargs,
    ) -> pd.DataFrame:
        key = repr((method.__name__, args, options))
        if key not in self._known:
            self._known[key] = method(*args, **options)
        return self._known[key]


def _of_cause(cause: Hashable) -> str:
    return "" if cause == 1 else f" (cause {cause})"


def _row(table: pd.DataFrame, **wanted: object) -> pd.Series:
    for column, value in wanted.items():
        check_choice(column, value, table[column].unique())
        table = table[table[column] == value]
    return table.iloc[0]


def _measured(estimate: float, lower: float, upper: float, se: float | None = None) -> Measures:
    se = (upper - lower) / (2 * _Z) if se is None else se
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


@dataclass(frozen=True)
class Coefficient:
    """A log hazard ratio. It counts as rejected when its 95% interval excludes 0."""

    term: str
    truth: float
    cause: Hashable = 1

    @property
    def name(self) -> str:
        return self.term + _of_cause(self.cause)

    def _measure(self, result: Result, tables: _Tables) -> Measures:
        row = _row(tables.get(result.summary), cause=self.cause, term=self.term)
        with np.errstate(divide="ignore"):
            lower, upper = np.log([row["hr_lower"], row["hr_upper"]])
        found = _measured(row["coef"], lower, upper, row.get("se", row.get("sd")))
        return found | {"rejected": float(lower > 0 or upper < 0)}


@dataclass(frozen=True)
class LogHazardRatio:
    """A term's effect at one time."""

    term: str
    time: float
    truth: float
    cause: Hashable = 1

    @property
    def name(self) -> str:
        return f"{self.term} at {self.time:g}" + _of_cause(self.cause)

    def _measure(self, result: Result, tables: _Tables) -> Measures:
        if not isinstance(result, Predictions):
            return {}
        table = tables.get(result.log_hazard_ratio, self.term, self.time)
        row = _row(table, cause=self.cause)
        return _measured(row["estimate"], row["lower"], row["upper"])


@dataclass(frozen=True)
class Incidence:
    """A cause's cumulative incidence for one patient. Its model SE is read off the interval."""

    patient: Mapping[str, object]
    time: float
    truth: float
    cause: Hashable = 1

    @property
    def name(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.patient.items())
        return f"incidence {self.cause} at {self.time:g} ({values})"

    def _measure(self, result: Result, tables: _Tables) -> Measures:
        if not isinstance(result, Predictions):
            return {}
        table = tables.get(result.cumulative_incidence, dict(self.patient), self.time)
        row = _row(table, cause=self.cause)
        return _measured(row["estimate"], row["lower"], row["upper"])


@dataclass(frozen=True)
class PhTest:
    """Whether ``ph_test``, with these options, rejects at 5%. The term may be ``"GLOBAL"``."""

    term: str
    cause: Hashable = 1
    approximate: bool = False
    transform: str = "km"

    def __post_init__(self) -> None:
        check_choice("transform", self.transform, TRANSFORMS)

    @property
    def truth(self) -> float:
        return math.nan

    @property
    def name(self) -> str:
        kind = "approximate PH test" if self.approximate else "PH test"
        name = f"{kind} of {self.term}"
        if self.transform != "km":
            name += f" ({self.transform})"
        return name + _of_cause(self.cause)

    def _measure(self, result: Result, tables: _Tables) -> Measures:
        if not isinstance(result, CoxResult):
            return {}
        table = tables.get(
            result.ph_test, overall=True, approximate=self.approximate, transform=self.transform
        )
        return {"rejected": float(_row(table, cause=self.cause, term=self.term)["p"] < 0.05)}


Estimand: TypeAlias = Coefficient | LogHazardRatio | Incidence | PhTest


def measure(estimands: Sequence[Estimand], result: Result) -> dict[str, Measures]:
    """What one result says about each estimand, by the estimand's name."""
    tables = _Tables()
    return {estimand.name: estimand._measure(result, tables) for estimand in estimands}


@dataclass(frozen=True)
class Scenario:
    """A data-generating mechanism, and what to do with its data.

    Parameters
    ----------
    generator
        ``generator(rng, n)`` returns a :class:`Sample`.
    methods
        ``{label: Method}``: those that a study runs unless it is told otherwise.
    analysis
        Keyword arguments of :func:`bayesmi.cox`; or, with ``cause``, of :func:`bayesmi.fine_gray`.
    imputation
        Options of :func:`bayesmi.impute` for every method, unless its own say otherwise. Here and
        in ``analysis`` a value may be a function of ``n``, as a ``cohort_size`` is.
    """

    name: str
    formula: Formulas
    generator: Callable[[np.random.Generator, int], Sample] = field(repr=False)
    n: int
    estimands: Sequence[Estimand] = field(repr=False)
    methods: Mapping[str, Method] = field(
        default_factory=lambda: {name: Method(name) for name in ("full", "complete-case", "bayes")},
        repr=False,
    )
    analysis: Mapping[str, object] = field(default_factory=dict, repr=False)
    imputation: Mapping[str, object] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        names = {estimand.name for estimand in self.estimands}
        if not names or len(names) < len(self.estimands):
            raise BayesmiError("A scenario needs one or more estimands, all different.")

    def generate(self, *, seed: Seed = None, n: int | None = None) -> Sample:
        """One data set, of the scenario's own size unless ``n`` is given."""
        check_count("n", self.n if n is None else n)
        return Sample(*self.generator(np.random.default_rng(seed), n or self.n))


def at_size(options: Mapping[str, object], n: int) -> dict[str, object]:
    """A scenario's ``analysis`` or ``imputation``, for data sets of size n."""
    return {name: value(n) if callable(value) else value for name, value in options.items()}


REFERENCE = {name: Method(name) for name in ("full", "complete-case")}
# A study's replicates already fill the cores. Two chains meet the same stopping rule sooner.
JOINT = {name: Method(name, {"chains": 2}) for name in ("bayes", "posterior")}
