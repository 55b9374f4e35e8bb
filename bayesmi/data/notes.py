"""Readings of the formula and the data that their owner should confirm."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.columns.families import Nominal
from bayesmi.columns.frame import get_column, holds_numbers, name_rows
from bayesmi.columns.variables import Variable, sorted_levels
from bayesmi.data.cohort import Cohort
from bayesmi.data.reading_scales import on_scales
from bayesmi.errors import listed, quoted
from bayesmi.files.cells.spelling import on_look_alikes
from bayesmi.formatting import level_text
from bayesmi.formula.labels import inequalities, order_note
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.parse import Formula

LEAST_CHAINED = 10
MOSTLY = 0.9
FEW_VALUES = 8
LEAST_FOR_RARE = 20  # patients, among whom a level that one has stands out
# A group this large in which nobody has a value is worth a warning. Smaller ones arise by chance.
UNMEASURED_PATIENTS = 5
# Values that chance would have made differ from their group's first, before that looks deliberate.
LEAST_EXPECTED_TO_DIFFER = 10
MOST_ROWS_OF_PATIENT = 20  # on average
_CODES = (-9999, -999, -99, -9, 99, 888, 999, 9999, 99999)
_STATUS_CODES = (8, 9, 77, 88, 97, 98, 99, 777, 888, 998, 999, 9999, 99999)


def notes_on(cohort: Cohort) -> list[str]:
    """All of them."""
    return [
        *on_formulas(cohort.formulas, cohort.frame),
        *on_strata(cohort.designs, cohort.formulas),
        *on_status(cohort.formulas, cohort.frame),
        *on_chained_rows(cohort),
        *(note for variable in cohort.variables.values() for note in on_column(cohort, variable)),
        *on_rare_levels(cohort),
        *on_gaps(cohort),
        *on_readings(cohort),
    ]


def on_formulas(formulas: Sequence[Formula], frame: pd.DataFrame) -> list[str]:
    """Powers that add nothing, and inequalities in an order that may not be the one meant."""
    found: list[str | None] = []
    for formula in formulas:
        found += formula.notes
        for name, source in inequalities([formula.response.status, *formula.factors]):
            series = get_column(frame, name)
            if not (name in formula.by_value or holds_numbers(series)):
                found.append(order_note(source, series, sorted_levels(series)))
    return [note for note in dict.fromkeys(found) if note]


def on_strata(designs: Sequence[Design], formulas: Sequence[Formula]) -> list[str]:
    """Terms that were written, but have no coefficient."""
    absorbed = dict.fromkeys(term.name for formula in formulas for term in formula.absorbed)
    fitted = {term for design in designs for term in design.terms}
    return [
        f"{name!r} has no coefficient: the baseline hazards of the strata hold its effect."
        for name in absorbed
        if name not in fitted
    ]


def on_status(formulas: Sequence[Formula], frame: pd.DataFrame) -> list[str]:
    """Values of the status that look like codes for "unknown"."""
    found = []
    for response in (formula.response for formula in formulas):
        named = [node.value for node in response.status.walk() if node.kind == "constant"]
        named += response.censored or ()
        for name in response.status.columns:
            series = get_column(frame, name)
            values = series.drop_duplicates().tolist()
            for code in values:
                if code not in named and _is_status_code(code, values):
                    reading = "a cause" if response.status.kind == "column" else "a known outcome"
                    found.append(
                        f"The status {name!r} is {code:g} in "
                        f"{name_rows(frame, (series == code).to_numpy(bool))}, which is read as "
                        f"{reading}. If it means unknown, correct or remove those rows."
                    )
    return list(dict.fromkeys(found))


def _is_status_code(value: object, values: Sequence[object]) -> bool:
    """A third value that is negative, or a usual code that does not continue the numbering."""
    if not isinstance(value, int | float) or not 2 < len(values) <= 20:
        return False
    return value < 0 or (value in _STATUS_CODES and value - 1 not in values)


def on_gaps(cohort: Cohort) -> list[str]:
    """What may bias the imputations."""
    left_out = [
        f"The auxiliary {name!r} is a function of the outcome, so it is left out of the hazard "
        "and of the covariate models. The imputation has the outcome already, and would be "
        "biased by using it twice."
        for name in cohort.outcome_functions
    ]
    shared = [] if groups_may_be_patients(cohort) else on_shared(cohort)
    return [*left_out, *_on_unmeasured(cohort), *shared]


def on_readings(cohort: Cohort) -> Iterator[str]:
    for name in (name for name in cohort.readings if name in cohort.reading_scales):
        measured = np.vstack([cohort.baseline[name], cohort.measured(name)])
        yield from on_scales(name, cohort.readings[name], measured, cohort.scales(name))


def _on_unmeasured(cohort: Cohort) -> Iterator[str]:
    """Levels of a factor, stratum or frailty in which an incomplete covariate is never observed."""
    variables, values, patient = (
        dict(cohort.variables),
        dict(cohort.rough_values),
        cohort.outcome.patient,
    )
    # A baseline value that is recorded on one row holds on the patient's others.
    for name in (name for name in cohort.gaps if name not in cohort.imputed_by_visit):
        values[name] = cohort.approximate[name][patient]
    if cohort.groups is not None and cohort.groups.name not in variables:
        name, labels = cohort.groups.name, tuple(cohort.groups.labels)
        variables[name] = Variable(name, Nominal(len(labels)), labels, labelled=True)
        values[name] = 1.0 * cohort.groups.index
    for name, x in values.items():
        seen = ~np.isnan(x)
        if seen.all():
            continue
        for factor in (v for v in variables.values() if v.levels and v.name != name):
            groups = values[factor.name]
            if len(x) < 2 * UNMEASURED_PATIENTS * len(factor.levels):
                continue  # Chance alone empties groups as small as matched sets.
            empty = [
                factor.levels[j]
                for j in np.flatnonzero(~np.isin(factor.points, groups[seen]))
                if len(np.unique(patient[groups == factor.points[j]])) >= UNMEASURED_PATIENTS
            ]
            if empty:
                yield (
                    f"{name!r} is never observed where {factor.name!r} is {listed(empty)}. Its "
                    "values there are borrowed from the other levels, which the data cannot "
                    "check. Compare with an analysis that leaves those patients out."
                )


def shared_covariates(cohort: Cohort) -> list[str]:
    """Incomplete ones that belong to a frailty's group or a cluster, and not to each member."""
    if cohort.grouping is None:
        return []
    group, found = pd.factorize(cohort.frame[cohort.grouping])[0][cohort.outcome.first], []
    for name in (n for n, x in cohort.gaps.items() if len(x) and n not in cohort.imputed_by_visit):
        seen = pd.Series(cohort.baseline[name]).dropna()
        by_group = seen.groupby(group[seen.index])
        chance = 1 - (seen.value_counts(normalize=True) ** 2).sum()
        expected = chance * (len(seen) - by_group.ngroups)
        if expected >= LEAST_EXPECTED_TO_DIFFER and by_group.nunique().max() == 1:
            found.append(name)
    return found


