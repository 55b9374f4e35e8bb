"""Imputations from a fit that ignores some patients, for cross-validation."""

import warnings
from dataclasses import replace

from bayesmi.arrays import Bools
from bayesmi.errors import ConvergenceWarning
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.joint.interface import fit_specified
from bayesmi.joint.mcmc.convergence import MAX_OTHER_R_HAT
from bayesmi.joint.posterior.results import Findings, findings_of
from bayesmi.joint.specifying import Specified
from bayesmi.machine import serial_blas
from bayesmi.pooling.data_sets import DataSets

# A fold's posterior is never reported. It need only give m imputations, so a short run is tried.
SHORT_DRAWS = 150
MOST_R_HAT = 1.05
LEAST_ESS = 100


def impute_without(
    whole: Specified, spec: ImputationSpec, left_out: Bools, m: int, seed: int
) -> DataSets:
    """Everyone's data sets. The fills of those who were left out mean nothing."""
    short = replace(spec, options={"draws": SHORT_DRAWS, **spec.options})
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        findings = findings_of(fit_specified(whole, short, m, seed, False, left_out))
    if not _is_enough(findings, m):
        findings = findings_of(fit_specified(whole, spec, m, seed, False, left_out))
    with serial_blas():
        return findings.data_sets([draw.fills for draw in findings.sampled.completed(m)])


def _is_enough(findings: Findings, m: int) -> bool:
    r_hat, ess = findings.sampled.diagnostics
    return bool(
        r_hat.max() <= MOST_R_HAT
        and ess.min() >= max(LEAST_ESS, m)
        and max(findings.other_r_hats.values()) <= MAX_OTHER_R_HAT
        and not findings.sampled.draws.stats["diverging"].any()
    )
