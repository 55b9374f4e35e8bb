"""The crude and complete-case fits that stand beside a result.

They keep its coding, knots, strata, frailty, ties, sampling and kind of variance, so that a row
means the same in every column of the table.
"""

import itertools
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.errors import BayesmiError, ConvergenceWarning, listed, warn
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.complete_cases import complete_cases, complete_rows
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import DataSets, Fits, fit_cause
from bayesmi.survival.cox.frailty_results import warn_if_unsettled
from bayesmi.tables.effects import Estimates, Section


def crude_estimates(section: Section, columns: Bools, robust: bool) -> Estimates:
    """The fit of these columns alone, to the same data sets."""
    sets = section.fit.sets
    designs = [Design((), (), (), {})] * len(sets.cohort.designs)
    designs[section.k] = _with_columns(section.fit.design, columns)
    warn_if_outside(sets, designs)
    # Variables with no gaps need one fit, and no pooling.
    used = {name: x for name, x in sets.cells.items() if name in designs[section.k].variables}
    return _refit(section, replace(sets, cells=used), columns, robust)


def complete_case_estimates(section: Section, robust: bool) -> Estimates:
    """The fit to the complete rows. What they cannot estimate is unknown, with a warning."""
    cohort, design = section.fit.sets.cohort, section.fit.design
    rows = complete_rows(cohort)
    problem = "They have no events."
    if (cohort.outcome.event[rows] == section.k + 1).any():
        sets = complete_cases(section.fit.sets)
        # A level that no complete case has need not cost the other rows their estimates.
        present = np.count_nonzero(design.matrix(sets.cohort.values), axis=0) > 0
        try:
            estimates = _refit(section, sets, present, robust) if present.any() else None
        except BayesmiError as error:
            estimates, problem = None, str(error)
        if estimates is not None:
            if not estimates.known.all():
                lost = itertools.compress(design.names, ~estimates.known)
                warn(
                    f"The complete cases cannot estimate {listed(lost)} for cause "
                    f"{section.cause}, as when a level has no patients or no events.",
                    ConvergenceWarning,
                )
            return estimates
    warn(
        f"The {rows.sum()} complete rows cannot support the model of cause {section.cause}. "
        f"{problem}",
        ConvergenceWarning,
    )
    return Estimates(section.estimates.rubin, np.zeros(len(design.names), bool))


def _refit(section: Section, sets: DataSets, columns: Bools, robust: bool) -> Estimates:
    """Fit some columns, and put their coefficients in their places in the whole design."""
    whole = section.fit.design
    design = _with_columns(whole, columns)
    fit = fit_cause(sets, design, section.k, section.fit.ties)
    found = Fits((fit,), robust).stacked
    warn_if_unsettled(fit)
    fitted = columns[whole.column_of]
    place = np.eye(len(fitted))[fitted]
    rubin = Rubin(found.estimates @ place, place.T @ found.covariances @ place, found.df_complete)
    return Estimates(rubin, fitted & ~np.isin(whole.names, fit.unbounded))


def _with_columns(design: Design, columns: Bools) -> Design:
    return replace(
        design,
        columns=tuple(itertools.compress(design.columns, columns)),
        bases=tuple(itertools.compress(design.bases, columns)),
    )
