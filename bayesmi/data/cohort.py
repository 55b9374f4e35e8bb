"""A data frame checked against its formulas: what every method starts from."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.columns.frame import as_frame, get_column, to_numbers
from bayesmi.columns.measurement import How, Measurement, When, changed_rows, rows_with_value
from bayesmi.columns.variables import Variable
from bayesmi.data.groups import GROUP, Groups, read_groups, read_units
from bayesmi.data.outcome import Outcome
from bayesmi.data.reading_scales import ReadingScale, as_replicates
from bayesmi.data.readings import by_patient, encode_readings, numbers_of, rough_values
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Design, build_design, check_finite
from bayesmi.formula.parse import Formula, Formulas, Term, column, parse_formulas


class Stratified(Protocol):
    @property
    def strata(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class Cohort:
    """The fields hold all that was derived from the data, and they are what a file saves."""

    formula: Formulas
    frame: pd.DataFrame
    outcome: Outcome
    variables: Mapping[str, Variable]
    values: Values  # by row
    families: Mapping[str, str]  # those that the user named
    auxiliary: tuple[str, ...]
    designs: tuple[Design, ...]  # the analysis model of each cause
    imputation_designs: tuple[Design, ...]  # the same with auxiliary variables, and free offsets
    entry_terms: Values  # by patient
    outcome_functions: tuple[str, ...] = ()  # named as auxiliary, but left out
    by_value: tuple[str, ...] = ()  # categoricals whose numbers an inequality compares
    brackets: Values = field(default_factory=dict)  # see ``bracket``
    readings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # columns, by true value
    steady: tuple[str, ...] = ()  # among visits: the incomplete covariates that never change
    reading_scales: Mapping[str, tuple[ReadingScale, ...]] = field(default_factory=dict)
    source: Ints | None = None  # with stand-ins: the recorded patient that each patient copies
    blends: Values = field(default_factory=dict)  # of derived columns: a typical value in each row

    @functools.cached_property
    def formulas(self) -> tuple[Formula, ...]:
        """One for each cause."""
        return formula_by_cause(self.formula, self.outcome, self.by_value)

    @functools.cached_property
    def union_design(self) -> Design:
        """Every column and stratum of any cause, with constant effects."""
        designs = self.imputation_designs
        columns = tuple(dict.fromkeys(c for design in designs for c in design.columns))
        strata = tuple(dict.fromkeys(name for design in designs for name in design.strata))
        knots = {name: k for design in designs for name, k in design.knots.items()}
        return Design.constant(columns, strata, knots)

    @property
    def n_patients(self) -> int:
        return len(self.outcome.first)

    @property
    def n_strata(self) -> int:
        """Of all causes together."""
        return int(self.stratum(self.union_design).max()) + 1

    @property
    def cluster(self) -> str | None:
        """The column under ``cluster()``, which holds for every cause."""
        return next((f.cluster for f in self.formulas if f.cluster is not None), None)

    @functools.cached_property
    def groups(self) -> Groups | None:
        """Those of the ``frailty()``, which holds for every cause."""
        name = self.formulas[0].frailty
        return None if name is None else read_groups(self.frame, name)

    @property
    def grouping(self) -> str | None:
        """The column under ``frailty()`` or ``cluster()``."""
        return self.formulas[0].frailty or self.cluster

    @functools.cached_property
    def units(self) -> Groups:
        """The clusters, or else the patients."""
        return read_units(self.frame, self.outcome, self.cluster)

    def rewritten(self, **parts: Any) -> "Cohort":
        """With another ``cluster`` or ``frailty`` in every cause's formula."""
        texts = tuple(str(replace(own, **parts)) for own in self.formulas)
        return replace(self, formula=texts[0] if isinstance(self.formula, str) else texts)

    @property
    def outcome_columns(self) -> set[str]:
        return {name for formula in self.formulas for name in formula.response.columns}

    @property
    def factors(self) -> set[str]:
        """The variables under ``C()``."""
        return {f.columns[0] for formula in self.formulas for f in formula.factors if f.calls("C")}

    @property
    def plain(self) -> set[str]:
        """The variables that are neither under ``C()`` nor strata."""
        return set(self.variables) - self.factors - set(self.union_design.strata)

    @property
    def knots(self) -> dict[tuple[object, str], tuple[float, ...]]:
        found: dict[tuple[object, str], tuple[float, ...]] = {}
        for cause, design in zip(self.outcome.causes, self.designs, strict=True):
            found |= {(cause, name): tuple(k.tolist()) for name, k in design.knots.items()}
            for col, basis in zip(design.columns, design.bases, strict=True):
                if basis and basis.knots:
                    found[cause, f"tve({col.term})"] = basis.knots
        return found

    @functools.cached_property
    def incomplete(self) -> list[Variable]:
        """Variables with gaps: continuous first, then steady ones, then by their gaps and name."""
        gaps = {name: int(np.isnan(x).sum()) for name, x in self.values.items()}
        found = [v for v in self.variables.values() if gaps[v.name]]
        found.sort(key=lambda v: (gaps[v.name], v.name))
        return sorted(found, key=lambda v: (bool(v.levels), v.name not in self.steady))

    @functools.cached_property
    def known(self) -> Values:
        """``values``, with one that never changes on all of its patient's rows."""
        known = dict(self.values)
        if self.outcome.has_several_rows:
            for name in (variable.name for variable in self.incomplete):
                known[name] = known[name][rows_with_value(known[name], self.outcome.patient)]
        return known

    @functools.cached_property
    def incomplete_rows(self) -> Bools:
        return np.any([np.isnan(x) for x in self.known.values()], axis=0)

    @functools.cached_property
    def changing(self) -> Mapping[str, Bools]:
        """Each variable that changes within a patient, with the rows that show it."""
        if not self.outcome.has_several_rows:
            return {}
        found = {name: changed_rows(x, self.outcome.patient) for name, x in self.values.items()}
        return {name: rows for name, rows in found.items() if rows.any()}

    @functools.cached_property
    def imputed_by_visit(self) -> list[str]:
        """Those of them that have gaps."""
        return [variable.name for variable in self.incomplete if variable.name in self.changing]

    def measurement(self, name: str) -> Measurement:
        """As the data state it. A covariate's model may also find limits or rounding."""
        when: When = "by visit" if name in self.changing else "once"
        if self.outcome.subject is not None and name in self.gaps:
            when = "first visit" if name in self.steady else "by visit"
        how: How = "brackets" if name in self.brackets else "exact"
        return Measurement(when, "readings" if name in self.readings else how)

    @functools.cached_property
    def baseline(self) -> Values:
        """One value per patient: from the first row, or from any if the variable never changes."""
        return {name: x[self.outcome.first] for name, x in self.known.items()}

    def measured(self, name: str) -> Floats:
        """A variable's readings as recorded: (readings, patients)."""
        return by_patient(numbers_of(self.frame, self.readings[name]), self.outcome)

    def scales(self, name: str) -> tuple[ReadingScale, ...]:
        """The scale of each of a variable's readings. Without any, they are replicates."""
        return self.reading_scales.get(name) or as_replicates(len(self.readings[name]))

    @functools.cached_property
    def rough_values(self) -> Values:
        """``values``, with the mean reading, in the true value's unit, in a gap that has one."""
        rough = {
            name: rough_values(self.frame, name, columns, self.scales(name))
            for name, columns in self.readings.items()
        }
        return {**self.values, **self.blends, **{name: to_numbers(x) for name, x in rough.items()}}

    @functools.cached_property
    def approximate(self) -> Values:
        """``baseline``, with the mean reading in a gap that has one."""
        rough = {n: by_patient(self.rough_values[n][None], self.outcome)[0] for n in self.readings}
        rough |= {name: x[self.outcome.first] for name, x in self.blends.items()}
        return {**self.baseline, **rough}

    def measures(self, name: str) -> Bools:
        """The patients with a value of their own: for a steady variable, the first visits."""
        own = np.full(self.n_patients, self.measurement(name).when != "first visit")
        own[self.outcome.patient[self.outcome.entering]] = True
        return own

    def seen(self, name: str) -> Floats:
        """The values that show a variable's distribution."""
        x = self.approximate[name]
        return x[~np.isnan(x) & self.measures(name)]

    @functools.cached_property
    def gaps(self) -> Mapping[str, Ints]:
        """For each incomplete variable, the patients who lack it."""
        return {v.name: np.flatnonzero(np.isnan(self.baseline[v.name])) for v in self.incomplete}

    def lacks(self, name: str) -> Bools:
        """The patients whom a delta shifts. A stand-in is among them if its source is."""
        lacking = np.isnan(self.baseline[name])
        return lacking if self.source is None else lacking[self.source]

    def bracket(self, name: str) -> Floats:
        """(lower and upper, patients): where each gap is known to lie. An open end is infinite."""
        if name in self.brackets:
            return self.brackets[name]
        return np.outer([-np.inf, np.inf], np.ones(self.n_patients))

    def completed(self, fills: Values) -> dict[str, Floats]:
        """Every row's values, given a value for each patient in ``gaps``."""
        values = dict(self.values)
        for name, cells in fills.items():
            whole = self.baseline[name].copy()
            whole[self.gaps[name]] = cells
            values[name] = whole[self.outcome.patient]
        return values

    def random_fills(self, rng: np.random.Generator) -> dict[str, Floats]:
        """For each gap, an observed value drawn at random."""
        return {name: rng.choice(self.seen(name), len(gaps)) for name, gaps in self.gaps.items()}

    @functools.cached_property
    def typical_fills(self) -> dict[str, Floats]:
        """Observed values spread over the gaps, without random numbers."""
        fills = {}
        for j, (name, gaps) in enumerate(self.gaps.items()):
            seen = np.sort(self.seen(name))
            # Multiples of an irrational number, less their whole parts, cover (0, 1) evenly.
            shares = (gaps + 1) * (np.sqrt(2 + j) + np.pi) % 1
            spread, rough = seen[(shares * len(seen)).astype(int)], self.approximate[name][gaps]
            fills[name] = np.where(np.isnan(rough), spread, rough)
        return fills

    def stratum(self, design: Stratified, values: Values | None = None) -> Ints:
        """Each row's stratum, numbered from 0, in these data or in new ``values``."""
        known = np.zeros(len(self.frame), int)
        new = known if values is None else np.zeros(len(next(iter(values.values()))), int)
        for name in design.strata:
            variable = self.variables[name]
            size, own = len(variable.levels), variable.to_model(self.values[name])
            theirs = own if values is None else variable.to_model(values[name])
            found, known = np.unique(known * size + own, return_inverse=True)
            if not np.isin(new * size + theirs, found).all():
                raise BayesmiError(
                    f"newdata has a missing or unseen stratum of {listed(design.strata)}."
                )
            new = np.searchsorted(found, new * size + theirs)
        return new

    def encode(self, newdata: object, names: Sequence[str]) -> tuple[pd.Index, dict[str, Floats]]:
        """The index of new rows, and their values. An absent auxiliary column counts as gaps.

        So does an absent true value, if any of its readings is there.
        """
        frame = as_frame(newdata, "newdata")
        read = [name for name, own in self.readings.items() if frame.columns.isin(own).any()]
        for name in {*self.auxiliary, *read} - set(frame.columns):
            frame[name] = np.nan
        strict = self.factors | set(self.union_design.strata)
        values = {
            name: self.variables[name].encode(get_column(frame, name), strict=name in strict)
            for name in names
        }
        for design in self.imputation_designs:
            check_finite(design, values, frame)
        for name in (name for name in read if name in values):
            variable, columns = self.variables[name], self.readings[name]
            values |= encode_readings(frame, variable, columns, self.scales(name))
        if self.groups is not None:
            values[GROUP] = self.groups.encode(frame)
        return frame.index, values


