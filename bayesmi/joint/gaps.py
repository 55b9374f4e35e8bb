"""Draws of the gaps given the parameters, from the program's own densities run on NumPy."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import draw_one_each
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import score
from bayesmi.joint.completions import Completions, all_completions, case_densities
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.data import Data, observe
from bayesmi.joint.model import Model
from bayesmi.joint.program import completion_terms, continuous_values
from bayesmi.joint.site_priors import Parameters


@dataclass(frozen=True, eq=False)
class Gaps:
    """``latents`` map a continuous covariate's site to u, and a discrete one's to its scores."""

    model: Model
    cohort: Cohort

    def draw(
        self, parameters: Parameters, latents: Mapping[str, Floats], rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Every gap's value. Discrete gaps that are not in ``latents`` are drawn exactly."""
        model, gaps = self.model, self.cohort.gaps
        values = continuous_values(model, {**latents, **parameters}, self._data, np)
        fills = {c.name: self._possible(c, values[c.name][gaps[c.name]]) for c in model.continuous}
        if all(covariate.gaps_site in latents for covariate in model.discrete):
            scores = {c.name: latents[c.gaps_site] for c in model.discrete}
        else:
            drawn = self._draw_discrete(parameters, values, rng)
            scores = {name: x[gaps[name]] for name, x in drawn.items()}
        return fills | {c.name: c.variable.from_model(scores[c.name]) for c in model.discrete}

    def _possible(self, covariate: CovariateModel, x: Floats) -> Floats:
        """Fills on their grid, and free of the rounding noise that could put one past a limit."""
        name = covariate.name
        if name in self.cohort.brackets:
            lower, upper = self.cohort.brackets[name][:, self.cohort.gaps[name]]
            x = np.clip(x, np.nextafter(lower, upper), np.nextafter(upper, lower))
        return x if covariate.support is None else covariate.support.snap(x, covariate.variable)

    def _draw_discrete(
        self, parameters: Parameters, values: Values, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """One completion for each patient, in proportion to its density."""
        model, data, completions = self.model, self._data, self._completions
        assert completions.patient is not None
        terms = completion_terms(model, model.discrete, parameters, data, values, completions, np)
        joint, ties = sum(terms.values(), np.zeros(len(completions.patient))), completions.ties
        if ties is not None:
            cases = draw_one_each(case_densities(joint, ties, np), ties.subject, rng)
            joint = np.where(np.isin(ties.case[ties.cell], cases), joint, -np.inf)
        chosen = draw_one_each(joint, completions.patient, rng)
        return {c.name: completions.levels[score(c.name)][chosen] for c in model.discrete}

    @functools.cached_property
    def _data(self) -> Data:
        return observe(self.model, self.cohort)

    @functools.cached_property
    def _completions(self) -> Completions:
        return all_completions(self.model, self._data)
