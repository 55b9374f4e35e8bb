"""The joint model as users specify it, and its fit."""

import functools
import html
import math
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools
from bayesmi.data.covariate import Covariate
from bayesmi.data.notes import notes_on
from bayesmi.design.recast import Recast
from bayesmi.errors import (
    ConvergenceWarning,
    ImputationWarning,
    ModelWarning,
    check_choice,
    check_count,
    warn,
)
from bayesmi.files.writing import PathLike
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import Imputations, count_imputations, read_seed
from bayesmi.imputation.spec import SAMPLER_OPTIONS, ImputationSpec, read_spec
from bayesmi.joint.completions import cheaper_method
from bayesmi.joint.description import describe, discrete_line
from bayesmi.joint.mcmc.running import Draws, Settings
from bayesmi.joint.model import Options
from bayesmi.joint.numpyro_model import numpyro_model
from bayesmi.joint.posterior.covariate_checks import complaints
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.results import Findings, PosteriorResults, findings_of
from bayesmi.joint.priors import Priors
from bayesmi.joint.problem import draw_posterior
from bayesmi.joint.pytrees import PYTREES
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.specifying import Specified, specify
from bayesmi.machine import serial_blas
from bayesmi.prognosis.building import MOST_DATA_SETS, build_calculator
from bayesmi.prognosis.risk_model import RiskModel
from bayesmi.progress import announced


@dataclass(frozen=True, eq=False)
class SavedFit:
    """All that a ``JointFit`` holds, and so what its file does."""

    specified: Specified
    discrete: str
    settings: Settings
    draws: Draws
    refit: Parameters = field(default_factory=dict)  # of the formula, if terms were added to it


# Every class that a saved fit may hold, besides those of its cohort. Files have their names.
SAVED_CLASSES = (
    SavedFit,
    Specified,
    Recast,
    Options,
    Priors,
    Settings,
    Draws,
    *PYTREES,
)


