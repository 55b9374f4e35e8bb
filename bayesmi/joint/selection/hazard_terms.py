"""Forward selection of the terms that each hazard adds to its formula, and of their priors.

Each incomplete covariate is examined in the patients who have it, by a penalised Cox fit. With the
efficient score U and information I of a candidate there, its prior N(0, V) has the evidence

    2 log(Bayes factor) = U′ (I + V⁻¹)⁻¹ U − log |1 + I V|

V is the candidate's shape and size with the most evidence, as in empirical Bayes.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.hazards.proportional import Addition
from bayesmi.joint.model import Model
from bayesmi.joint.priors import Priors, coefficient_prior
from bayesmi.joint.selection.hazard_candidates import Candidate, Candidates
from bayesmi.joint.selection.weighted_sample import WeightedSample, WeightedSamples
from bayesmi.joint.stakes import LEAST_HAZARD_SHIFT, least_misfit, share_missing
from bayesmi.likelihood.partial_likelihood import PartialLikelihood
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.machine import serial_blas

# The evidence that a lone candidate needs. One of k of its kind needs 2 log k more.
LEAST_EVIDENCE = 2.0
# Censoring seldom says much about a gap, so its terms need more.
CENSORING_EVIDENCE = 6.0
LEAST_MISSING = 0.01
# Censoring gets no terms in complete covariates if the incomplete ones move its log hazard by an SD
# of less than this.
LEAST_SPREAD = 0.1
# The prior SDs that a term may have, in log hazard ratios.
SIZES = np.geomspace(0.02, 2, 15)
# The prior is this much wider than the best fitting, since whatever is shrunk away stays as bias.
WIDENING = 1.5
MOST_TERMS = 6
LEAST_EVENTS = 30
MOST_STEPS = 20


class _Offer(NamedTuple):
    candidate: Candidate
    needed: float  # evidence


class _Verdict(NamedTuple):
    """The most evidence that any of a candidate's priors has, and a root of that covariance."""

    evidence: float
    root: Floats
    size: float


class _Chosen(NamedTuple):
    term: AddedTerm
    design: Design
    root: Floats
    size: float = 0.0


@serial_blas()
def choose_additions(model: Model, cohort: Cohort) -> dict[str, list[Addition]]:
    """By the name of the hazard."""
    samples = WeightedSamples(cohort)
    sample_of = functools.cache(samples.of)
    found = {}
    for hazard in model.hazards:
        k, events = hazard.number - 1, hazard.timing.events(cohort)
        design = cohort.imputation_designs[k] if hazard.number else cohort.union_design
        cause = cohort.outcome.causes[k] if hazard.number else None
        candidates = Candidates(cohort, cause, design, cohort.outcome.exit[events], hazard.baseline)
        prior = coefficient_prior(cohort, design, candidates.event_times, Priors())
        formula = _Chosen(AddedTerm(cause, ()), design, prior.mix * prior.sd / prior.scale[:, None])

        chosen: list[_Chosen] = []
        examined: list[str] = []
        last = None
        for name in cohort.gaps:
            if share_missing(cohort, [name]) < LEAST_MISSING:
                continue
            sample = sample_of(name)
            if events[sample.rows].sum() < LEAST_EVENTS:
                continue
            offers = _offers(candidates, name, examined)
            risk = sample.risk_sets(design, events, cohort.stratum(hazard))
            last = _extend(_Fit(cohort, sample, risk, (formula, *chosen)), offers)
            last = _with_curve_under_products(last, candidates, name)
            chosen = list(last.parts[1:])
            examined.append(name)
        if last is not None and cause is None and _says_nothing_of_gaps(last):
            last = None
        found[hazard.name] = [] if last is None else last.additions()
    return found


def _says_nothing_of_gaps(fit: "_Fit") -> bool:
    """Whether a hazard hardly depends on the gaps, so that its form cannot change their fills."""
    gaps = set(fit.cohort.gaps)
    if any(gaps.intersection(part.term.variables) for part in fit.parts):
        return False
    return fit.spread_in(gaps) < LEAST_SPREAD


