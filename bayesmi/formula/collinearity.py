"""Collinear columns are refused. Nearly collinear ones, such as powers of a year, change basis.

Their coefficients are huge and cancel. Newton's method then loses most of its digits, and cannot
tell them from coefficients that run to infinity. The same model in orthogonal columns has neither
fault.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Design

MOST_INFLATION = 1e5


def dependencies(gram: Floats, tolerance: float = 1e-12) -> list[list[int]]:
    """Sets of linearly dependent columns, from a cross-product matrix with diagonal near 1."""
    found, kept = [], []
    rest = gram.copy()
    for j in range(len(gram)):
        if rest[j, j] > tolerance:
            kept.append(j)
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j:, j]) / rest[j, j]
        else:
            weights = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
            found.append([k for k, w in zip(kept, weights, strict=True) if abs(w) > 1e-5] + [j])
    return found


def _dependent_columns(matrix: Floats) -> list[list[int]]:
    centred = matrix - matrix[:1]
    centred -= centred.mean(axis=0)
    norm = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    centred /= np.where(norm > 0, norm, 1.0)
    return dependencies(centred.T @ centred)


def check_rank(design: Design, values: Values) -> None:
    """Refuse columns that are constant or collinear wherever they are all observed."""
    matrix = design.matrix(values)
    seen = ~np.isnan(matrix)
    size = len(design.columns)
    if size >= len(matrix):
        raise BayesmiError(f"{len(matrix)} rows cannot support {size} coefficients. Use fewer.")
    # Suspects come from the rows that a group of columns shares. Each is then judged on all the
    # rows that have it, since a level may be absent from the complete cases by chance.
    always_seen = np.flatnonzero(seen.all(axis=0))
    groups = {tuple(range(size)), tuple(always_seen.tolist())}
    if seen.all(axis=1).sum() < 2 * size:
        for j in range(size):
            seen_with_j = np.flatnonzero(seen[seen[:, j]].all(axis=0))
            groups.add(tuple(seen_with_j.tolist()))
    for group in sorted(groups - {()}):
        rows = seen[:, group].all(axis=1)
        if rows.sum() <= len(group):
            continue
        for suspects in _dependent_columns(matrix[:, group][rows]):
            chosen = [group[i] for i in suspects]
            shared = matrix[:, chosen][seen[:, chosen].all(axis=1)]
            varied = len(chosen) == 1 or (np.ptp(shared, axis=0) > 0).all()
            if varied and _dependent_columns(shared):
                raise not_identified([design.columns[i].name for i in chosen])


def not_identified(names: Sequence[str], where: str = "") -> BayesmiError:
    if len(names) == 1:
        return BayesmiError(
            f"The term {names[0]!r} is constant{where}. Remove it, or merge levels."
        )
    return BayesmiError(
        f"The terms {listed(names)} are collinear{where}: one is a combination of the others. "
        "Remove one."
    )


class ChangeOfBasis(NamedTuple):
    columns: Floats  # Fit to matrix @ columns,
    coefficients: Floats  # and coefficients @ that fit's are the original model's.


def better_basis(design: Design, matrix: Floats) -> ChangeOfBasis | None:
    """Make orthogonal the centred columns whose variance inflation is vast; None if none has it.

    The other columns are left alone, so that one which does run to infinity keeps its name.
    """
    gram = matrix.T @ matrix
    length = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and length.all()):
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(length, length))
    inflation = (vectors**2 / np.maximum(values, 1e-16)).sum(axis=1)
    tangled = np.flatnonzero(inflation > MOST_INFLATION).tolist()
    if not tangled:
        return None
    # Taking one column from another keeps the model only if it has all the other's time functions.
    tangled.sort(key=lambda j: design.bases[j] is None)
    unit, columns = matrix / length, np.eye(len(length))
    for place, j in enumerate(tangled):
        earlier = [i for i in tangled[:place] if design.bases[j] in (None, design.bases[i])]
        weights = np.linalg.lstsq(unit[:, earlier], unit[:, j], rcond=None)[0]
        if np.linalg.norm(unit[:, j] - unit[:, earlier] @ weights) < 1e-10:
            return None  # They are collinear outright, which the fit will report.
        columns[earlier, j] = -weights * length[j] / length[earlier]
    same_function = np.equal.outer(design.function_of, design.function_of)
    return ChangeOfBasis(
        columns, columns[np.ix_(design.column_of, design.column_of)] * same_function
    )