def auxiliary_names(auxiliary: Sequence[str] | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys([auxiliary] if isinstance(auxiliary, str) else auxiliary or ()))


def formula_by_cause(
    formula: Formulas, outcome: Outcome, by_value: tuple[str, ...] = ()
) -> tuple[Formula, ...]:
    formulas = tuple(replace(own.absorbing(), by_value=by_value) for own in parse_formulas(formula))
    return formulas if len(formulas) > 1 else formulas * len(outcome.causes)


def build_designs(
    formulas: Sequence[Formula],
    added: Sequence[str],
    outcome: Outcome,
    variables: Mapping[str, Variable],
    values: Values,
) -> tuple[Design, ...]:
    """The design of each cause, with a term for each of the ``added`` columns."""
    extra = tuple(Term((column(name),)) for name in added)
    designs = []
    for k, formula in enumerate(formulas, 1):
        whole = replace(formula, terms=formula.terms + extra)
        designs.append(build_design(whole, variables, values, outcome.exit[outcome.event == k]))
    return tuple(designs)


def refuse_incomplete_strata(cohort: Cohort, design: Design) -> None:
    if gaps := [name for name in design.strata if np.isnan(cohort.values[name]).any()]:
        raise BayesmiError(
            f"The stratum {listed(gaps)} has gaps, and strata cannot be imputed. Complete it, or "
            "use it as an ordinary covariate."
        )