class JointModel:
    """One Bayesian model for the outcome and the incomplete covariates.

    It is p(outcome, censoring | x, z) · p(x1 | z) · p(x2 | x1, z) · …, where z is complete and each
    cause has a piecewise-constant baseline hazard. The constructor checks the data; :meth:`fit`
    samples.

    Parameters
    ----------
    formula
        Such as ``"Surv(time, status) ~ age + log(bili)"``, or a list with one per cause.
    data
        A pandas or Polars data frame. It is copied and never changed.
    families
        ``{column: family}``, to override the choice from the dtype: ``"normal"``,
        ``"lognormal"``, ``"flexible"``, ``"binary"``, ``"ordinal"`` or ``"nominal"``.
    auxiliary
        Columns that help to impute but stay out of the Cox analysis. They enter the joint model's
        hazards, so its own coefficients are adjusted for them.
    censoring
        ``"model"`` treats censoring as one more cause, so that it may depend on incomplete
        covariates. ``"independent"`` assumes that it does not.
    intervals
        The most pieces in a baseline hazard, besides those that the steps of a ``tve()`` add, and
        up to 12 that a flexible model adds where a few patients carry much of the risk.
    priors
        A :class:`Priors`, or a dict of its arguments.
    delta
        ``{column: shift}``, for gaps that are not missing at random. The shift is added to the
        linear predictor of that covariate's model in the patients who lack it: in its own units
        if it is normal, on the log scale if log-normal, and in log odds if discrete.
    grouped_times
        Whether a recorded time stands for an interval, as in whole years. ``"auto"`` says so when
        ties are heavy enough to matter, or an event is at time 0.
    flexible
        Let each covariate's model learn its shape, terms and spread from the data, and fill in
        only possible values. ``False`` keeps them linear, and normal or log-normal, and
        adds no terms to the hazards.
    added_terms
        Let each hazard add the curves, products and changes over time that the data call for, so
        that the imputations hold where the formula is only an approximation. The fit's summary and
        predictions are still those of the formula. ``False`` imputes under the formula exactly.
    covariates
        ``{column: Covariate(...)}``, to set a covariate's family, predictors, bounds, detection
        limits, readings or delta. ``families`` and ``delta`` are its short forms.
    subdistribution
        A cause, to impute for its Fine–Gray model. Censoring may then depend on complete covariates
        only: ``censoring="model"`` takes those of the formula, and a right side such as
        ``"strata(centre)"`` names them.
    weights, subcohort, cohort_size
        How a sample was drawn, if by outcome, as in :func:`bayesmi.cox`. Matched sets need only
        their ``strata()``. For a sample, report the pooled analysis and not the posterior.

    Examples
    --------
    >>> from bayesmi.simulate import scenario
    >>> data = scenario("demo").generate(seed=1).data
    >>> model = JointModel("Surv(time, status) ~ age + log(marker) + stage + treated", data)
    >>> model.families
    {'marker': 'lognormal', 'stage': 'ordinal'}
    """

    _left_out: Bools | None = None  # the working patients whom a fit ignores

    def __init__(
        self,
        formula: Formulas,
        data: object,
        *,
        families: Mapping[str, str] | None = None,
        auxiliary: Sequence[str] = (),
        censoring: str = "model",
        intervals: int = 20,
        priors: Priors | Mapping[str, object] | None = None,
        delta: Mapping[str, float] | None = None,
        grouped_times: bool | str = "auto",
        flexible: bool = True,
        added_terms: bool = True,
        covariates: Mapping[str, Covariate] | None = None,
        subdistribution: Hashable | None = None,
        weights: str | None = None,
        subcohort: str | None = None,
        cohort_size: int | None = None,
    ) -> None:
        arguments = {
            "families": families,
            "auxiliary": auxiliary,
            "censoring": censoring,
            "intervals": intervals,
            "priors": priors,
            "delta": delta,
            "grouped_times": grouped_times,
            "flexible": flexible,
            "added_terms": added_terms,
            "covariates": covariates,
            "subdistribution": subdistribution,
            "weights": weights,
            "subcohort": subcohort,
            "cohort_size": cohort_size,
        }
        self._specified, self._least_kept = specify(formula, data, read_spec("bayes", arguments)), 0

    @property
    def formula(self) -> Formulas:
        return self._specified.given.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the input."""
        return self._specified.given.frame.copy()

    @property
    def families(self) -> dict[str, str]:
        """The family of each incomplete covariate, in the order in which they are modelled."""
        return {c.name: c.family for c in self._specified.model.covariates}

    @property
    def notes(self) -> list[str]:
        """Readings of the data that you should confirm."""
        return notes_on(self._specified.given)

    @functools.cached_property
    def numpyro_model(self) -> Callable[[], None]:
        """A function of no arguments for ``numpyro.infer.MCMC``, with discrete gaps summed out.

        It is the program that :meth:`fit` samples. Its site ``beta`` is (cause, term), in the
        data's own units, and docs/model.md lists the others. Each site of the likelihood has an
        entry for each patient. It warns unless JAX is in double precision.
        """
        return numpyro_model(self._specified.model, self._specified.cohort)

    def fit(
        self,
        *,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        seed: int | None = None,
        discrete: str = "auto",
        progress: bool = True,
        sampler: str = "hmc",
    ) -> "JointFit":
        """Sample the posterior. Gives a ``ConvergenceWarning`` if the draws cannot be trusted.

        A ``ModelWarning`` says if the formula fits clearly worse than the hazard with added terms.

        Parameters
        ----------
        chains
            They run on as many cores as there are. The result does not depend on that number.
        draws
            Per chain. By default it samples until every coefficient has R-hat ≤ 1.01 and bulk
            ESS ≥ 400, up to 5,000 per chain. It stops early if that is plainly out of reach.
        warmup
            Per chain, after the sampler's own tuning; 40 by default.
        seed
            By default a new one, kept as ``fit.seed``.
        discrete
            ``"marginalise"`` sums discrete gaps out and ``"gibbs"`` samples them. The posterior
            is the same; ``"auto"`` takes the cheaper.
        progress
            Show progress on standard error: a bar in a terminal, and a few lines in a log.
        sampler
            ``"hmc"``, or NumPyro's ``"nuts"``, which is slower but adapts to awkward posteriors.
        """
        check_count("chains", chains)
        check_count("draws", 8 if draws is None else draws, 8)
        check_count("warmup", warmup or 0, 0)
        check_choice("value of discrete", discrete, ["auto", "marginalise", "gibbs"])
        check_choice("sampler", sampler, ["hmc", "nuts"])
        model, cohort = self._specified.model, self._specified.cohort
        if discrete == "auto":
            discrete = cheaper_method(model, cohort)
            if discrete == "gibbs":
                print(discrete_line(model, cohort), file=sys.stderr)
        many_gaps = sum(len(gaps) for gaps in cohort.gaps.values()) > 100_000
        # With added terms the summary is made from the completed data, so more are kept.
        usual = 100 if many_gaps else 200 if model.causes.added is None else 400
        keep = max(self._least_kept, usual)
        settings = Settings(chains, draws, warmup, read_seed(seed), sampler, keep)
        fit = _run(self, discrete, settings, progress)
        if misfit := findings_of(fit).misfit:
            warn(misfit, ModelWarning)
        return fit

    def __repr__(self) -> str:
        own = self._specified
        return describe(own.model, own.cohort, own.options, own.recast)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class _SpecifiedModel(JointModel):
    """One that is specified already. Its fits keep the gaps of ``least_kept`` draws or more."""

    def __init__(
        self, specified: Specified, least_kept: int = 0, left_out: Bools | None = None
    ) -> None:
        self._specified, self._least_kept, self._left_out = specified, least_kept, left_out


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(PosteriorResults):
    """The posterior of a :class:`JointModel`.

    Its predictions are posterior means with equal-tailed intervals. New rows may have gaps, which
    are integrated over given the row's other covariates.
    """

    model: JointModel
    _discrete: str
    _settings: Settings
    _findings: Findings

    @property
    def discrete(self) -> str:
        """How discrete gaps were handled: ``"marginalise"`` or ``"gibbs"``."""
        return self._discrete

    def impute(self, m: int | None = None) -> Imputations:
        """m completed data sets, from draws spread evenly over the chains.

        By default m is the percentage of incomplete rows, at least 20. Gaps are kept for a few
        hundred draws; a larger m runs the chains again. It gives an ``ImputationWarning`` for a
        covariate that is given impossible values, or that :meth:`check_covariates` flags and that
        has enough gaps for it to matter.
        """
        cohort, fit = self.model._specified.given, self
        m = count_imputations(cohort, m)
        if cohort.gaps and m > self._findings.sampled.n_kept:
            warn(
                f"The chains kept the gaps of {self._findings.sampled.n_kept} draws, fewer than "
                f"m = {m}, so they are being run again to keep more.",
                ImputationWarning,
            )
            chains, length = self._findings.sampled.draws.shape
            settings = replace(self._settings, draws=max(length, math.ceil(m / chains)), keep=m)
            fit = _run(self.model, self.discrete, settings, progress=False)
        ess = fit._findings.sampled.diagnostics[1].min()
        if cohort.gaps and m > ess:
            warn(
                f"m = {m} is more than the {ess:.0f} effective draws of the chains, so the "
                "imputations are not independent. Fit with more draws.",
                ImputationWarning,
            )
        with serial_blas():
            fills = [draw.fills for draw in fit._findings.sampled.completed(m)]
            sets = fit._findings.data_sets(fills)
        # Draws that have not converged say little about how well the model fits.
        checks = findings_of(fit).covariate_checks if fit.converged else None
        flexible = self.model._specified.options.flexible
        for message in complaints(fit._findings.sampled, checks, fills, flexible):
            warn(message, ImputationWarning)
        return Imputations(sets, m, "bayes", self.seed, fit=fit, _spec=self.model._specified.spec)

    def risk_model(self, *, times: ArrayLike | None = None) -> RiskModel:
        """As :meth:`CoxResult.risk_model`, with the posterior means of :meth:`summary`.

        It therefore has the priors' shrinkage, and any auxiliary variables as predictors.
        """
        findings = self._findings
        fills = [draw.fills for draw in findings.sampled.completed(MOST_DATA_SETS)]
        posterior, designs = findings.of_formula, findings.cohort.imputation_designs
        betas = (posterior.model.causes.beta(posterior.parameters, k) for k in range(len(designs)))
        coefs = [beta.mean(axis=0) for beta in betas]
        return RiskModel(
            build_calculator(findings.data_sets(fills), designs, coefs, "efron", times)
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one NetCDF file for :func:`bayesmi.load`. It holds the patient data."""
        from bayesmi.files.saved_format import save_record

        draws = self._findings.sampled.draws
        saved = SavedFit(
            self.model._specified, self.discrete, self._settings, draws, self._findings.refit
        )
        save_record(path, "fit", saved, overwrite)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        chains, length = self._findings.sampled.draws.shape
        head = f"Joint model fit: {chains} chains of {length} draws, seed {self.seed}"
        if self.discrete == "gibbs":
            head += ", discrete gaps by Gibbs sampling"
        verdict = "Converged." if self.converged else f"NOT CONVERGED. {' '.join(self.problems)}"
        misfit = filter(None, [self._findings.misfit])
        return [head, verdict, *self._cautions, *misfit], self._table_of_chains()


