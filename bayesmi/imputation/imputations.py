"""The completed data sets that every imputation method returns."""

import functools
import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.analysis.backward_selection import AIC_ALPHA, select_backward
from bayesmi.analysis.cox import CoxResult, fit_cox
from bayesmi.analysis.curve_methods import CurveMethods
from bayesmi.analysis.fine_gray import FineGrayResult, fit_fine_gray
from bayesmi.analysis.propensity import Propensity, fit_propensity
from bayesmi.analysis.select_tve import select
from bayesmi.analysis.selection import Selection
from bayesmi.data.cohort import Cohort
from bayesmi.data.reader import read_cohort
from bayesmi.design.matched_sets import MatchedSets, warn_if_sets_ignored
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_count, listed
from bayesmi.files.writing import PathLike
from bayesmi.formula.parse import Formulas, columns_used, expand_dot, parse_formulas
from bayesmi.imputation import layouts
from bayesmi.imputation.derived import (
    as_table,
    assigned,
    beside,
    derived_weights,
    in_frame,
    read_derived,
)
from bayesmi.imputation.from_draws import read_draws
from bayesmi.imputation.from_long import unstack
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets, Origin
from bayesmi.survival.differences import cluster_of
from bayesmi.tables.table_one import table_one

if TYPE_CHECKING:
    import xarray as xr

    import bayesmi

