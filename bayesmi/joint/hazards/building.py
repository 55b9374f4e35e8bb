"""From the model of a formula to the one whose hazards have the added terms too."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesmi.data.cohort import Cohort
from bayesmi.joint.hazards.additions import Addition, Additions
from bayesmi.joint.hazards.baseline import cell_means
from bayesmi.joint.hazards.proportional import Hazard, Hazards
from bayesmi.joint.model import Model
from bayesmi.joint.terms import Terms


def with_additions(model: Model, cohort: Cohort, chosen: Mapping[str, Sequence[Addition]]) -> Model:
    """``chosen`` is by the name of the hazard."""
    designs = [addition.design for own in chosen.values() for addition in own]
    if not designs:
        return model
    typical, knots = cohort.completed(cohort.typical_fills), dict(model.design.knots)
    centres = dict(zip(model.design.columns, model.design.centre.tolist(), strict=True))
    for design in designs:
        knots |= design.knots
        for column, x in zip(design.columns, design.matrix(typical).T, strict=True):
            centres.setdefault(column, float(x.mean()))
    continuous, discrete = ([c.name for c in own] for own in (model.continuous, model.discrete))
    terms = Terms.build(centres, knots, continuous, discrete)

    def enriched(part: Hazards) -> Hazards:
        hazards = (_hazard(h, chosen[h.name], model.design, terms, cohort) for h in part.hazards)
        return replace(part, hazards=tuple(hazards), added=_additions(part, chosen))

    censoring = None if model.censoring is None else enriched(model.censoring)
    return replace(model, design=terms, causes=enriched(model.causes), censoring=censoring)


def _hazard(
    hazard: Hazard, additions: Sequence[Addition], old: Terms, new: Terms, cohort: Cohort
) -> Hazard:
    """The added coefficients come after the formula's. The baseline keeps its cells."""
    columns = [old.columns[j] for j in hazard.columns]
    functions, baseline = list(hazard.functions), hazard.baseline
    event_times = cohort.outcome.exit[hazard.timing.events(cohort)]
    for design in (addition.design for addition in additions):
        n_before = baseline.functions.shape[1]
        columns += [design.columns[j] for j in design.column_of]
        functions += [n_before + f - 1 if f > 0 else 0 for f in design.function_of.tolist()]
        in_cells = cell_means(design, baseline.edges, event_times)[:, 1:]
        baseline = replace(baseline, functions=np.hstack([baseline.functions, in_cells]))
    places = tuple(new.columns.index(column) for column in columns)
    return replace(hazard, columns=places, functions=tuple(functions), baseline=baseline)


def _additions(part: Hazards, chosen: Mapping[str, Sequence[Addition]]) -> Additions | None:
    every = [addition for hazard in part.hazards for addition in chosen[hazard.name]]
    if not every:
        return None
    blocks = []
    for hazard in part.hazards:
        own = chosen[hazard.name]
        block = np.zeros((len(hazard.terms), 0))
        if own:
            explained = np.hstack([addition.explained for addition in own])
            block = np.vstack([-explained, linalg.block_diag(*(a.root for a in own))])
        blocks.append(block)
    ends = np.cumsum([len(block) for block in blocks])[:-1]
    return Additions(
        terms=tuple(addition.term for addition in every),
        sizes=tuple(addition.root.shape[1] for addition in every),
        weights=tuple(np.split(linalg.block_diag(*blocks), ends)),
    )