def _run(model: JointModel, discrete: str, settings: Settings, progress: bool) -> JointFit:
    own = model._specified
    draws = draw_posterior(own.model, own.cohort, discrete, settings, progress, model._left_out)
    return _judged(model, discrete, settings, draws, {})


def _judged(
    model: JointModel, discrete: str, settings: Settings, draws: Draws, refit: Parameters
) -> JointFit:
    """The fit, with a warning if it cannot be trusted."""
    own = model._specified
    posterior = Posterior(own.model, own.cohort, draws, settings.seed, own.recast)
    fit = JointFit(model, discrete, settings, Findings(posterior, refit))
    if fit.problems:
        warn(
            "The sampler has not converged, so do not report these results. "
            + " ".join(fit.problems),
            ConvergenceWarning,
        )
    return fit


def restore_fit(saved: SavedFit) -> JointFit:
    model = _SpecifiedModel(saved.specified)
    return _judged(model, saved.discrete, saved.settings, saved.draws, saved.refit)


def specified(model: JointModel) -> Specified:
    """What a model holds, for other parts of the package."""
    return model._specified


def fit_spec(
    formula: Formulas, data: object, spec: ImputationSpec, m: int | None, seed: int, progress: bool
) -> JointFit:
    """A fit that keeps the gaps of enough draws for m imputations."""
    return fit_specified(specify_spec(formula, data, spec, progress), spec, m, seed, progress)


def specify_spec(
    formula: Formulas, data: object, spec: ImputationSpec, progress: bool
) -> Specified:
    options = {**(JointModel.__init__.__kwdefaults__ or {}), **spec.options}
    with announced("Choosing the model", progress):
        return specify(formula, data, replace(spec, options=options))


def fit_specified(
    found: Specified,
    spec: ImputationSpec,
    m: int | None,
    seed: int,
    progress: bool,
    left_out: Bools | None = None,
) -> JointFit:
    """``left_out`` marks recorded patients. A fit without them reuses the code of one with them."""
    if left_out is not None:
        left_out = found.recast.in_working(left_out, found.cohort)
    model = _SpecifiedModel(found, count_imputations(found.given, m), left_out)
    sampler = {name: x for name, x in spec.options.items() if name in SAMPLER_OPTIONS}
    return model.fit(seed=seed, progress=progress, **sampler)
