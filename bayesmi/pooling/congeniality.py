"""Whether an analysis lies within the model that its data were imputed under (Meng, 1994).

Imputed values carry only the associations that the imputation allowed, so anything else is biased
towards none. An analysis of one cause lies within the imputation's model when

1. its events are those of one modelled cause, with the same kind of hazard, the same patients at
   risk at each, and the same sampling;
2. that cause's strata divide the patients at least as finely as its own, and any frailty's groups
   are those of the imputation's frailty, or are told apart by its strata and terms; and
3. each of its columns x · f(t) is a combination of that cause's, give or take a baseline hazard,
   or is of a kind that the imputation added: a curve, a product or a change over time.

All three are judged on the coded data, so spelling, units and reference levels do not matter. An
analysis that uses no imputed column is not affected by the imputation at all. A reading counts as
the true value that it measures.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.groups import Groups, tells_apart
from bayesmi.data.outcome import TIE_TOLERANCE, Outcome
from bayesmi.errors import ImputationWarning, listed, quoted, warn
from bayesmi.formula.model_matrix import Column, Design
from bayesmi.pooling.data_sets import DataSets, Origin

# The share of a column's variance that may lie outside the imputation's model. A spline with fewer
# knots is never quite nested in one with more, since its knots lie elsewhere.
ROUNDING_SHARE = 1e-10
SPLINE_SHARE = 0.05


class OneCauseWarning(ImputationWarning):
    """Imputations for a Fine–Gray model were used in an analysis of every cause."""


def warn_if_outside(sets: DataSets, designs: Sequence[Design] | None = None) -> None:
    """Name all that the imputation lacks of ``designs``: by default, the cohort's own."""
    if sets.origin is None:
        return
    source, ours = sets.origin.sets, sets.study.sampling
    if (
        sets.cells
        and sets.origin.method != "given"
        and sets.own_weights is None
        and sets.study.estimand is None
        and ours.columns != source.study.sampling.columns
    ):
        ours.warn_if_unforeseen(source.cohort, source.study.sampling, source.cells)
    causes, analysed = sets.cohort.outcome.causes, sets.study.subdistribution
    outcomes: list[str] = []
    lacking: dict[str, list[Hashable]] = {}
    for k, design in enumerate(designs or sets.cohort.designs):
        if sets.cells.keys().isdisjoint(design.variables) or analysed not in (None, causes[k]):
            continue
        modelled = _modelled_cause(sets, sets.origin.sets, k)
        if isinstance(modelled, int):
            modelled = _other_hazard(sets, sets.origin, k, modelled) or modelled
        if isinstance(modelled, str):
            outcomes.append(modelled)
            continue
        for part in _lacking_parts(sets, design, k, sets.origin, modelled):
            lacking.setdefault(part, []).append(causes[k])
    parts = [
        part if len(own) == len(causes) else f"{part} for cause {listed(own)}"
        for part, own in lacking.items()
    ]
    of_one_cause = source.study.subdistribution is not None and analysed is None
    if outcomes or parts:
        subject = "The imputations' formula" if sets.origin.method == "given" else "The imputation"
        warn(
            f"{subject} did not include {', '.join([*dict.fromkeys(outcomes), *parts])}, which can "
            "bias this analysis. Impute with the outcome and every term that you will analyse.",
            OneCauseWarning if outcomes and of_one_cause else ImputationWarning,
        )


def _other_hazard(sets: DataSets, origin: Origin, k: int, j: int) -> str | None:
    """Words for our kind of hazard of cause k, unless the imputation's cause j has the same."""
    if origin.method == "given":
        return None
    source, cause = origin.sets, listed([sets.cohort.outcome.causes[k]])
    imputed, own = source.study.subdistribution, source.cohort.outcome.causes[j]
    had = "cause-specific hazards" if imputed is None else f"subdistribution={listed([imputed])}"
    if sets.study.subdistribution is not None and imputed != own:
        needed = f"subdistribution={listed([own])}"
        return (
            f"the subdistribution hazard of cause {cause} (it had {had}, and this needs {needed})"
        )
    if sets.study.subdistribution is None and imputed is not None:
        return f"cause-specific hazards (it had {had})"
    return None


