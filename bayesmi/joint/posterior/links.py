"""The covariates' models as a chain, each link given those before it, for new rows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import (
    INTERCEPT,
    complete_variables,
    predictor_columns,
    predictor_values,
    score,
)
from bayesmi.imputation.regression import fit_regression
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.model import Model
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Terms


@dataclass(frozen=True, eq=False)
class Link:
    """One covariate's model, with every draw of its parameters."""

    covariate: CovariateModel
    terms: Terms
    parameters: Parameters

    @property
    def variable(self) -> Variable:
        return self.covariate.variable

    @functools.cached_property
    def typical(self) -> Parameters:
        return {site: x.mean(axis=0) for site, x in self.parameters.items()}


def model_links(model: Model, parameters: Parameters) -> list[Link]:
    links = []
    for covariate in model.covariates:
        sites = [*covariate.priors, *(s for e in covariate.effects for s in (e.sd_site, e.site))]
        links.append(Link(covariate, model.predictors, {site: parameters[site] for site in sites}))
    return links


def in_chain_order(variables: Sequence[Variable], strata: Sequence[str]) -> list[Variable]:
    """Strata first, since they have no gaps; then continuous variables."""
    return sorted(variables, key=lambda v: (v.name not in strata, bool(v.levels)))


def further_links(cohort: Cohort, values: Values, count: int, seed: int) -> list[Link]:
    """Models for covariates that were complete in the fit but have gaps in ``values``.

    Being complete, they are independent of the joint model's parameters in the posterior, so they
    can be fitted now, by a normal approximation.
    """
    rng = np.random.default_rng([seed, 2])
    order = in_chain_order(complete_variables(cohort), cohort.union_design.strata)
    known, columns = predictor_values(cohort), [INTERCEPT]
    links: list[Link] = []
    for variable in order:
        # The observed values of later covariates say something about an earlier gap.
        if links or np.isnan(values[variable.name]).any():
            terms = Terms.build(dict.fromkeys(columns, 0.0), {}, ())
            x = terms.evaluate(terms.fixed, known, np)
            found = fit_regression(variable.family, x, known[score(variable.name)])
            coef, extra = found.split(np.array([found.draw(rng) for _ in range(count)]))
            # Only the sites' shapes matter here, since the draws are made already.
            coef_prior, extra_prior = Prior(coef[0], coef[0]), Prior(extra[0], extra[0])
            covariate = CovariateModel(variable, tuple(terms.fixed), coef_prior, extra_prior, None)
            parameters = {covariate.coef_site: coef, covariate.extra_site: extra}
            links.append(Link(covariate, terms, parameters))
        columns = columns + predictor_columns(variable)
    return links
