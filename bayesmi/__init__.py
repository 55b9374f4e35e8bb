"""Multiple imputation for survival data from one Bayesian joint model.

The public interface is the names in ``__all__`` here, in ``bayesmi.plot`` and in
``bayesmi.simulate``. Each is imported on first use, so that JAX loads only when it is needed.
"""

import importlib
from typing import TYPE_CHECKING

# These two note the state of the process from its first import of bayesmi.
from bayesmi import forks, installation  # noqa: F401
from bayesmi._version import __version__
from bayesmi.errors import (
    BayesmiError,
    BayesmiWarning,
    ConvergenceWarning,
    DataWarning,
    ExtrapolationWarning,
    ImputationWarning,
    ModelWarning,
)

if TYPE_CHECKING:
    from bayesmi import plot, simulate
    from bayesmi.analysis.cox import CoxResult, cox
    from bayesmi.analysis.fine_gray import FineGrayResult, fine_gray
    from bayesmi.analysis.propensity import Propensity
    from bayesmi.analysis.select_tve import select_tve
    from bayesmi.analysis.selection import Selection
    from bayesmi.data.counting_process import counting_process
    from bayesmi.data.covariate import Covariate
    from bayesmi.files.reading import read
    from bayesmi.frequentist.aipw import AipwResult, aipw
    from bayesmi.imputation.imputations import Imputations
    from bayesmi.joint.interface import JointFit, JointModel
    from bayesmi.joint.priors import Priors
    from bayesmi.pooling.rubin import Pooled, pool
    from bayesmi.prognosis.risk_model import RiskModel
    from bayesmi.prognosis.validation import Validation
    from bayesmi.report.writing import write_report
    from bayesmi.saved.loading import load
    from bayesmi.tables.latex import to_latex
    from bayesmi.workflow.compare import Comparison, compare
    from bayesmi.workflow.cross_validate import cross_validate
    from bayesmi.workflow.impute import impute
    from bayesmi.workflow.sensitivity import Sensitivity, sensitivity
    from bayesmi.workflow.validate import validate

_HOMES = {
    "analysis.cox": ("CoxResult", "cox"),
    "analysis.fine_gray": ("FineGrayResult", "fine_gray"),
    "pooling.rubin": ("Pooled", "pool"),
    "analysis.select_tve": ("select_tve",),
    "analysis.propensity": ("Propensity",),
    "analysis.selection": ("Selection",),
    "files.reading": ("read",),
    "frequentist.aipw": ("AipwResult", "aipw"),
    "imputation.imputations": ("Imputations",),
    "data.covariate": ("Covariate",),
    "data.counting_process": ("counting_process",),
    "joint.interface": ("JointFit", "JointModel"),
    "joint.priors": ("Priors",),
    "workflow.compare": ("Comparison", "compare"),
    "workflow.cross_validate": ("cross_validate",),
    "workflow.validate": ("validate",),
    "prognosis.risk_model": ("RiskModel",),
    "prognosis.validation": ("Validation",),
    "workflow.impute": ("impute",),
    "report.writing": ("write_report",),
    "saved.loading": ("load",),
    "tables.latex": ("to_latex",),
    "workflow.sensitivity": ("Sensitivity", "sensitivity"),
}

__all__ = [
    "AipwResult",
    "BayesmiError",
    "BayesmiWarning",
    "Comparison",
    "ConvergenceWarning",
    "Covariate",
    "CoxResult",
    "DataWarning",
    "ExtrapolationWarning",
    "FineGrayResult",
    "ImputationWarning",
    "Imputations",
    "JointFit",
    "JointModel",
    "ModelWarning",
    "Pooled",
    "Priors",
    "Propensity",
    "RiskModel",
    "Selection",
    "Sensitivity",
    "Validation",
    "__version__",
    "aipw",
    "compare",
    "counting_process",
    "cox",
    "cross_validate",
    "fine_gray",
    "impute",
    "load",
    "plot",
    "pool",
    "read",
    "select_tve",
    "sensitivity",
    "simulate",
    "to_latex",
    "validate",
    "write_report",
]


def __getattr__(name: str) -> object:
    if name in ("plot", "simulate"):
        return importlib.import_module(f"bayesmi.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"bayesmi.{module}"), name)
    raise AttributeError(f"module 'bayesmi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