def warn_if_imputed_as_proportional(sets: DataSets, tested: Sequence[Iterable[str]]) -> bool:
    """Name the terms, listed by cause, whose effects the imputation held constant. True if any.

    A test looks for change of no particular form, so any ``tve()`` in the imputation will do.
    """
    if sets.origin is None:
        return False
    source = sets.origin.sets
    assumed: list[str] = []
    for k, (design, terms) in enumerate(zip(sets.cohort.designs, tested, strict=True)):
        if sets.cells.keys().isdisjoint(design.variables):
            continue
        modelled = _modelled_cause(sets, source, k)
        constant = np.ones(len(design.columns), bool)
        if not isinstance(modelled, str):
            model = _imputation_design(source, modelled)
            theirs, ours = _columns(source, model, sets, design)
            varying = np.array([basis is not None for basis in model.bases], bool)
            constant = _outside(theirs[:, varying], ours, _is_spline(design))
            constant &= [not _was_added(source, modelled, c, varies=True) for c in design.columns]
        found = {design.columns[j].term for j in np.flatnonzero(constant)}
        assumed += [term for term in terms if term in found]
    if assumed:
        warn(
            f"The imputations assumed proportional hazards for {listed(dict.fromkeys(assumed))}, "
            "so this test has lost power. Impute with tve() around every term that you will test.",
            ImputationWarning,
        )
    return bool(assumed)


def _modelled_cause(sets: DataSets, source: DataSets, k: int) -> int | str:
    """The imputation's cause that is the analysis's cause k, or else words for what differs."""
    ours, theirs = sets.cohort.outcome, source.cohort.outcome
    written, events = sets.cohort.formulas[k].left, ours.event == k + 1
    if not (_is_rescaled(ours, theirs) or _same_risk_sets(ours, theirs, events)):
        return f"the times of {written} (it had {source.cohort.formulas[0].left})"
    # Follow-up may be cut short, which only drops the last terms of the partial likelihood.
    followed = theirs.exit <= theirs.exit[events].max()
    for j in range(len(theirs.causes)):
        if np.array_equal(events, followed & (theirs.event == j + 1)):
            return j
    codes = np.unique(theirs.event[events])
    if len(codes) > 1 and codes.min() > 0:
        merged = listed(theirs.causes[code - 1] for code in codes)
        return f"the events of {written} as one cause (it kept {merged} apart)"
    which = "the events" if len(ours.causes) == 1 else f"cause {listed([ours.causes[k]])}"
    return f"{which} of {written} (it had {source.cohort.formulas[0].left})"


def _is_rescaled(ours: Outcome, theirs: Outcome) -> bool:
    """Whether only the unit differs. The tie rule may then have merged a few more times."""
    unit = ours.exit.max() / theirs.exit.max()
    noise = 10 * TIE_TOLERANCE * max(1.0, unit, ours.exit.max())
    gaps = np.abs([ours.start - unit * theirs.start, ours.exit - unit * theirs.exit])
    return bool(gaps.max() <= noise)


def _same_risk_sets(ours: Outcome, theirs: Outcome, events: Bools) -> bool:
    def events_passed(outcome: Outcome) -> Ints:
        """How many of the events come before each row's entry, and up to its exit."""
        entry = np.full(len(events), -1.0) if outcome.entry is None else outcome.entry
        return np.searchsorted(np.sort(outcome.exit[events]), [entry, outcome.exit], side="right")

    return np.array_equal(events_passed(ours), events_passed(theirs))


def _imputation_design(source: DataSets, j: int) -> Design:
    """Cause j's design, less any time-varying effect that the method could not honour."""
    design = source.cohort.imputation_designs[j]
    pairs = zip(design.columns, design.bases, strict=True)
    return replace(design, bases=tuple(b if c.term in source.varying else None for c, b in pairs))


def _lacking_parts(sets: DataSets, design: Design, k: int, origin: Origin, j: int) -> list[str]:
    """The terms, time-varying effects and strata of ``design`` that cause j's model lacks."""
    source = origin.sets
    model = _imputation_design(source, j)
    if design is source.cohort.designs[j] and source.varying.issuperset(design.varying_terms):
        return []
    design, events = design.with_free_offsets(), sets.cohort.outcome.event == k + 1
    their_x, our_x = _columns(source, model, sets, design)
    their_f, our_f = _coordinates(
        model.functions(source.cohort.outcome.exit[events]),
        design.functions(sets.cohort.outcome.exit[events]),
    )
    # A product of a column and a function of time has the products of their coordinates.
    theirs = linalg.khatri_rao(their_x[:, model.column_of], their_f[:, model.function_of])
    ours = linalg.khatri_rao(our_x[:, design.column_of], our_f[:, design.function_of])
    varies = design.function_of > 0
    in_time = np.array([basis is not None and basis.form == "spline" for basis in design.bases])
    is_spline = _is_spline(design)[design.column_of] | (varies & in_time[design.column_of])
    outside = _outside(theirs, ours, is_spline)
    coefficients = zip(design.column_of, varies, strict=True)
    outside &= [not _was_added(source, j, design.columns[i], own) for i, own in coefficients]
    if origin.method == "given":
        # Nothing says in what form a column outside the formula was imputed.
        unstated = [{name} for name in source.cohort.auxiliary]
        stated = np.array([column.variables not in unstated for column in design.columns])
        outside &= varies | stated[design.column_of]
    if source.cohort.groups is not None:
        # The frailty gave each group an effect of its own.
        of_group = np.array([c.variables == {source.cohort.groups.name} for c in design.columns])
        outside &= varies | ~of_group[design.column_of]

    def terms(chosen: Bools) -> list[str]:
        return list(dict.fromkeys(design.columns[i].term for i in design.column_of[chosen]))

    absent = terms(outside & ~varies)
    parts = [repr(term) for term in absent]
    parts += [
        f"this time-varying effect of {term!r}" for term in terms(outside) if term not in absent
    ]
    strata = _lacking_strata(source.cohort.stratum(model), design.strata, sets.cohort.values)
    parts += [f"strata({quoted(name)})" for name in strata]
    groups = sets.cohort.groups
    if groups is not None and not _knew_groups(groups, origin, model):
        parts.append(f"frailty({quoted(groups.name)})")
    return parts


