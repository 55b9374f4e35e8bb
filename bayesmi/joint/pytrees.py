"""Frozen dataclasses that compiled code can take as arguments.

Compiled code depends on the ``static`` fields and on the shapes of the others. Nothing that is
estimated from data may be static, or every data set would be compiled afresh.
"""

from dataclasses import MISSING, dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

from bayesmi.columns.variables import Variable

T = TypeVar("T")

PYTREES: list[type] = []
"""Every class made by ``pytree``: what a model is built of, and so what a file may hold."""


def static(default: object = MISSING) -> Any:
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    PYTREES.append(unsaved_pytree(cls))
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def unsaved_pytree(cls: type[T]) -> type[T]:
    """For what is derived from a model, and so is no part of any file's format."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


jax.tree_util.register_dataclass(
    Variable,
    data_fields=["centre", "scale"],
    meta_fields=["name", "family", "levels", "labelled", "scored"],
)
