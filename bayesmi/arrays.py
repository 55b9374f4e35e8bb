"""Names for the kinds of array that the package passes around."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

Values: TypeAlias = Mapping[str, Floats]
"""One array per variable: its numbers, or the positions of its labels. NaN is missing."""

Namespace: TypeAlias = ModuleType
"""``numpy`` or ``jax.numpy``; always passed as ``xp``.

A function that takes it is annotated as NumPy runs it. Under JAX its arrays are ``jax.Array``.
"""


Picked = TypeVar("Picked", Floats, Ints, Bools)
"""An array whose elements keep their kind."""


def repeated(counts: Ints) -> tuple[Ints, Ints]:
    """Each position repeated by its count, and the number of each repeat from 0."""
    position = np.repeat(np.arange(len(counts)), counts)
    return position, np.arange(len(position)) - (np.cumsum(counts) - counts)[position]