def _was_added(source: DataSets, j: int, column: Column, varies: bool) -> bool:
    cause = source.cohort.outcome.causes[j]
    return any(term.allows(cause, column, varies) for term in source.added_terms)


def _knew_groups(groups: Groups, origin: Origin, model: Design) -> bool:
    cohort = origin.sets.cohort
    if origin.method == "given" and groups.name in cohort.auxiliary:
        return True
    if cohort.groups is not None:
        ours, theirs = pd.factorize(groups.index)[0], pd.factorize(cohort.groups.index)[0]
        if np.array_equal(ours, theirs):
            return True
    return tells_apart(groups, model.matrix(origin.sets.values(0)), cohort.stratum(model))


def _lacking_strata(stratum: Ints, names: Sequence[str], values: Mapping[str, Floats]) -> list[str]:
    """The named columns that vary within a stratum."""
    _, first = np.unique(stratum, return_index=True)
    return [name for name in names if (values[name] != values[name][first][stratum]).any()]


def _is_spline(design: Design) -> Bools:
    return np.array([any(p.spline_term is not None for p in c.parts) for c in design.columns], bool)


def _columns(
    source: DataSets, model: Design, sets: DataSets, design: Design
) -> tuple[Floats, Floats]:
    """Both designs' columns in the first data set, less what the imputation's strata absorb."""
    stratum = source.cohort.stratum(model)

    def within_strata(matrix: Floats) -> Floats:
        centred = matrix - matrix.mean(axis=0)
        size = np.linalg.norm(centred, axis=0)
        for column in centred.T:
            column -= (np.bincount(stratum, column) / np.bincount(stratum))[stratum]
        return np.where(np.linalg.norm(centred, axis=0) > 1e-10 * size, centred, 0.0)

    values = source.values(0)
    true = {
        own: values[name] for name, columns in source.cohort.readings.items() for own in columns
    }
    theirs, ours = model.matrix(values), design.matrix(sets.values(0) | true)
    return _coordinates(within_strata(theirs), within_strata(ours))


def _coordinates(theirs: Floats, ours: Floats) -> tuple[Floats, Floats]:
    """Two sets of columns at length 1, in a short basis that keeps every angle between them."""
    both = np.hstack([theirs, ours])
    length = np.linalg.norm(both, axis=0)
    short = np.asarray(np.linalg.qr(both / np.where(length > 0, length, 1.0), mode="r"))
    return short[:, : theirs.shape[1]], short[:, theirs.shape[1] :]


def _outside(theirs: Floats, ours: Floats, is_spline: Bools) -> Bools:
    """Which of our columns are not combinations of theirs.

    Each is judged by what it adds to those accepted before it: year³ is all but a combination of
    year and year², and yet the little that is left is what its coefficient measures.
    """
    span = linalg.orth(theirs, rcond=1e-12) if theirs.size else theirs
    accepted = np.zeros((len(ours), 0))
    outside = np.zeros(ours.shape[1], bool)
    for j, column in enumerate(ours.T):
        added = _residual(column, accepted)
        length = np.linalg.norm(added)
        if length < 1e-10:
            continue
        share = np.sum(_residual(added / length, span) ** 2)
        exact = np.linalg.norm(_residual(column, span)) < 1e-12
        outside[j] = not exact and share > (SPLINE_SHARE if is_spline[j] else ROUNDING_SHARE)
        if not outside[j]:
            accepted = np.column_stack([accepted, added / length])
    return outside


def _residual(column: Floats, basis: Floats) -> Floats:
    """What an orthonormal basis leaves of a column. The second pass removes rounding error."""
    for _ in range(2):
        column = column - basis @ (basis.T @ column)
    return column