def groups_may_be_patients(cohort: Cohort) -> bool:
    if cohort.grouping is None or cohort.formulas[0].response.id is not None:
        return False
    return len(cohort.frame) <= MOST_ROWS_OF_PATIENT * cohort.frame[cohort.grouping].nunique()


def on_shared(cohort: Cohort) -> Iterator[str]:
    for name in shared_covariates(cohort):
        yield (
            f"{name!r} never varies within one {cohort.grouping!r}, but each of its gaps is "
            "imputed separately, so a group may be given several values and the chains may not "
            f"converge. If the groups are patients, add id={quoted(str(cohort.grouping))} inside "
            "Surv(). Otherwise complete it first."
        )


def far_out(values: Floats) -> Bools:
    """A few values that are over 20 SDs of the rest from the median, and ten times as far as any.

    The second condition spares a long tail, whose values thin out without such a leap.
    """
    distance = np.abs(values - np.nanmedian(values))
    order = np.argsort(-distance)[: np.sum(~np.isnan(values))]
    most = max(3, len(order) // 100) if len(order) >= 20 else 0
    ranked = distance[order[: most + 1]]
    for count in np.flatnonzero(ranked[:-1] > 10 * ranked[1:])[::-1] + 1:
        if 0 < 20 * values[order[count:]].std() < ranked[count - 1]:
            return distance >= ranked[count - 1]
    return np.zeros(len(values), bool)


def on_rare_levels(cohort: Cohort) -> Iterator[str]:
    """Levels that have a hazard ratio, and one patient."""
    if cohort.n_patients < LEAST_FOR_RARE:
        return
    used = {name for design in cohort.designs for own in design.columns for name in own.variables}
    for name, variable in cohort.variables.items():
        is_factor = variable.labelled or name in cohort.factors or len(variable.levels) == 2
        if name not in used or not is_factor:
            continue
        patients = pd.Series(cohort.outcome.patient).groupby(cohort.values[name]).nunique()
        levels = zip(variable.levels, variable.points, strict=True)
        if lone := [level for level, point in levels if patients.get(point) == 1]:
            yield (
                f"{name!r} has only one patient at the level {listed(map(level_text, lone))}, so a "
                "hazard ratio for or against it says nothing of other patients. Merge it with "
                "another level."
            )


def on_column(cohort: Cohort, variable: Variable) -> list[str]:
    name, frame = variable.name, cohort.frame
    values, chosen = cohort.rough_values[name], name in cohort.families
    if variable.labelled:
        return list(on_look_alikes(name, variable.levels))
    found = []
    distinct = np.unique(values[~np.isnan(values)])
    if (variable.scored or not variable.levels) and not chosen and len(distinct) <= FEW_VALUES:
        found.append(
            f"{name!r} has only {len(distinct)} values and is treated as continuous. "
            f"Write C({quoted(name)}), or make it categorical, if they are categories."
        )
    rest = distinct[~np.isin(distinct, _CODES)]
    if len(rest) < 2:
        return found
    lowest, highest = rest[0], rest[-1]
    for code in np.intersect1d(distinct, _CODES):
        if max(code - highest, lowest - code) > highest - lowest:
            found.append(
                f"{name!r} holds {code:g}, far from its other values, and it is read as a number. "
                f"If it means missing, declare it: --na {code:g}, or read(path, na=[{code:g}])."
            )
            values = np.where(values == code, np.nan, values)
    far = far_out(values)
    if far.any() and not variable.levels:
        others = values[~far]
        sds = np.abs(values[far] - np.nanmean(others)).min() / np.nanstd(others)
        found.append(
            f"{name!r} is {listed(values[far], 5)} in {name_rows(frame, far)}, {sds:,.0f} SDs from "
            "its other values, which is enough to decide a fit. If that is a mistake, correct it "
            "or make it missing."
        )
    return found


def on_chained_rows(cohort: Cohort) -> list[str]:
    """For rows with no ``id=``, if nearly every late one starts where another row ends.

    Rounded times do so by chance, so those count only if the other is the row just before.
    """
    # With no gaps, a cluster or a frailty says all that the analysis needs of patients.
    is_grouped = cohort.cluster is not None or cohort.groups is not None
    if cohort.formulas[0].response.id or (is_grouped and not cohort.incomplete):
        return []
    start, exit_ = cohort.outcome.start, cohort.outcome.exit
    late = np.flatnonzero(start > start.min())
    follows = start[late] == exit_[late - 1]
    if len(np.unique(exit_)) > MOSTLY * len(exit_):
        follows = np.isin(start[late], exit_) & ~pd.Series(start[late]).duplicated().to_numpy()
    if len(late) < LEAST_CHAINED or follows.mean() < MOSTLY:
        return []
    return [
        f"{follows.sum()} rows start where another ends, as one patient's intervals do, but each "
        "row is taken for a patient. If they belong together, name the patient's column, as in "
        "Surv(start, stop, status, id=patient)."
    ]
