"""The Cox model: its result type, and the fit to one data set."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import DataLike
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.notes import notes_on
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import (
    BayesmiError,
    ConvergenceWarning,
    ModelWarning,
    listed,
    quoted,
    unknown,
    warn,
)
from bayesmi.formatting import Shown, cox_table
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.parse import Formulas
from bayesmi.likelihood.partial_likelihood import maximise
from bayesmi.pooling import congeniality
from bayesmi.pooling.complete_cases import complete_sets
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import imputations_needed
from bayesmi.prognosis.building import build_calculator
from bayesmi.prognosis.risk_model import RiskModel
from bayesmi.survival.cox import frailty_results
from bayesmi.survival.cox.concordance import pooled_concordance
from bayesmi.survival.cox.fit import Fits, fit_all
from bayesmi.survival.cox.influence import warn_of_influence
from bayesmi.survival.cox.nonlinearity_test import nonlinearity_test
from bayesmi.survival.cox.ph_test import schoenfeld_residuals, schoenfeld_tests, wald_tests
from bayesmi.survival.cox.predict import CoxCurves
from bayesmi.survival.predictions import Predictions, Setting, with_setting
from bayesmi.survival.probabilities import pool_linear, pool_states


@dataclass(frozen=True, eq=False, repr=False)
class CoxResult(Predictions, Shown):
    """Cause-specific Cox fits to one data set, or pooled over imputations by Rubin's rules."""

    _fits: Fits
    n_dropped: int = 0
    """The rows left out under ``missing="drop"``."""

    @property
    def m(self) -> int:
        """The number of data sets pooled; 1 if nothing was imputed."""
        return self._fits.sets.m

    @property
    def n(self) -> int:
        """The number of rows analysed."""
        return len(self._cohort.frame)

    @property
    def knots(self) -> dict[tuple[Hashable, str], tuple[float, ...]]:
        """The knots or steps of every ``tve()`` and ``rcs()``, by cause and term."""
        knots = self._cohort.knots.items()
        return {(cause, term): own for (cause, term), own in knots if cause in self._causes}

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of all coefficients, labelled by cause and term."""
        labels = [(cause, name) for cause, fit, _ in self._fits for name in fit.design.names]
        index = pd.MultiIndex.from_tuples(labels, names=["cause", "term"])
        return pd.DataFrame(self._fits.stacked.total, index=index, columns=index)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Columns ``cause, term, coef, se, hr, hr_lower, hr_upper, p, df, fmi``.

        For one data set ``df`` is infinite and ``fmi``, the fraction of missing information, is 0.
        """
        tables = [cox_table(c, fit.design.names, r.table(level)) for c, fit, r in self._fits]
        return pd.concat(tables, ignore_index=True)

    def table(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        per: Mapping[str, float] | None = None,
        crude: bool = False,
        complete_case: bool = False,
    ) -> pd.DataFrame:
        """Hazard ratios for a paper, as text, with footnotes in ``attrs["notes"]``.

        Parameters
        ----------
        labels
            Names for columns, in place of the file's labels or the columns' own names.
        per
            The unit of a continuous covariate, as in ``{"age": 5}``; by default a power of ten
            near its SD. Under a logarithm it is a multiple: by default 2, or 1.1 for a covariate
            that varies little. A curve is shown at five percentiles against its median, or at
            this distance either side.
        crude
            Add each variable's ratios with no adjustment, from the same data sets.
        complete_case
            Add the same model's ratios from the complete rows, with the same knots.
        """
        from bayesmi.tables.hazard_ratios import ratio_table

        return ratio_table(self._fits, labels, per, crude, complete_case)

    def test(self, term: str | Sequence[str]) -> pd.DataFrame:
        """The joint Wald test, in each cause, that all coefficients of the terms are 0.

        ``statistic`` is χ² for one data set and the F statistic D1 when pooled. Returns columns
        ``cause, term, statistic, df, df_denominator, p``.
        """
        names = [term] if isinstance(term, str) else list(np.atleast_1d(term).astype(str))
        for name in names or [""]:
            if not any(len(design.select(name)) for design in self._designs):
                known = dict.fromkeys(t for design in self._designs for t in design.terms)
                raise unknown("term", name, known)
        rows = []
        for cause, fit, rubin in self._fits:
            chosen = np.unique(np.concatenate([fit.design.select(name) for name in names]))
            if len(chosen):
                rows.append({"cause": cause, "term": " + ".join(names), **rubin.wald(chosen)})
        return pd.DataFrame(rows)

    def nonlinearity_test(self, variable: str) -> pd.DataFrame:
        """As :meth:`test`, for the terms by which a covariate's effect leaves a straight line.

        These are a spline's cubic terms, or powers, with their interactions. The line in
        ``rcs(log(x))`` is in log(x).
        """
        return nonlinearity_test(self._fits, variable)

    def schoenfeld_residuals(self, term: str) -> pd.DataFrame:
        """Scaled Schoenfeld residuals plus the fitted effect, averaged over imputations.

        Their mean near time t estimates β(t). Returns columns ``cause, term, time, residual``,
        with a row for each event and each column of the term.
        """
        return schoenfeld_residuals(self._fits, term)

    def ph_test(
        self, *, transform: str = "km", overall: bool = False, approximate: bool = False
    ) -> pd.DataFrame:
        """Test proportional hazards. Returns columns ``cause, term, statistic, df, p``.

        In a cause with ``tve()`` terms, this is the joint Wald test that each one's effect is
        constant (Keogh and Morris, 2018). In a cause without, it is the Schoenfeld score test of
        each term against ``transform`` of time: ``"km"``, ``"identity"`` or ``"log"``.
        ``statistic`` is χ² for one data set and D1 when pooled. ``overall=True`` adds a row,
        ``GLOBAL``, that tests all of those terms at once. ``approximate=True`` gives the older
        test of scaled Schoenfeld residuals, as in lifelines, in place of the score test. With
        weights, clusters, a subcohort or a Fine–Gray model, the test has a sandwich variance.
        """
        rows = []
        tested: list[list[str]] = [[] for _ in self._designs]
        for cause, fit, rubin in self._fits:
            if fit.design.varying_terms:
                tests = wald_tests(fit.design, rubin, overall)
            elif not fit.design.columns:
                continue
            else:
                tests = schoenfeld_tests(fit, transform, overall, approximate)
            rows += [{"cause": cause, "term": term, **test} for term, test in tests.items()]
            tested[fit.k] = list(tests)
        congeniality.warn_if_imputed_as_proportional(self._fits.sets, tested)
        return pd.DataFrame(rows, columns=["cause", "term", "statistic", "df", "p"])

    def frailty_variance(self) -> pd.DataFrame:
        """The REML variance of the ``frailty()``: columns ``cause, estimate``.

        The estimate is the mean over imputations. For limits, use the joint model's fit.
        """
        return frailty_results.frailty_variance(self._fits)

    def frailties(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's log hazard ratio: columns ``cause, group, estimate, lower, upper``.

        The limits take each data set's variance as known, so they have no width where it is 0.
        """
        return frailty_results.frailties(self._fits, level)

    def concordance(self, *, level: float = 0.95) -> pd.DataFrame:
        """Harrell's C for each cause, in the fitted data, with other causes as censoring.

        Returns columns ``cause, estimate, se, lower, upper``.
        """
        if self._cohort.groups is not None:
            raise BayesmiError(
                "Harrell's C would flatter a frailty model, since each group's frailty was fitted "
                f"to its own events. Use strata({quoted(self._cohort.groups.name)}) for C within "
                "groups, or cluster() for C overall."
            )
        rows = [{"cause": c, **pooled_concordance(fit, level)} for c, fit, _ in self._fits]
        return pd.DataFrame(rows)

    def risk_model(self, *, times: ArrayLike | None = None) -> RiskModel:
        """The pooled coefficients and their baseline, as a model to publish and to predict with.

        If the joint model made the imputations, it can predict for patients with gaps. The
        baseline is exact at a thousand round times and at any ``times``, which are those that it
        then prints. Between them it is a straight line.
        """
        fits = self._fits
        designs = [fit.design for fit in fits.causes]
        coefs = [fit.rubin.estimates.mean(axis=0) for fit in fits.causes]
        return RiskModel(build_calculator(fits.sets, designs, coefs, fits.ties, times))

    def imputations_needed(self, *, cv: float = 0.05) -> int:
        """How many imputations hold every SE's Monte Carlo error to ``cv`` (von Hippel, 2020)."""
        return imputations_needed(self.summary()["fmi"], self.m, cv)

    @property
    def _cohort(self) -> Cohort:
        return self._fits.sets.cohort

    @property
    def _designs(self) -> Sequence[Design]:
        return self._fits.designs

    @property
    def _study(self) -> StudyDesign:
        return self._fits.sets.study

    @property
    def _causes(self) -> Sequence[Hashable]:
        return [self._cohort.outcome.causes[fit.k] for fit in self._fits.causes]

    def _state_limits(self, values: Values, times: Floats, level: float) -> Floats:
        if gaps := [name for name, x in values.items() if np.isnan(x).any()]:
            raise BayesmiError(
                f"newdata has gaps in {listed(gaps)}. A Cox result needs complete rows; "
                "JointModel(...).fit() can predict for incomplete ones."
            )
        self._fits.sets.study.sampling_in(self._cohort).warn_of_risks()
        found = [CoxCurves(self._fits, i, times).each_row(values) for i in range(self.m)]
        states = np.array([state for state, _ in found])
        variances = np.array([variance for _, variance in found])
        return pool_states(states, variances, self._fits.df_complete, level)

    def _average_limits(
        self, settings: Sequence[Setting], times: Floats, difference: bool, level: float
    ) -> Floats:
        self._fits.sets.study.sampling_in(self._cohort).warn_of_risks()
        means, variances = [], []
        for i in range(self.m):
            curves, values = CoxCurves(self._fits, i, times), self._fits.sets.values(i)
            if self._cohort.groups is not None:
                values[GROUP] = 1.0 * self._cohort.groups.index
            starting = {name: x[self._cohort.outcome.starting] for name, x in values.items()}
            found = [curves.average(with_setting(starting, setting)) for setting in settings]
            if difference:
                (base_mean, base_errors), *others = found
                found = [(mean - base_mean, errors - base_errors) for mean, errors in others]
            means.append([mean for mean, _ in found])
            variances.append([np.sum(errors**2, axis=0) for _, errors in found])
        combine = pool_linear if difference else pool_states
        return combine(np.array(means), np.array(variances), self._fits.df_complete, level)

    def _combinations(self, k: int, weights: Floats, level: float) -> dict[str, Floats]:
        _, rubin = self._fits.of_cause(k)
        return rubin.combinations(weights, level)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        sets = self._fits.sets
        events = sum(len(fit.risk.events) for fit in self._fits.causes)
        head = f"Cox model: {self.n} rows, {events} events"
        if sets.study.subdistribution is not None:
            competing = np.count_nonzero(self._cohort.outcome.event) - events
            head = (
                f"Fine–Gray model of cause {self._causes[0]} (subdistribution hazard ratios): "
                f"{self.n} rows, {events} events, {competing} competing"
            )
        if self.n_dropped:
            head += f", {self.n_dropped} incomplete rows dropped"
        if self.m > 1:
            head += f", pooled over {self.m} imputations"
        if self._fits.robust:
            head += ", robust variance"
        notes = [f"Note: {note}" for note in notes_on(self._cohort)]
        if self.m > 1 and (needed := self.imputations_needed()) > self.m:
            notes.append(
                f"Note: {self.m} imputations are too few for stable standard errors. By von "
                f"Hippel's rule about {needed} are needed: impute with m={needed}."
            )
        frailty = frailty_results.describe_frailty(self._fits)
        return [head, *sets.in_words, *frailty, *notes], self.summary()


def fits_of(result: CoxResult) -> Fits:
    """The fits behind a result, for other parts of the package."""
    return result._fits


def fit_cox(sets: DataSets, ties: str, robust: bool, n_dropped: int = 0) -> CoxResult:
    return CoxResult(checked_fits(sets, ties, robust), n_dropped)


def checked_fits(sets: DataSets, ties: str, robust: bool) -> Fits:
    """The fits, with a warning of whatever makes them doubtful."""
    fits = fit_all(sets, ties, robust)
    sets.warn_of_few_clusters(max(len(d.names) for d in fits.designs))
    frailty_results.warn_of_frailty(fits)
    remedy = "use JointModel, whose priors keep it finite"
    if sets.origin and sets.origin.method == "bayes":
        remedy = "report the joint model's fit.summary(), whose priors keep its coefficients finite"
    for cause, fit, _ in fits:
        if fit.unbounded:
            warn(
                f"The coefficient of {listed(fit.unbounded)} for cause {cause} runs to infinity, "
                "as when a level has no events. Its estimate and interval mean nothing. Merge "
                f"levels, or {remedy}.",
                ConvergenceWarning,
            )
    _warn_if_far_from_exact(fits)
    warn_of_influence(fits)
    return fits


def _warn_if_far_from_exact(fits: Fits) -> None:
    """Cases of one matched set are truly tied, and the other rules shrink their odds ratios."""
    sets = fits.sets
    tied = [fit for fit in fits.causes if fit.risk.ties.max() > 1 and not fit.unbounded]
    if fits.ties == "exact" or not tied or sets.study.sampling_in(sets.cohort).keeps_times:
        return
    for fit in tied:
        at, _ = fit.likelihood(0)
        try:
            exact = maximise(at.risk, at.matrix, "exact", at.coef)
        except BayesmiError:
            continue
        gaps = np.abs(exact.coef - at.coef)
        in_ses = gaps / np.sqrt(np.diag(fit.rubin.covariances[0]))
        if len(far := np.flatnonzero((gaps > 0.05 * np.abs(exact.coef)) & (in_ses > 0.25))):
            j = far[in_ses[far].argmax()]
            warn(
                f"Matched sets have several cases, so ties={fits.ties!r} shrinks the effects: the "
                f"coefficient of {fit.design.names[j]!r} is {at.coef[j]:.3g}, where the exact "
                f"likelihood gives {exact.coef[j]:.3g}. Use ties='exact'.",
                ModelWarning,
            )


def cox(
    formula: Formulas,
    data: DataLike,
    *,
    ties: str = "efron",
    robust: bool = False,
    missing: str = "raise",
    weights: str | None = None,
    subcohort: str | None = None,
    cohort_size: int | None = None,
    estimator: str = "prentice",
) -> CoxResult:
    """Fit h_k(t | x) = h_k0(t) exp(x · β_k(t)) to each cause by partial likelihood (Cox, 1972).

    A ``ModelWarning`` names up to three patients who decide a coefficient, and gives the estimate
    without them.

    Parameters
    ----------
    formula
        Such as ``"Surv(time, status) ~ age + tve(treat)"``, or a list with one per cause.
        ``frailty(g)`` adds a normal random intercept for each group, by penalised partial
        likelihood with a REML variance for each cause. It takes no weights, subcohort or sandwich.
    data
        A pandas or Polars data frame.
    ties
        ``"efron"``, ``"breslow"``, or for matched sets with several cases ``"exact"``, which is
        conditional logistic regression.
    robust
        Use the sandwich variance, clustered by ``id=`` if there is one. It is always used with
        ``weights``, with ``cluster(g)``, and when a patient has several events and no frailty.
    missing
        ``"raise"`` refuses gaps in covariates; ``"drop"`` analyses the complete cases.
    weights
        The column of sampling weights: one over each row's chance of being in the data.
    subcohort, cohort_size
        For a case-cohort sample: the column that marks the subcohort, and the number of patients
        that it was drawn from. The variance is that of R's ``cch``, or without ``cohort_size``
        the sandwich.
    estimator
        For a case-cohort sample: ``"prentice"``, or ``"lin-ying"``, which keeps every case at risk
        throughout and weights the others up to the cohort.

    Examples
    --------
    >>> data = pd.DataFrame({"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1]})
    >>> result = cox("Surv(t, d) ~ x", data.assign(x=[1, 1, 1, 0, 0, 0]))
    >>> result.summary()[["term", "coef"]]
      term      coef
    0    x  1.676857
    """
    study = StudyDesign(
        weights=weights, subcohort=subcohort, cohort_size=cohort_size, estimator=estimator
    )
    sets, n_dropped = complete_sets(formula, data, missing, study)
    return fit_cox(sets, ties, robust, n_dropped)
