"""A change of basis for columns that are all but collinear, such as year, year² and year³.

Their coefficients are huge and cancel. Newton's method then loses most of its digits, and cannot
tell them from coefficients that run to infinity. The same model in orthogonal columns has neither
fault.
"""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.formula.model_matrix import Design

MOST_INFLATION = 1e5


class Basis(NamedTuple):
    columns: Floats  # Fit to matrix @ columns,
    coefficients: Floats  # and coefficients @ that fit's are the original model's.


def better_basis(design: Design, matrix: Floats) -> Basis | None:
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
    return Basis(columns, columns[np.ix_(design.column_of, design.column_of)] * same_function)
