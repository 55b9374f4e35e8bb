"""The summary, the verdict on convergence and the predictions of a posterior."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import DataLike, as_frame
from bayesmi.data.cohort import Cohort
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, ImputationWarning, check_number, listed, warn
from bayesmi.formatting import Shown, hazard_ratios
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.mcmc.convergence import MAX_OTHER_R_HAT, MAX_R_HAT, MIN_ESS, r_hats
from bayesmi.joint.posterior import variances
from bayesmi.joint.posterior.advice import advice
from bayesmi.joint.posterior.covariate_checks import CovariateChecks, check_covariates
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.formula_fit import formula_posterior, refit_formula
from bayesmi.joint.posterior.gap_model import chain_of
from bayesmi.joint.posterior.misfit import formula_misfit
from bayesmi.joint.posterior.predict import averages, each_row, limits
from bayesmi.joint.site_priors import Parameters
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.predictions import Predictions, Setting

if TYPE_CHECKING:
    from bayesmi.joint.posterior.inference_data import InferenceData

MOST_AVERAGED = 400


@dataclass(frozen=True, eq=False)
class Findings:
    """What follows from the draws, each worked out once."""

    sampled: Posterior  # with any added terms
    saved_refit: Parameters  # that of the formula, if it came from a file

    @functools.cached_property
    def problems(self) -> list[str]:
        table, draws, found = self.convergence, self.sampled.draws, []
        high, low = table[table["r_hat"] > MAX_R_HAT], table[table["ess_bulk"] < MIN_ESS]
        if len(high):
            terms, worst = listed(high["term"].unique(), 4), high["r_hat"].max()
            found.append(f"R-hat is above {MAX_R_HAT} for {terms} (up to {worst:.3f}).")
        if len(low):
            terms, worst = listed(low["term"].unique(), 4), low["ess_bulk"].min()
            found.append(f"Bulk ESS is below {MIN_ESS} for {terms} (down to {worst:.0f}).")
        if draws.stats["diverging"].any():
            found.append(f"{draws.stats['diverging'].sum()} trajectories diverged.")
        if high.empty:
            others = self.other_r_hats
            sites = [site for site, r_hat in others.items() if r_hat > MAX_OTHER_R_HAT]
            if sites:
                found.append(f"R-hat reaches {max(others.values()):.2f} in {listed(sites, 4)}.")
        if draws.stopped:
            _, length = draws.shape
            found.append(f"It was stopped at {length:,} draws per chain: {draws.stopped}.")
        if found:
            found.append(advice(self.sampled))
        return found

    @functools.cached_property
    def other_r_hats(self) -> dict[str, float]:
        """The largest in each site but ``beta``."""
        draws = self.sampled.draws
        return {
            site: float(r_hats(x.reshape(*draws.shape, -1)).max(initial=1.0))
            for site, x in draws.parameters.items()
            if site != "beta"
        }

    @property
    def convergence(self) -> pd.DataFrame:
        r_hat, ess = self.sampled.diagnostics
        return self.terms.assign(r_hat=r_hat, ess_bulk=ess)

    @property
    def terms(self) -> pd.DataFrame:
        causes = zip(self.cohort.outcome.causes, self.cohort.imputation_designs, strict=True)
        labels = [(cause, name) for cause, design in causes for name in design.names]
        return pd.DataFrame(labels, columns=["cause", "term"])

    @functools.cached_property
    def of_formula(self) -> Posterior:
        return formula_posterior(self.sampled, self.refit)

    @functools.cached_property
    def refit(self) -> Parameters:
        return self.saved_refit or refit_formula(self.sampled)

    @functools.cached_property
    def misfit(self) -> str | None:
        """Draws that have not converged say little about how well the formula fits."""
        return formula_misfit(self.sampled) if not self.problems else None

    @functools.cached_property
    def covariate_checks(self) -> CovariateChecks:
        return check_covariates(self.sampled)

    def data_sets(self, fills: Sequence[Values]) -> DataSets:
        """The user's own patients' data sets, with the models that filled them."""
        own, sets = self.sampled, self.sampled.gather(fills)
        if own.recast.study.pools_strata:
            return sets  # Matched sets give no risk model.
        return replace(sets, gap_model=chain_of(own.model, own.cohort, own.parameters))

    @functools.cached_property
    def cohort(self) -> Cohort:
        return self.sampled.recast.as_modelled(self.sampled.cohort)


class PosteriorResults(Predictions, Shown):
    """All of a fit that needs only its draws."""

    _findings: Findings

    @property
    def seed(self) -> int:
        return self._findings.sampled.seed

    @property
    def knots(self) -> dict[tuple[object, str], tuple[float, ...]]:
        """The knots or steps of every ``tve()`` and ``rcs()``, by cause and term."""
        return self._cohort.knots

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def problems(self) -> list[str]:
        """Every reason not to trust the draws, in words, and last what to do about them."""
        return self._findings.problems

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Columns ``cause, term, coef, sd, hr, hr_lower, hr_upper, r_hat, ess_bulk``.

        ``coef`` is the posterior mean, ``hr`` its exponential, and the interval equal-tailed.
        If the model added terms to a hazard, this is the formula fitted to each draw's completed
        data, with the diagnostics of those draws; ``converged`` judges the chains behind them.
        For a matched cohort or overlapping rows, the coefficients are given the frailties.
        """
        check_number("level", level, 0, 1)
        self._caution()
        return self._table(level)

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        beta = np.concatenate(self._findings.of_formula.coefficients)
        r_hat, ess = self._findings.of_formula.diagnostics
        return self._findings.terms.assign(
            coef=beta.mean(axis=0),
            sd=beta.std(axis=0, ddof=1),
            **hazard_ratios(*limits(beta, level)),
            r_hat=r_hat,
            ess_bulk=ess,
        )

    def _table_of_chains(self) -> pd.DataFrame:
        """The summary, with the diagnostics that the verdict on convergence speaks of."""
        return self._table().assign(**self._findings.convergence)

    def frailty_variance(self, *, level: float = 0.95) -> pd.DataFrame:
        """The variance of the ``frailty()``: columns ``cause, estimate, lower, upper``.

        The estimate is the posterior median.
        """
        check_number("level", level, 0, 1)
        return variances.frailty_variance(self._findings.sampled, level)

    def frailties(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's log hazard ratio: columns ``cause, group, estimate, lower, upper``."""
        check_number("level", level, 0, 1)
        return variances.frailties(self._findings.sampled, level)

    def reliability(self, *, level: float = 0.95, by_reading: bool = False) -> pd.DataFrame:
        """The share of one reading's variance that is the true value's, for each that has readings.

        Columns ``variable, estimate, lower, upper, error_sd``, on the scale that ``variable``
        names, for its first reading. The estimates are posterior medians. ``by_reading`` gives a
        row for each reading or set of replicates, and adds ``readings, slope, slope_lower,
        slope_upper``. The slope and the error are in the reading's own unit.
        """
        check_number("level", level, 0, 1)
        table = variances.reliability(self._findings.sampled, level)
        if by_reading:
            return table
        return table.drop_duplicates("variable", ignore_index=True).loc[:, :"error_sd"]

    def check_covariates(self) -> pd.DataFrame:
        """How well each incomplete covariate's model fits its observed values.

        Columns ``variable, check, term, misfit, p, flagged``, with a row for each check that
        applies. ``term`` is the predictor with the clearest misfit, and ``p`` allows for the search
        over them. A row is flagged if its misfit is both large and significant.

        - ``distribution``: the largest error in the share of values under a centile.
        - ``mean``, ``interaction``: the error in the mean, in residual SDs, along a curve in one
          predictor or a product of two.
        - ``spread``: the error in the log SD, for each SD of a predictor or of its square.
        - ``range``: the share of fills that are impossible, under a family with no limits.

        The residuals are those of the completed data at a few draws, so the checks hold when
        being missing depends on the outcome. They cannot test missing at random itself.
        """
        return self._findings.covariate_checks.table()

    @functools.cached_property
    def idata(self) -> "InferenceData":
        """The draws for ArviZ: ``to_idata()``, computed once."""
        return self.to_idata()

    def to_idata(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        gaps: bool = False,
    ) -> "InferenceData":
        """The draws as the installed ArviZ's own type, with the further groups asked for.

        ``posterior`` holds ``beta`` on dims ``chain, draw, cause, term``, in the data's units; a
        term that a cause lacks is 0 there. ``nuisance`` holds every other parameter.

        Parameters
        ----------
        log_likelihood
            Each patient's outcome, integrated over that patient's gaps, for ``az.loo``.
        posterior_predictive
            Replicated ``time`` and ``status``, at the draws whose gaps were kept, and
            ``event_time``, which is free of dropout, for ``az.plot_ppc_censored``. Together with
            ``log_likelihood`` it covers every draw, and adds ``outcome`` for ``az.loo_pit``.
        prior
            Prior draws of ``beta``, and outcomes simulated from them.
        gaps
            Each incomplete column's filled values at those draws, in the data's units. Its dim
            ``<column>_row`` is labelled by the data's index.
        """
        if self._study.sampling.is_sample and (log_likelihood or posterior_predictive or prior):
            raise BayesmiError(
                "A sample's outcomes were chosen by its design, so they cannot be scored or "
                "replicated. Check the covariate models with check_covariates()."
            )
        if log_likelihood and self._findings.sampled.recast.adds_frailty:
            warn(
                "There is no pointwise log likelihood, since the patients' rows or matched sets "
                "were given frailties to impute. It is left out.",
                ImputationWarning,
            )
            log_likelihood = False
        from bayesmi.joint.posterior.inference_data import inference_data  # It loads xarray.

        return inference_data(
            self._findings.of_formula, log_likelihood, posterior_predictive, prior, gaps
        )

    @property
    def _cautions(self) -> list[str]:
        if not self._study.sampling.is_sample:
            return []
        return [
            "This posterior counts stand-ins for the patients who were not sampled, so its "
            "intervals are too narrow. Report the pooled analysis: fit.impute().cox()."
        ]

    def _caution(self) -> None:
        for message in self._cautions:
            warn(message, ImputationWarning)

    def _check_curves(self) -> None:
        if not self._study.sampling.keeps_times:
            raise BayesmiError(
                "Matched sets give hazard ratios but no absolute risk, since the design chose the "
                "share of cases. For curves, impute in the whole cohort."
            )
        self._caution()

    @property
    def _cohort(self) -> Cohort:
        return self._findings.cohort

    @property
    def _study(self) -> StudyDesign:
        return self._findings.sampled.recast.study

    def _encode(self, newdata: DataLike) -> tuple[pd.Index, dict[str, Floats]]:
        """A gap is also filled from the covariates that only another cause's formula has."""
        if self._study.shared_rows and self._findings.sampled.recast.adds_frailty:
            # A new row is a new patient, whatever its id.
            assert self._cohort.groups is not None
            newdata = as_frame(newdata, "newdata").assign(**{self._cohort.groups.name: np.nan})
        rows, values = super()._encode(newdata)
        others = [name for name in self._cohort.variables if name not in values]
        if others and any(np.isnan(x).any() for x in values.values()):
            _, more = self._cohort.encode(as_frame(newdata).reindex(columns=others), others)
            values |= more
        return rows, values

    @property
    def _designs(self) -> Sequence[Design]:
        return self._cohort.imputation_designs

    def _state_limits(self, values: Values, times: Floats, level: float) -> Floats:
        self._check_curves()
        return each_row(self._findings.of_formula, values, times, level)

    def _average_limits(
        self, settings: Sequence[Setting], times: Floats, difference: bool, level: float
    ) -> Floats:
        self._check_curves()
        count = min(MOST_AVERAGED, self._findings.sampled.n_kept)
        means = averages(self._findings.of_formula, count, settings, times)
        return limits(means[:, 1:] - means[:, :1] if difference else means, level)

    def _combinations(self, k: int, weights: Floats, level: float) -> dict[str, Floats]:
        self._caution()
        beta = self._findings.of_formula.model.causes.beta(self._findings.of_formula.parameters, k)
        draws = beta @ weights.T
        coef, lower, upper = limits(draws, level)
        sd = draws.std(axis=0, ddof=1)
        # One more on each side, since no number of draws shows that a probability is 0.
        tail = (np.minimum((draws > 0).sum(axis=0), (draws < 0).sum(axis=0)) + 1) / (len(draws) + 2)
        p = np.where(sd > 0, 2 * tail, np.nan)
        return {"coef": coef, "se": sd, "lower": lower, "upper": upper, "p": p}


def findings_of(fit: PosteriorResults) -> Findings:
    """For other parts of the package."""
    return fit._findings
