"""Chained equations: regress each incomplete covariate on the others and on the outcome."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import Family, Normal
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError, check_choice, check_count
from bayesmi.frequentist.borrowing import borrowed
from bayesmi.frequentist.chained import Filling, Imputed, Streams, run_chains
from bayesmi.frequentist.nnmi import draw_donors
from bayesmi.imputation.regression import RegressionFit, fit_regression, whitened
from bayesmi.likelihood.partial_likelihood import maximise
from bayesmi.likelihood.risk_sets import RiskSets, risk_sets

OUTCOMES = ("na", "na-int", "no-t", "logt", "t", "t2", "cox", "cox*", "ch1", "ch12", "ch12-int")
_OF_TIME = {"logt": np.log, "t": np.positive, "t2": np.square}

_Draw = Callable[[Variable, Floats, Floats, np.random.Generator], Floats]
"""The fills, from the predictors of those who have the variable and of those who lack it."""


class _OutcomeTerms(NamedTuple):
    """Whitened predictors that stand for the outcome: (terms, patients)."""

    main: Floats  # The event and time terms together.
    spans: Floats  # The cumulative hazards, or the time, alone.


class _Equations:
    """The predictors of each incomplete covariate, and fits to the patients who have it."""

    def __init__(self, cohort: Cohort, outcome: str, h1: bool, censoring: str) -> None:
        self.cohort, self.h1 = cohort, h1
        self.form = str(outcome).lower().replace(",", "-")
        check_choice("outcome", self.form, OUTCOMES)
        if self.form == "logt" and cohort.outcome.exit[cohort.outcome.last].min() == 0:
            raise BayesmiError("outcome='logt' is undefined at time 0. Choose another.")
        self.designs = list(cohort.imputation_designs)
        if self.form == "ch1":
            self.designs = self.designs[:1]
        events = [cohort.outcome.event == k + 1 for k in range(len(self.designs))]
        self.n_causes = len(events)
        if censoring == "model" and cohort.outcome.dropout.any():
            self.designs.append(cohort.union_design)
            events.append(cohort.outcome.dropout)
        self.hazards = [
            RiskTable.build(cohort.outcome.of_event(event), stratum=cohort.stratum(design))
            for design, event in zip(self.designs, events, strict=True)
        ]
        self.seen = {name: ~np.isnan(cohort.baseline[name]) for name in cohort.gaps}
        self._use([hazard.hazards[0] for hazard in self.hazards])
        self._last: dict[tuple[str, int], RegressionFit] = {}

    @property
    def is_chained(self) -> bool:
        """Whether anything in an equation changes as the fills do."""
        return len(self.cohort.gaps) > 1 or self.form.startswith("cox")

    def _use(self, jumps: list[Floats]) -> None:
        self._terms = {v.name: self._outcome_terms(v, jumps) for v in self.cohort.incomplete}

    def _outcome_terms(self, variable: Variable, jumps: list[Floats]) -> _OutcomeTerms:
        cohort, events, spans = self.cohort, [], []
        for design, hazard, jump in zip(self.designs, self.hazards, jumps, strict=True):
            pairs = zip(design.columns, design.bases, strict=True)
            bases = {b: None for column, b in pairs if b and variable.name in column.variables}
            has_event, time = hazard.event > 0, hazard.times
            at_events = [basis(cohort.outcome.exit[has_event]) for basis in bases]
            terms = np.zeros((len(has_event), 1 + sum(x.shape[1] for x in at_events)))
            terms[has_event] = np.column_stack([np.ones(has_event.sum()), *at_events])
            events.append(cohort.outcome.totals(terms.T))
            weights: list[Floats] = [np.ones(len(time))]
            if self.h1:
                weights.append(time)
            weights += [basis(time) for basis in bases if basis.form == "step"]
            spans.append(cohort.outcome.totals(hazard.accrued(jump * np.column_stack(weights).T)))
        if self.form in _OF_TIME:
            spans = [_OF_TIME[self.form](cohort.outcome.exit[cohort.outcome.last])]
        main = [] if self.form == "no-t" else events[: self.n_causes] + spans
        if cohort.groups is not None and main:
            # In a matched cohort, the outcomes of the rest of a set show its frailty.
            index = cohort.groups.index[cohort.outcome.first]
            for event, span in zip(events, spans, strict=False):
                seen, expected = (
                    np.bincount(index, x)[index] - x for x in (event[0], np.atleast_2d(span)[0])
                )
                frailty = (1 + seen) / (1 + expected)
                main = [
                    *main,
                    np.vstack([seen, expected, frailty * span, event[0] * np.log(frailty)]),
                ]
        n = cohort.n_patients
        return _OutcomeTerms(whitened(main, n), whitened(spans, n))

    @functools.cached_property
    def _risks(self) -> list[RiskSets]:
        pairs = zip(self.designs, self.hazards, strict=True)
        return [risk_sets(self.cohort, design, hazard.event > 0) for design, hazard in pairs]

    def _breslow(self, risk: RiskSets, values: Values) -> Floats:
        matrix = risk.design.matrix(values)
        found = maximise(risk, matrix - matrix.mean(axis=0), "breslow", precision=1e-6)
        return found.likelihood.hazard

    def predictors(self, state: Filling, variable: Variable) -> tuple[Floats, Floats]:
        """For the patients who have the variable, and for those who lack it."""
        others, terms = state.predictors(variable), self._terms[variable.name]
        blocks, covariates = [others, terms.main], state.terms(variable)
        names = covariates + ["Surv()"] * len(terms.main)
        if self.form.endswith("-int"):
            for j, span in enumerate(terms.spans):
                blocks.append(others[1:] * span)
                names += [f"{name}:Surv()[{j}]" for name in covariates[1:]]
        x, seen = np.vstack(blocks), self.seen[variable.name]
        have = x.compress(seen, axis=1)
        return have, borrowed(have, x.compress(~seen, axis=1), names)

    def fit(
        self, variable: Variable, part: int, family: Family, x: Floats, y: Floats
    ) -> RegressionFit:
        last = self._last.get((variable.name, part))
        if last is None or self.is_chained:
            last = fit_regression(family, x, y, last.mode if last else None)
            self._last[variable.name, part] = last
        return last

    def run(self, streams: Streams, iterations: int, draw: _Draw) -> Imputed:
        check_count("iterations", iterations)

        def cycle(state: Filling, iteration: int) -> None:
            # COX renews the baseline hazards from a Cox fit in every cycle, and COX* in two.
            if self.form == "cox" or (self.form == "cox*" and iteration < 2):
                values = self.cohort.completed(state.fills)
                self._use([self._breslow(risk, values) for risk in self._risks])
            for variable in self.cohort.incomplete:
                state.set(variable, draw(variable, *self.predictors(state, variable), state.rng))

        return run_chains(self.cohort, streams, iterations if self.is_chained else 1, cycle)

    def observed(self, variable: Variable) -> Floats:
        return self.cohort.baseline[variable.name][self.seen[variable.name]]


def fcs(
    cohort: Cohort,
    streams: Streams,
    *,
    outcome: str = "na",
    h1: bool = False,
    censoring: str = "independent",
    iterations: int = 10,
) -> Imputed:
    """Draw each regression's parameters from their posterior, then the gaps from the regression."""
    equations = _Equations(cohort, outcome, h1, censoring)
    observed = {v.name: v.to_model(equations.observed(v)) for v in cohort.incomplete}

    def draw(variable: Variable, have: Floats, lack: Floats, rng: np.random.Generator) -> Floats:
        found = equations.fit(variable, 0, variable.family, have, observed[variable.name])
        coef, extra = found.split(found.draw(rng))
        return variable.from_model(variable.family.draw(coef @ lack, extra, rng))

    return equations.run(streams, iterations, draw)


def pmm(
    cohort: Cohort,
    streams: Streams,
    *,
    donors: int = 5,
    outcome: str = "na",
    h1: bool = False,
    censoring: str = "independent",
    iterations: int = 10,
) -> Imputed:
    """Match a gap's mean under drawn parameters to the observed values' fitted means.

    A nominal covariate is matched on the linear predictions of all its dummies.
    """
    check_count("donors", donors)
    equations = _Equations(cohort, outcome, h1, censoring)

    def draw(variable: Variable, have: Floats, lack: Floats, rng: np.random.Generator) -> Floats:
        seen = equations.observed(variable)
        nominal = variable.family.width > 1
        responses = variable.predictors(seen) if nominal else [variable.to_model(seen)]
        fits = [equations.fit(variable, j, Normal(), have, y) for j, y in enumerate(responses)]
        fitted = np.vstack([found.coefficients(found.mode) for found in fits]) @ have
        drawn = np.vstack([found.coefficients(found.draw(rng)) for found in fits]) @ lack
        return seen[draw_donors(fitted, drawn, donors, rng)]

    return equations.run(streams, iterations, draw)
