"""The verdict on each covariate model: a table, and warnings that say what to do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import FLEXIBLE
from bayesmi.data.cohort import Cohort
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.residuals import Misfit, misfits, residuals
from bayesmi.joint.stakes import LEAST_COVARIATE_SHIFT, least_misfit
from bayesmi.machine import serial_blas

N_DRAWS = 5
# A misfit is flagged if it is this large, and significant at this level over the whole table.
LEAST_SIZE = {"distribution": 0.06, "mean": 0.15, "interaction": 0.15, "spread": 0.15}
LEVEL = 0.005

_FOUND = {
    "distribution": "its distribution has the wrong shape (a centile is off by {size:.0%})",
    "mean": "its mean does not follow {term} (off by {size:.2f} SD)",
    "interaction": "its mean lacks the interaction {term} (off by {size:.2f} SD)",
    "spread": "its spread changes with {term} (by {size:.2f} in log SD)",
}


class Impossible(NamedTuple):
    """Fills that the observed values rule out."""

    share: float
    what: str


@dataclass(frozen=True, eq=False)
class CovariateChecks:
    """Both fields are by covariate. ``impossible`` has only those whose fills have no set range."""

    misfits: Mapping[str, list[Misfit]]
    impossible: Mapping[str, Impossible]

    def is_flagged(self, misfit: Misfit) -> bool:
        count = sum(len(own) for own in self.misfits.values())
        return misfit.size >= LEAST_SIZE[misfit.check] and misfit.p < LEVEL / count

    def flagged(self, name: str) -> list[Misfit]:
        return [misfit for misfit in self.misfits[name] if self.is_flagged(misfit)]

    def table(self) -> pd.DataFrame:
        rows = []
        for name, own in self.misfits.items():
            rows += [(name, m.check, m.term, m.size, m.p, self.is_flagged(m)) for m in own]
            if name in self.impossible:
                share = self.impossible[name].share
                rows.append((name, "range", "", share, np.nan, share > 0))
        table = pd.DataFrame(rows, columns=["variable", "check", "term", "misfit", "p", "flagged"])
        return table.astype({"misfit": float, "p": float, "flagged": bool})


@serial_blas()
def check_covariates(posterior: Posterior) -> CovariateChecks:
    covariates = posterior.model.covariates
    if not covariates:
        return CovariateChecks({}, {})
    draws = list(posterior.completed(min(N_DRAWS, posterior.n_kept)))
    # Draws that went astray can overflow. ``misfits`` passes over whatever is not finite.
    with np.errstate(all="ignore"):
        found = [misfits(own) for own in residuals(posterior, draws)]
    by_name = {covariate.name: own for covariate, own in zip(covariates, found, strict=True)}
    # The residuals of a derived column are noise of our own making.
    by_name |= {covariate.name: [] for covariate in covariates if covariate.exact}
    return CovariateChecks(by_name, impossible_fills(posterior, [draw.fills for draw in draws]))


def impossible_fills(posterior: Posterior, fills: list[Values]) -> dict[str, Impossible]:
    """For each continuous covariate that does not take its limits from the data."""
    return {
        c.name: _impossible(c, posterior.cohort, np.array([own[c.name] for own in fills]))
        for c in posterior.model.continuous
        if c.support is None or c.support.truncates
    }


def _impossible(covariate: CovariateModel, cohort: Cohort, fills: Floats) -> Impossible:
    """An end that the user set, by ``bounds`` or ``between``, is taken at its word."""
    name, gaps = covariate.name, cohort.gaps[covariate.name]
    seen = cohort.seen(name)
    if covariate.readings is not None:
        return Impossible(0.0, "")  # Its fills lie near their readings, and it takes no bounds.
    lowest, highest = seen.min(), seen.max()
    lower, upper = cohort.bracket(name)[:, gaps]
    low, high = (-np.inf, np.inf) if covariate.support is None else covariate.support.limits
    open_below, open_above = np.isinf(np.maximum(lower, low)), np.isinf(np.minimum(upper, high))

    negative = (fills < 0) & open_below & (upper > 0)
    if lowest >= 0 and negative.any():
        what = f"are negative, down to {fills.min():.4g}, though no observed value is"
        return Impossible(negative.mean(), what)
    over = (fills > highest) & open_above & (lower < highest)
    if lowest >= 0 and highest in (1, 100) and (seen == highest).sum() > 1 and over.any():
        what = f"are over {highest:g}, up to {fills.max():.4g}, though observed values stop there"
        return Impossible(over.mean(), what)
    width = highest - lowest
    far = (fills < lowest - width) & open_below | (fills > highest + width) & open_above
    far &= np.isinf(lower) & np.isinf(upper)
    # A right model passes the observed range in about 2 of n draws, and sometimes by far.
    if far.mean() > max(0.01, 4 / len(seen)):
        what = (
            f"are far outside the observed range of {lowest:.4g} to {highest:.4g}, running from "
            f"{fills.min():.4g} to {fills.max():.4g}"
        )
        return Impossible(far.mean(), what)
    return Impossible(0.0, "")


def complaints(
    posterior: Posterior, checks: CovariateChecks | None, fills: list[Values], flexible: bool
) -> list[str]:
    """One message for each covariate with impossible ``fills``, or a misfit in ``checks``."""
    messages, impossible = [], impossible_fills(posterior, fills)
    for covariate in posterior.model.covariates:
        name, sentences = covariate.name, []
        if checks and (misfit := describe_misfit(posterior, checks, covariate, flexible)):
            sentences.append(misfit)
        if name in impossible and impossible[name].share > 0:
            share, what = impossible[name]
            sentences.append(
                f"Under its {covariate.family} model, {100 * share:.3g}% of the values filled in "
                f"for {name!r} {what}. Give the values that it can take, with covariates="
                f"{{{name!r}: Covariate(bounds=(lowest, highest))}}, or use family='flexible'."
            )
            if covariate.delta is not None:
                sentences.append("That family changes the units of its delta.")
        if sentences:
            messages.append(" ".join(sentences))
    return messages


def describe_misfit(
    posterior: Posterior, checks: CovariateChecks, covariate: CovariateModel, flexible: bool
) -> str | None:
    """None unless one is flagged, and the gaps are enough for it to move a coefficient."""
    name, cohort = covariate.name, posterior.cohort
    flagged = checks.flagged(name)
    # Each check's least size stands for as large a misfit as that of the mean, which is in SDs.
    sds = max((m.size * LEAST_SIZE["mean"] / LEAST_SIZE[m.check] for m in flagged), default=0)
    if cohort.n_patients * sds**2 < least_misfit(cohort, [name], LEAST_COVARIATE_SHIFT):
        return None
    found = "; ".join(_FOUND[m.check].format(term=m.term, size=m.size) for m in flagged)
    return (
        f"The model of {name!r} fits its observed values badly: {found}. This can bias any "
        f"coefficient. See fit.check_covariates() and plot.covariate_check(fit, {name!r}). "
        f"{_remedy(covariate, flagged, flexible)}"
    )


def _remedy(covariate: CovariateModel, flagged: list[Misfit], flexible: bool) -> str:
    if covariate.readings is not None:
        return "Transform its readings towards normality, or give it other predictors."
    if not flexible and covariate.family != FLEXIBLE:
        return "Leave out flexible=False, so that the model is learnt from the data."
    setting = f"covariates={{{covariate.name!r}: Covariate"
    if any(misfit.check in ("mean", "interaction") for misfit in flagged):
        return f"Give it terms that allow for this, with {setting}(predictors=...)}}."
    if covariate.variable.levels:
        if covariate.family == "ordinal":
            return f"Try {setting}(family='nominal')}}, which does not assume proportional odds."
        return f"Give it further terms, with {setting}(predictors=...)}}."
    if covariate.family != FLEXIBLE:
        return f"Try {setting}(family='flexible')}}."
    return "Transform the column, or see whether method='pmm' gives the same results."