GIVEN = "given"
"""The ``method`` of imputations that were made elsewhere."""


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(CurveMethods, Sequence[pd.DataFrame]):
    """m completed data frames, each with the input's index, columns, dtypes and labels.

    Only the filled cells are stored; ``imputations[i]`` builds a new frame. A slice is again an
    ``Imputations``.
    """

    _sets: DataSets
    m: int
    method: str
    seed: int | None
    """None if they were made elsewhere."""
    traces: pd.DataFrame | None = None
    """For chained methods: columns ``imputation, iteration, variable, mean, sd`` of the fills."""
    fit: "bayesmi.JointFit | None" = None
    """For ``method="bayes"``: the fit that these came from. It is not saved with them."""
    _spec: ImputationSpec | None = None  # None if made elsewhere, or saved in format 1 or 2

    @classmethod
    def from_draws(
        cls,
        formula: Formulas,
        data: object,
        draws: Mapping[str, ArrayLike],
        *,
        families: Mapping[str, str] | None = None,
    ) -> "Imputations":
        """Imputations from a model of your own.

        Parameters
        ----------
        formula
            The analysis that the model imputed for.
        data
            The pandas or Polars frame, with its gaps.
        draws
            For each incomplete column, an array (m, its gaps in row order) of values or labels,
            in the data's units. Row i of every array comes from one posterior draw. A patient
            with several rows has the same value in each. Columns outside the formula may be
            included, for later analyses.
        families
            Needed only where the dtype misleads, as for a 0/1 column imputed as ``"normal"``.

        Examples
        --------
        >>> data = pd.DataFrame({"time": [1, 2, 3, 4], "status": 1, "x": [1, None, 0, 1]})
        >>> given = Imputations.from_draws("Surv(time, status) ~ x", data, {"x": [[0], [1]]})
        >>> given[1]["x"].tolist()
        [1.0, 1.0, 0.0, 1.0]
        """
        sets, m = read_draws(formula, data, draws, families)
        return cls(sets, m, GIVEN, seed=None)

    @classmethod
    def from_long(
        cls, formula: Formulas, long: object, *, families: Mapping[str, str] | None = None
    ) -> "Imputations":
        """Imputations from stacked data sets: the inverse of ``to_long(original=True)``.

        ``long`` has the incomplete data as imputation 0, and its rows in any order. Two columns
        number the imputation and the row: ``.imp`` and ``.id``, as from mice's
        ``complete(imp, "long", include = TRUE)``; or ``mi_m`` and ``mi_id``, or ``_mi_m`` and
        ``_mi_id``, as in Stata's flong style. Ids other than 1 to n become the index. SPSS's
        ``Imputation_`` needs no id, if the rows are in the same order in each imputation.

        Observed cells must agree between imputations, to about six digits. Imputed columns
        outside the formula are kept, and so are columns that were made in each imputation, as by
        :meth:`assign`. The other arguments are those of :meth:`from_draws`.
        """
        found = unstack(formula, long)
        sets, _ = read_draws(formula, found.data, found.draws, families, found.derived)
        return cls(sets, found.m, GIVEN, seed=None)

    def __len__(self) -> int:
        return self.m

    @overload
    def __getitem__(self, i: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, i: slice) -> "Imputations": ...
    def __getitem__(self, i: int | slice) -> "pd.DataFrame | Imputations":
        sets, cohort = self._sets, self._sets.cohort
        if isinstance(i, slice):
            cells = {name: cells[i] for name, cells in sets.cells.items()}
            derived = {name: table.iloc[:, i] for name, table in sets.derived.items()}
            sets = replace(sets, cells=cells, derived=derived)
            return replace(self, _sets=sets, m=len(range(self.m)[i]))
        i = range(self.m)[operator.index(i)]
        frame = in_frame(cohort.frame, sets.derived, i)
        for name in (name for name in sets.cells if name not in sets.derived):
            frame[name] = self._column(name, i)
        return frame

    def _column(self, name: str, i: int) -> pd.Series:
        if name in self._sets.derived:
            return self._sets.derived[name].iloc[:, i]
        cohort, cells = self._sets.cohort, self._sets.cells[name][i]
        return cohort.variables[name].fill(cohort.frame[name], np.isnan(cohort.values[name]), cells)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the input, with its gaps."""
        return self._sets.cohort.frame.copy()

    @property
    def formula(self) -> Formulas:
        return self._sets.cohort.formula

    @property
    def variables(self) -> list[str]:
        """The columns that were imputed."""
        return list(self._sets.cells)

    def assign(self, /, **columns: object) -> "Imputations":
        """New imputations, with further columns that are made in each completed data set.

        As in pandas, each is a function of the data frame, or a value; and it may use those before
        it. It can then be a term, ``by=`` or ``weights=``. In ``data``, and in imputation 0 of an
        export, it has a gap wherever the data sets differ. A term is checked against the
        imputation's model like any other.

        Examples
        --------
        >>> data = pd.DataFrame({"time": [1, 2, 3, 4], "status": 1, "x": [1, None, 0, 1]})
        >>> given = Imputations.from_draws("Surv(time, status) ~ x", data, {"x": [[0], [1]]})
        >>> [own["c"][0].item() for own in given.assign(c=lambda d: d.x - d.x.mean())]
        [0.5, 0.25]
        """
        sets, cohort = self._sets, self._sets.cohort
        modelled = {*cohort.variables, *columns_used(self.formula), *sets.study.sampling.columns}
        modelled |= {name for own in cohort.readings.values() for name in own}
        if taken := [name for name in columns if name in modelled]:
            raise BayesmiError(f"{listed(taken)} is in the imputation's model. Choose a new name.")
        if not len(self):
            raise BayesmiError("This slice has no data set to make a column in.")
        versions = [assigned(frame, columns) for frame in self]
        tables = {name: as_table(name, [own[name] for own in versions]) for name in columns}
        cohort = replace(cohort, frame=in_frame(cohort.frame, tables, None))
        return replace(self, _sets=replace(sets, cohort=cohort, derived={**sets.derived, **tables}))

    def propensity(self, formula: str, *, estimand: str = "ate") -> Propensity:
        """Compare two treatments, weighted by a propensity score fitted in each data set.

        Parameters
        ----------
        formula
            The logistic model of the treatment, as in ``"treated ~ age + stage"``. Its later level
            is the treated one; or name that, as in ``"arm == 'new' ~ age + stage"``. The
            imputation must have had the treatment and every confounder.
        estimand
            Whom the effect is for: ``"ate"``, everyone, with stabilised weights; ``"att"``, the
            treated; or ``"overlap"``, those who could well have had either.
        """
        return fit_propensity(self._sets, self._for, self._sampled(None), formula, estimand)

    def cox(
        self,
        formula: Formulas | None = None,
        *,
        ties: str = "efron",
        robust: bool = False,
        weights: str | None = None,
        subcohort: str | None = None,
        cohort_size: int | None = None,
        estimator: str = "prentice",
    ) -> CoxResult:
        """Fit the Cox model to each data set, and pool by Rubin's rules.

        ``formula`` defaults to the one that was imputed for. Knots are placed once, from the
        observed data. The other arguments are those of :func:`bayesmi.cox`. An
        ``ImputationWarning`` names any part of the analysis that the imputation's model lacks.

        Here and in every other analysis, a call that names no sampling uses any that the
        imputation was given.
        """
        study = replace(self._sampled(weights, subcohort, cohort_size), estimator=estimator)
        sets = self._for(formula, study)
        result = fit_cox(sets, ties, robust)
        if isinstance(study.sampling, MatchedSets):
            warn_if_sets_ignored(sets.cohort, self._sets.cohort)
        warn_if_outside(sets)
        return result

    def fine_gray(
        self,
        formula: Formulas | None = None,
        *,
        cause: Hashable = None,
        ties: str = "efron",
        censoring: str | None = None,
        weights: str | None = None,
        subcohort: str | None = None,
        cohort_size: int | None = None,
    ) -> FineGrayResult:
        """As :meth:`cox`, for the model of :func:`bayesmi.fine_gray`.

        Impute with ``subdistribution=cause``. ``cause`` and ``censoring`` then default to those
        of the imputation.
        """
        imputed = self._sets.study
        cause = imputed.subdistribution if cause is None else cause
        censoring = imputed.censoring if censoring is None else censoring
        study = self._sampled(weights, subcohort, cohort_size)
        sets = self._for(formula, replace(study, subdistribution=cause, censoring=censoring))
        result = fit_fine_gray(sets, ties)
        warn_if_outside(sets)
        return result

    def select(
        self, alpha: float = AIC_ALPHA, keep: str | Sequence[str] = (), *, ties: str = "efron"
    ) -> Selection:
        """Drop whole terms from the imputed model, the weakest first, while p is over ``alpha``.

        The test is the pooled Wald test, D1. A main effect stays as long as its products and
        powers do, and ``keep`` names terms or columns that always stay. Each cause is selected on
        its own; imputations for a Fine–Gray model select in that model. The default chooses much as
        AIC would. To judge the selected model, see :func:`bayesmi.cross_validate`.
        """
        return select_backward(self._for(None, self._sets.study), alpha, keep, ties)

    def select_tve(
        self,
        alpha: float = 0.01,
        *,
        ties: str = "efron",
        weights: str | None = None,
        subcohort: str | None = None,
        cohort_size: int | None = None,
    ) -> Selection:
        """Choose time-varying effects by MI-MTVE, as :func:`bayesmi.select_tve` with D1 tests.

        Impute with ``tve()`` around every term first.
        """
        return select(self._for(None, self._sampled(weights, subcohort, cohort_size)), alpha, ties)

    def table_one(
        self,
        by: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        compare_complete: bool = False,
        weights: str | None = None,
        layout: str = "full",
    ) -> pd.DataFrame:
        """The patients at entry, as text: observed and pooled values, gaps, events, follow-up.

        The columns are for all patients, or for each level of ``by``, which may have been
        imputed. ``compare_complete`` gives columns for complete and incomplete patients.
        ``labels`` renames variables. With ``weights``, all but the counts are weighted. Footnotes
        are in ``attrs["notes"]``. Matched sets have no rows for the sets or for follow-up.

        ``layout="paper"`` has the observed values alone, an Overall column, and one summary of
        each number. ``"imputed"`` sets those summaries beside the pooled ones, for the variables
        with gaps.
        """
        sets = self._for(None, self._sampled(weights))
        if isinstance(by, str) and by in self._sets.derived and by not in sets.cohort.variables:
            sets = beside(sets, self._grouped(by, weights), by)
        return table_one(sets, by, labels, compare_complete, layout)

    def _grouped(self, by: str | None, weights: str | None) -> DataSets:
        if not isinstance(by, str | None):
            raise BayesmiError(f"by must be the name of one column; found {by!r:.80}.")
        cohort, study = self._sets.cohort, self._sampled(weights)
        outside_formula = self.method == GIVEN and by in cohort.auxiliary
        cluster = cluster_of(self._sets)
        if by is None or (by in cohort.variables and not outside_formula):
            sets = self._for(None, study)
            if cluster == cohort.cluster:
                return sets
            return replace(sets, cohort=sets.cohort.rewritten(cluster=cluster))
        right = f"C(`{by}`)"
        if cluster is not None:
            right += f" + cluster(`{cluster}`)"
        return self._for([f"{f.left} ~ {right}" for f in parse_formulas(self.formula)], study)

    def _for(self, formula: Formulas | None, study: StudyDesign) -> DataSets:
        """The data sets, coded for an analysis formula."""
        if self._sets.cells and self.m < 2:
            raise BayesmiError(f"Pooling needs 2 or more imputations; there is {self.m}.")
        sets, name = self._coded(formula, study), study.weights
        # A derived column that was made elsewhere may look like an imputed one.
        made = {*self._sets.derived, *(self._sets.cells if self.method == GIVEN else ())}
        if name is None or name not in made:
            return sets
        table = as_table(name, [self._column(name, i) for i in range(self.m)])
        return sets.with_weights(derived_weights(name, table, sets.cohort.frame))

    def _coded(self, formula: Formulas | None, study: StudyDesign) -> DataSets:
        sets, old = self._sets, self._sets.cohort
        origin = Origin(sets, self.method)
        if formula is None:
            return replace(sets, origin=origin, study=study)
        formula = expand_dot(formula, old.frame.columns, leave_out=study.sampling.columns)
        read = functools.partial(read_cohort, formula, like=old)
        cohort, derived = read_derived(formula, old.frame, sets.derived, read)
        names = [variable.name for variable in cohort.incomplete if variable.name not in derived]
        if lacking := [name for name in names if name not in sets.cells]:
            raise BayesmiError(
                f"Column {listed(lacking)} has gaps that were not imputed. Put it in the "
                "imputation's formula, or in auxiliary=."
            )
        loose = [n for n in names if n in cohort.factors and not old.variables[n].levels]
        if self.method == GIVEN:
            # Only the values say how these were imputed: a stage coded 1 to 4 may be a factor.
            loose = [n for n in loose if not cohort.variables[n].allows(sets.cells[n])]
        if loose:
            raise BayesmiError(
                f"Column {listed(loose)} was imputed as continuous, so it cannot be a factor "
                "here. Impute with C() around it."
            )
        cells = {name: sets.cells[name] for name in names}
        return DataSets(cohort, cells | derived, sets.varying, origin, study)

    def to_long(self, *, original: bool = False, layout: str = "mice") -> pd.DataFrame:
        """The data sets stacked, after two columns that number the imputation and the row from 1.

        These are ``.imp`` and ``.id`` for ``layout="mice"``, ``mi_m`` and ``mi_id`` for
        ``"stata"``, and ``Imputation_`` and ``mi_id`` for ``"spss"``. ``original=True`` puts the
        incomplete data first, as imputation 0.
        """
        if original:
            return layouts.stack([self.data, *self], 0, layout)
        return layouts.stack(list(self), 1, layout)

    def to_xarray(self) -> "xr.Dataset":
        """Each modelled column on dims ``imputation`` and ``row``; complete ones on ``row``.

        A column with the name of a dim gets a trailing underscore, as in ``row_``.
        """
        names = dict.fromkeys([*self.variables, *self._sets.derived])
        filled = {name: [self._column(name, i) for i in range(self.m)] for name in names}
        return layouts.as_dataset(self._sets.cohort, filled, self.m)

    def export(
        self, path: PathLike, *, layout: str = "mice", escape: bool = True, overwrite: bool = False
    ) -> None:
        """Write ``to_long(original=True)`` and the index, for R, Stata or SPSS.

        The name gives the format: ``.xlsx``, ``.parquet``, ``.feather``, ``.rds``, ``.RData``,
        ``.dta``, ``.sav`` or ``.zsav``, and otherwise CSV, which may be packed. Stata and SPSS
        files keep the codes of the file that was read. They cannot have mice's column names, so by
        default they get their own program's layout. With ``escape``, a label in a CSV file that a
        spreadsheet would run as a formula gets an apostrophe, which :func:`bayesmi.read` takes
        off. A ``DataWarning`` names each column that had to change its name, type or codes.
        """
        cohort = self._sets.cohort
        layouts.export(cohort, self, path, layout=layout, escape=escape, overwrite=overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one NetCDF file for :func:`bayesmi.load`. It holds the patient data."""
        from bayesmi.files.saved_format import save_record

        save_record(path, "imputations", replace(self, fit=None), overwrite)

    def __repr__(self) -> str:
        filled = [f"{name} ({cells.shape[1]})" for name, cells in self._sets.cells.items()]
        source = f"by method {self.method!r} with seed {self.seed}"
        if self.method == GIVEN:
            source = "made elsewhere"
        return (
            f"Imputations: {self.m} data sets of {len(self._sets.cohort.frame)} rows, {source}\n"
            f"Cells filled: {', '.join(filled) or 'none'}"
        )


def data_sets(imputations: Imputations) -> DataSets:
    """The cohort and the filled cells, for other parts of the package."""
    return imputations._sets


def spec_of(imputations: Imputations) -> ImputationSpec | None:
    """The method and options that they were made with, if that is known."""
    return imputations._spec


def count_imputations(cohort: Cohort, m: int | None) -> int:
    """``m``, or by default the percentage of incomplete rows, at least 20."""
    if m is None:
        return max(20, math.ceil(round(100 * cohort.incomplete_rows.mean(), 9)))
    check_count("m", m)
    return int(m)


def read_seed(seed: int | None) -> int:
    """``seed``, or a new one that can be reported and used again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)
