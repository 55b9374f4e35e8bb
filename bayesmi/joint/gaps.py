"""Draws of the gaps given the parameters, from the program's own densities run on NumPy."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import draw_one_each
from bayesmi.data.cohort import Cohort
from bayesmi.joint.completions import Completions, all_completions, case_densities
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.data import Data, observe
from bayesmi.joint.filling import Filled, fill
from bayesmi.joint.model import Model
from bayesmi.joint.program import completion_terms
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.stacked import Stacked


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
        stacked, parameters = self._stacked, {**latents, **parameters}
        filled = fill(stacked, parameters, self._data, np)
        fills = {
            c.name: self._possible(c, filled.value_of(c.name)[gaps[c.name]])
            for c in model.continuous
        }
        if all(covariate.gaps_site in latents for covariate in model.discrete):
            levels = [latents[c.gaps_site] for c in model.discrete]
        else:
            drawn = zip(model.discrete, self._draw_discrete(filled, rng), strict=True)
            levels = [own[gaps[c.name]] for c, own in drawn]
        drawn_levels = zip(model.discrete, levels, strict=True)
        return fills | {c.name: c.variable.from_model(own) for c, own in drawn_levels}

    def _possible(self, covariate: CovariateModel, x: Floats) -> Floats:
        """Fills on their grid, and free of the rounding noise that could put one past a limit."""
        name = covariate.name
        if name in self.cohort.brackets:
            lower, upper = self.cohort.brackets[name][:, self.cohort.gaps[name]]
            x = np.clip(x, np.nextafter(lower, upper), np.nextafter(upper, lower))
        return x if covariate.support is None else covariate.support.snap(x, covariate.variable)

    def _draw_discrete(self, filled: Filled, rng: np.random.Generator) -> Floats:
        """One completion's levels for each patient, in proportion to its density."""
        completions = self._completions
        assert completions.patient is not None
        joint, ties = completion_terms(filled, completions, np).sum(axis=0), completions.ties
        if ties is not None:
            cases = draw_one_each(case_densities(joint, ties, np), ties.subject, rng)
            joint = np.where(np.isin(ties.case[ties.cell], cases), joint, -np.inf)
        chosen = draw_one_each(joint, completions.patient, rng)
        return completions.levels[:, chosen]

    @functools.cached_property
    def _stacked(self) -> Stacked:
        return Stacked.build(self.model, self.cohort)

    @functools.cached_property
    def _data(self) -> Data:
        return observe(self.model, self.cohort)

    @functools.cached_property
    def _completions(self) -> Completions:
        return all_completions(self.model, self._data)