def _offers(candidates: Candidates, name: str, examined: Sequence[str]) -> list[_Offer]:
    """The candidates to examine among the patients who have one covariate.

    The first such sample also serves for the complete covariates' own curves and changes over time.
    Left out, those would pass for terms in whatever they are related to.
    """
    cohort = candidates.cohort
    others = [other for other in sorted(cohort.variables) if other not in (name, *examined)]
    kinds = [
        (candidates.curve(name), 1),
        (candidates.over_time(name), 2),
        (candidates.products(name, others), len(cohort.variables)),
    ]
    if not examined:
        used = {own for column in candidates.design.columns for own in column.variables}
        complete = sorted(used - set(cohort.gaps))
        curves = [
            c for v in complete if not cohort.variables[v].levels for c in candidates.curve(v)
        ]
        kinds.append((curves, 10 * len(complete)))
        kinds.append(([c for v in complete for c in candidates.over_time(v)], 100 * len(complete)))
    offers, least = [], CENSORING_EVIDENCE if candidates.cause is None else LEAST_EVIDENCE
    for own, count in kinds:
        for candidate in own:
            to_matter = least_misfit(cohort, candidate.term.variables, LEAST_HAZARD_SHIFT)
            offers.append(_Offer(candidate, max(least + 2 * np.log(count), to_matter)))
    return offers


def _extend(fit: "_Fit", offers: list[_Offer]) -> "_Fit":
    """A covariate gets its best term, even if those before it have used up the room."""
    most_parts = 1 + max(MOST_TERMS, len(fit.parts))
    while offers and len(fit.parts) < most_parts:
        verdicts = [fit.judge(offer.candidate) for offer in offers]
        surplus = [own.evidence - offer.needed for own, offer in zip(verdicts, offers, strict=True)]
        best = int(np.argmax(surplus))
        if not surplus[best] > 0:
            break
        fit = fit.with_term(offers.pop(best).candidate, verdicts[best].root)
    return fit


def _with_curve_under_products(fit: "_Fit", candidates: Candidates, name: str) -> "_Fit":
    """Without it, the formula's straight line would have to hold into the tail of every group."""
    own = [part for part in fit.parts if part.term.variables[:1] == (name,)]
    sizes = [part.size for part in own if len(part.term.variables) == 2]
    has_curve = any(part.term == AddedTerm(candidates.cause, (name,)) for part in own)
    if sizes and not has_curve:
        for curve in candidates.under_product(name, max(sizes)):
            fit = fit.with_term(curve, fit.judge(curve).root)
    return fit


