"""Backward selection of whole terms by the pooled Wald test (Wood, White and Royston, 2008)."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.analysis.fine_gray import fit_as_designed
from bayesmi.analysis.selection import Selection, with_formulas
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_number, unknown
from bayesmi.formula.expression import Node
from bayesmi.formula.parse import Formula, Term
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.cox.fit import (
    Fits,
    check_features,
    fit_cause,
    fitted_causes,
    needs_sandwich,
)

AIC_ALPHA = 0.157  # A test of one coefficient at this level chooses as AIC does.
COLUMNS = ["cause", "step", "term", "statistic", "df", "p", "dropped", "selected"]


def read_kept(cohort: Cohort, alpha: float, keep: str | Iterable[str]) -> set[str]:
    """The terms that ``keep`` names, by themselves or by their one column."""
    if alpha != 1:
        check_number("alpha", alpha, 0, 1)
    if not isinstance(keep, Iterable):
        raise BayesmiError(f"keep must list terms, as in keep=['age']; found {keep!r:.80}.")
    terms, kept = [term for formula in cohort.formulas for term in formula.terms], set()
    for name in [keep] if isinstance(keep, str) else keep:
        found = {term.name for term in terms if _is_named(term, str(name))}
        if not found:
            raise unknown("term in keep", name, dict.fromkeys(term.name for term in terms))
        kept |= found
    return kept


def _is_named(term: Term, name: str) -> bool:
    spellings = (term.name, f"tve({term.name})", f"`{term.name}`")
    squeezed = [spelling.replace(" ", "") for spelling in spellings]
    return term.columns == {name} or name.replace(" ", "") in squeezed


def select_backward(
    sets: DataSets, alpha: float, keep: str | Iterable[str], ties: str
) -> Selection:
    cohort, kept = sets.cohort, read_kept(sets.cohort, alpha, keep)
    check_features(sets, False, ties)
    chosen, rows = list(cohort.formulas), []
    for k in fitted_causes(sets):
        for step in range(1, len(chosen[k].terms) + 1):
            tests = _tests(with_formulas(sets, chosen), k, ties)
            free = _free_terms(chosen[k], kept)
            worst = max(free, key=lambda term: tests[term.name]["p"], default=None)
            dropped = worst.name if worst and tests[worst.name]["p"] > alpha else None
            rows += [
                {"cause": cohort.outcome.causes[k], "step": step, "term": name, **test}
                | {"dropped": name == dropped, "selected": dropped is None}
                for name, test in tests.items()
            ]
            if dropped is None:
                break
            chosen[k] = replace(chosen[k], terms=tuple(t for t in chosen[k].terms if t != worst))
    final = with_formulas(sets, chosen)
    warn_if_outside(final)
    steps = pd.DataFrame(rows, columns=COLUMNS).astype({"dropped": bool, "selected": bool})
    return Selection(final.cohort.formula, fit_as_designed(final, ties), steps)


def _tests(sets: DataSets, k: int, ties: str) -> dict[str, dict[str, float]]:
    design = sets.cohort.designs[k]
    rubin = Fits((fit_cause(sets, design, k, ties),), needs_sandwich(sets)).stacked
    owner = np.array([column.term for column in design.columns])[design.column_of]
    return {term: rubin.wald(np.flatnonzero(owner == term)) for term in design.terms}


def _free_terms(formula: Formula, kept: Collection[str]) -> Sequence[Term]:
    """Those that may go now."""
    terms = formula.terms
    return [t for t in terms if t.name not in kept and not any(_supports(t, u) for u in terms)]


def _supports(term: Term, other: Term) -> bool:
    """Whether it stands under the other, as x does under x:z, I(x * z) and I(x**2).

    So does log(x) under I(log(x)**2), and I(x**2) under I(x**3), but not I(x**2) under x:z.
    """
    if not term.columns <= other.columns:
        return False
    ours, theirs = _powers(term), _powers(other)
    if ours < theirs:
        return True
    if len(term.factors) < len(other.factors):
        # Another form of a column, such as its spline, is the product's main effect too.
        return not any(0 < theirs[base] < power for base, power in ours.items())
    is_plain = all(factor.kind == "column" for factor in term.factors)
    nodes = (node for factor in other.factors for node in factor.walk())
    return is_plain and any(node.calls("power", "multiply") for node in nodes)


def _powers(term: Term) -> Counter[str]:
    """The term as a product: each expression in it, and its whole power."""

    def of(node: Node) -> Counter[str]:
        if node.calls("I", "multiply"):
            return sum(map(of, node.args), Counter())
        if node.calls("power") and node.args[1].value in range(2, 100):
            return Counter({base: n * node.args[1].value for base, n in of(node.args[0]).items()})
        return Counter([node.source] if node.columns else [])

    return sum(map(of, term.factors), Counter())
