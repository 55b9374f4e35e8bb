"""Checks of a design against the data, made before any fitting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import refuse_rows
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Design, evaluate_columns


def check_finite(design: Design, values: Values, frame: pd.DataFrame) -> None:
    """Require every column to be a number wherever its variables are observed."""
    for column in design.columns:
        if not column.variables <= set(values):
            continue
        with np.errstate(all="ignore"):
            (x,) = evaluate_columns([column], values, design.knots, np)
        seen = ~np.any([np.isnan(values[name]) for name in column.variables], axis=0)
        bad = seen & ~(np.abs(x) < 1e150)
        refuse_rows(
            frame, bad, f"{column.name} is undefined or infinite", "Correct them or the term."
        )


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