@dataclass(frozen=True, eq=False)
class _Fit:
    """A weighted Cox fit of the formula and then the chosen terms, each with θ ~ N(0, I)."""

    cohort: Cohort
    sample: WeightedSample
    risk: RiskSets
    parts: tuple[_Chosen, ...]

    def judge(self, candidate: Candidate) -> _Verdict:
        at = self._at_mode
        design = _joined([at.risk.design, candidate.design])
        matrix = np.hstack([at.matrix, self._matrix(candidate.design)])
        coef = np.pad(at.coef, (0, len(candidate.design.names)))
        wider = PartialLikelihood(self.risk.with_design(design), matrix, coef, "efron")
        return self._best_prior(candidate, wider)

    def with_term(self, candidate: Candidate, root: Floats) -> "_Fit":
        """One step from 0 overstates a large effect, so the prior is chosen again at its mode."""
        term, design = candidate.term, candidate.design
        trial = replace(self, parts=(*self.parts, _Chosen(term, design, root)))
        _, root, size = self._best_prior(candidate, trial._at_mode)
        return replace(self, parts=(*self.parts, _Chosen(term, design, WIDENING * root, size)))

    def _best_prior(self, candidate: Candidate, wider: PartialLikelihood) -> _Verdict:
        """``wider`` has this fit's coefficients, and then the candidate's."""
        n_old = len(self._root)
        score, information = (x / self._design_effect for x in wider.score_and_information)
        cross = information[n_old:, :n_old] @ self._root
        precision = self._precision(information[:n_old, :n_old])
        efficient = information[n_old:, n_old:] - cross @ np.linalg.solve(precision, cross.T)
        score_at_zero = score[n_old:] + efficient @ wider.coef[n_old:]

        verdicts, sizes = [], SIZES[np.searchsorted(SIZES, candidate.least_size) :]
        for shape in candidate.shapes:
            values, vectors = np.linalg.eigh(shape.T @ efficient @ shape)
            squares = (score_at_zero @ shape @ vectors) ** 2
            gains = np.outer(sizes**2, np.maximum(values, 0))
            evidence = np.sum(np.outer(sizes**2, squares) / (1 + gains) - np.log1p(gains), axis=1)
            size = float(sizes[evidence.argmax()])
            verdicts.append(_Verdict(float(evidence.max()), size * shape, size))
        return max(verdicts, key=lambda verdict: verdict.evidence)

    def spread_in(self, names: set[str]) -> float:
        """The SD of the part of the log hazard that these variables give, at time 0."""
        at = self._at_mode
        design = at.risk.design
        own = [bool(names & column.variables) for column in design.columns]
        return float(np.std(at.matrix @ (own * at.coef[design.function_of == 0])))

    def additions(self) -> list[Addition]:
        """The chosen terms, each with its regression on the formula's columns."""
        (formula, *chosen), n = self.parts, len(self.parts[0].root)
        information = self._root.T @ self._at_mode.score_and_information.information @ self._root
        precision = information[:n, :n] + np.eye(n)
        explained = formula.root @ np.linalg.solve(precision, information[:n, n:])
        ends = np.cumsum([own.root.shape[1] for own in chosen])[:-1].astype(int)
        by_term = np.split(explained, ends, axis=1)
        return [
            Addition(own.term, own.design, own.root, by_term[i]) for i, own in enumerate(chosen)
        ]

    @functools.cached_property
    def _root(self) -> Floats:
        return linalg.block_diag(*(part.root for part in self.parts))

    def _precision(self, information: Floats) -> Floats:
        return self._root.T @ information @ self._root + np.eye(self._root.shape[1])

    def _matrix(self, design: Design) -> Floats:
        matrix = design.matrix(self.sample.values)
        return matrix - matrix.mean(axis=0)

    @functools.cached_property
    def _at_mode(self) -> PartialLikelihood:
        """Newton's method, with step halving. The prior keeps the mode finite."""
        design, root = _joined([part.design for part in self.parts]), self._root
        risk, matrix = self.risk.with_design(design), self._matrix(design)

        def posterior(theta: Floats) -> tuple[float, PartialLikelihood]:
            with np.errstate(all="ignore"):
                at = PartialLikelihood(risk, matrix, root @ theta, "efron")
            if not at.log_likelihood <= at.ceiling:
                return -np.inf, at
            return at.log_likelihood - float(theta @ theta) / 2, at

        theta = np.zeros(root.shape[1])
        height, at = posterior(theta)
        for _ in range(MOST_STEPS):
            score, information = at.score_and_information
            slope = score @ root - theta
            step = np.linalg.solve(self._precision(information), slope)
            if slope @ step < 1e-3:
                break
            for halving in range(20):
                higher, there = posterior(theta + step / 2**halving)
                if higher > height:
                    theta, height, at = theta + step / 2**halving, higher, there
                    break
        return at

    @functools.cached_property
    def _design_effect(self) -> float:
        """By how much the weights inflate a score's variance, from the martingale residuals."""
        at, weights = self._at_mode, self._at_mode.risk.weight
        assert weights is not None
        residuals = -at.expected(np.ones((len(at.risk.events), 1)))[:, 0] / weights
        residuals[at.risk.events] += 1
        return float(np.average(weights, weights=weights * residuals**2 + 1e-12))


def _joined(designs: Sequence[Design]) -> Design:
    return Design(
        columns=tuple(column for design in designs for column in design.columns),
        bases=tuple(basis for design in designs for basis in design.bases),
        strata=designs[0].strata,
        knots={name: own for design in designs for name, own in design.knots.items()},
    )
