"""The model and the draws in a fit of format version 1.

``theta`` has every parameter in one vector: each hazard's standardised coefficients, each covariate
model's coefficients and extras, then each hazard's log rates. ``meaning`` has the prior means and
SDs of those, then each hazard's centres, scales, mixing matrix, cuts, rate numbers and functions of
time, then each covariate's centre, scale and number of predictors. Neither says where a piece ends,
so the rules that set their sizes are frozen here.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import complete_columns, predictor_columns
from bayesmi.files.saved_format import Archive
from bayesmi.formula.model_matrix import Column, Design
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.hazards.baseline import Baseline
from bayesmi.joint.hazards.building import assemble_hazards
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.interface import SavedFit
from bayesmi.joint.mcmc.running import Draws, Settings
from bayesmi.joint.model import Model, Options
from bayesmi.joint.priors import CoefficientPrior, Priors
from bayesmi.joint.site_priors import Prior
from bayesmi.joint.specifying import Specified
from bayesmi.joint.terms import Terms
from bayesmi.saved import version1
from bayesmi.saved.consistency import require

_STATS = {
    "acceptance_rate": float,
    "diverging": bool,
    "n_steps": int,
    "step_size": float,
    "lp": float,
    "energy": float,
}


class _Tape:
    """Reads the last axis of an array from its start, piece by piece."""

    def __init__(self, array: Floats) -> None:
        self.rest = array

    def read(self, *shape: int) -> Floats:
        piece, self.rest = np.split(self.rest, [math.prod(shape)], axis=-1)
        return piece.reshape(*piece.shape[:-1], *shape)


class _SavedHazard(NamedTuple):
    centre: Floats
    coefficients: CoefficientPrior
    edges: Floats
    rate_numbers: Ints  # from 0 in each hazard
    functions: Floats


def saved_fit(archive: Archive) -> SavedFit:
    cohort, given = version1.cohort(archive), archive.header["options"]
    priors = Priors(**given["priors"])
    options = Options(given["censoring"], given["intervals"], priors, given["delta"])
    meaning, theta = archive.arrays["meaning"], archive.arrays["theta"]
    model, coefficients = _model(cohort, options, meaning, theta.shape[-1])
    draws = _draws(model, cohort, _parameters(model, coefficients, theta), archive)
    settings = dict(archive.header["settings"])
    discrete, specified = settings.pop("discrete"), Specified(cohort, options, model)
    return SavedFit(specified, discrete, Settings(**settings), draws)


def _model(
    cohort: Cohort, options: Options, meaning: Floats, size: int
) -> tuple[Model, list[CoefficientPrior]]:
    tape = _Tape(meaning)
    mean, sd = _Tape(tape.read(size)), _Tape(tape.read(size))
    designs = dict(enumerate(cohort.imputation_designs, 1))
    if options.censoring == "model" and cohort.gaps and cohort.outcome.dropout.sum() >= 10:
        designs[0] = cohort.union_design
    saved = {k: _hazard(cohort, design, tape, mean, sd) for k, design in designs.items()}
    predictors, covariates = _covariates(cohort, options, tape, mean, sd)

    centres: dict[Column, float] = {}
    for k, design in designs.items():
        centres |= dict(zip(design.columns, saved[k].centre, strict=True))
    union = cohort.union_design
    terms = Terms.build({c: centres[c] for c in union.columns}, union.knots, cohort.incomplete)

    def hazards(numbers: list[int]) -> Hazards:
        baselines, n_rates = [], 0
        for own in (saved[k] for k in numbers):
            index = np.where(own.rate_numbers < 0, -1, own.rate_numbers + n_rates)
            baselines.append(Baseline(own.edges, index, own.functions))
            n_rates += own.rate_numbers.max() + 1
        coefficients = [saved[k].coefficients for k in numbers]
        rate_prior = Prior(mean.read(n_rates), sd.read(n_rates))
        chosen = {k: designs[k] for k in numbers}
        return assemble_hazards(chosen, terms, baselines, coefficients, rate_prior, grouped=False)

    causes = hazards([k for k in designs if k > 0])
    censoring = hazards([0]) if 0 in designs else None
    require(tape.rest.size == 0 and mean.rest.size == 0)
    model = Model(terms, predictors, covariates, causes, censoring, options.intervals)
    return model, [saved[k].coefficients for k in designs if k > 0]


def _hazard(cohort: Cohort, design: Design, tape: _Tape, mean: _Tape, sd: _Tape) -> _SavedHazard:
    n_columns, size = len(design.columns), len(design.names)
    centre, scale, mix = tape.read(n_columns), tape.read(n_columns), tape.read(size, size)
    for x, saved, unit in zip(design.matrix(cohort.values).T, centre, scale, strict=True):
        seen = x[~np.isnan(x)]
        if len(seen) and np.ptp(seen) > 0:
            require(abs(seen.mean() - saved) < 1e-5 * (unit + abs(saved)))
    coefficients = CoefficientPrior(mix, scale[design.column_of], mean.read(size), sd.read(size))

    # The cuts run from 0 to the last time.
    n_cells = int(np.argmax(np.isclose(tape.rest, cohort.outcome.exit.max(), 1e-12, 0)))
    edges = tape.read(n_cells + 1)
    index = tape.read(cohort.stratum(design).max() + 1, n_cells).astype(int)
    functions = tape.read(n_cells, design.function_of.max() + 1)
    return _SavedHazard(centre, coefficients, edges, index, functions)


def _covariates(
    cohort: Cohort, options: Options, tape: _Tape, mean: _Tape, sd: _Tape
) -> tuple[Terms, tuple[CovariateModel, ...]]:
    def order(variable: Variable) -> tuple[bool, int, str]:
        return bool(variable.levels), np.isnan(cohort.values[variable.name]).sum(), variable.name

    variables = sorted((cohort.variables[name] for name in cohort.gaps), key=order)
    columns = complete_columns(cohort) if variables else []
    for variable in variables[:-1]:
        columns += predictor_columns(variable)
    terms, covariates = Terms.build(dict.fromkeys(columns, 0.0), {}, cohort.incomplete), []
    for variable in variables:
        family, (centre, scale, count) = variable.family, tape.read(3)
        require(np.allclose([centre, scale], [variable.centre, variable.scale]))
        shape = family.width, int(count)
        covariate = CovariateModel(
            variable,
            predictors=tuple(terms.columns.index(column) for column in columns[: int(count)]),
            coef_prior=Prior(mean.read(*shape), sd.read(*shape)),
            extra_prior=Prior(mean.read(family.n_extra), sd.read(family.n_extra)),
            delta=options.delta.get(variable.name, 0.0) / variable.scale,
        )
        covariates.append(covariate)
    return terms, tuple(covariates)


def split_theta(model: Model, theta: Floats) -> dict[str, Floats]:
    """The one vector, by site."""
    sites = [part.beta_site for part in model.outcomes]
    sites += [site for covariate in model.covariates for site in covariate.priors]
    sites += [part.rate_site for part in model.outcomes]
    tape = _Tape(theta)
    return {site: tape.read(*model.priors[site].mean.shape) for site in sites}


def _parameters(model: Model, priors: list[CoefficientPrior], theta: Floats) -> dict[str, Floats]:
    parameters, tape = model.site_values(split_theta(model, theta)), _Tape(theta)
    # Rank-based diagnostics notice the last bit, so these are computed as they were then.
    for k, (hazard, prior) in enumerate(zip(model.causes.hazards, priors, strict=True)):
        beta = tape.read(len(hazard.terms)) @ prior.mix.T / prior.scale
        parameters["beta"][:, :, k, list(hazard.terms)] = beta
    return parameters


def _draws(model: Model, cohort: Cohort, parameters: dict[str, Floats], archive: Archive) -> Draws:
    arrays = archive.arrays
    stats: dict[str, Floats] = {
        name: arrays["stats"][..., j].astype(kind) for j, (name, kind) in enumerate(_STATS.items())
    }
    tape = _Tape(arrays["latent"])
    latents = {c.gaps_site: tape.read(len(cohort.gaps[c.name])) for c in model.continuous}
    if arrays["discrete"].size:
        tape = _Tape(arrays["discrete"])
        families = {
            c.name: (c.variable.family.name, len(c.variable.levels)) for c in model.discrete
        }
        for covariate in sorted(model.discrete, key=lambda c: families[c.name]):
            latents[covariate.gaps_site] = tape.read(len(cohort.gaps[covariate.name]))
    return Draws(parameters, stats, arrays["kept"].astype(int), latents)
