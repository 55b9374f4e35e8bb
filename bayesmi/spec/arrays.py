"""Type names for code that runs on NumPy and JAX arrays alike."""

from collections.abc import Mapping
from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy or JAX array."""

Namespace: TypeAlias = Any
"""``numpy`` or ``jax.numpy``; always passed as ``xp``."""

Values: TypeAlias = Mapping[str, Array]
"""One float array per variable: its numbers, or the positions of its labels. NaN is missing."""
