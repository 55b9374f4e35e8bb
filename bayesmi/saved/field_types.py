"""Every field of a loaded record must have the type that its class declares."""

import dataclasses
import functools
import numbers
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.errors import BayesmiError

_NUMBERS = {int: numbers.Integral, float: numbers.Real}


def checked_records(value: object) -> Iterator[object]:
    """Each dataclass within a value, after those that it holds and a check of its own fields."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from checked_records(item)
    elif dataclasses.is_dataclass(value):
        cls: type = type(value)
        for name, declared in _declared(cls).items():
            if not _has_type(getattr(value, name), declared):
                raise BayesmiError(f"Its {type(value).__name__}.{name} is of the wrong type.")
            yield from checked_records(getattr(value, name))
        yield value


@functools.cache
def _declared(cls: Any) -> dict[str, Any]:
    # Imputations are saved without their fit.
    unsaved = {"bayesmi": types.SimpleNamespace(JointFit=type(None))}
    hints = typing.get_type_hints(cls, localns=unsaved)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _has_type(value: object, declared: Any) -> bool:
    origin, parts = typing.get_origin(declared), typing.get_args(declared)
    if declared in (Any, object):
        return True
    if origin is None:
        return isinstance(value, _NUMBERS.get(declared, declared))
    if origin in (typing.Union, types.UnionType):
        return any(_has_type(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if isinstance(value, np.ndarray):
        return _is_array_of(value, declared)
    if not isinstance(origin, type) or not isinstance(value, origin):
        return False
    if isinstance(value, Mapping):
        return all(all(map(_has_type, item, parts)) for item in value.items())
    assert isinstance(value, Sequence | frozenset)
    if origin is tuple and parts[-1] is not ...:
        return len(value) == len(parts) and all(map(_has_type, value, parts))
    return all(_has_type(item, parts[0]) for item in value)


def _is_array_of(array: np.ndarray, declared: Any) -> bool:
    """Whole numbers and booleans may stand where floats are declared, as they do in NumPy."""
    return array.dtype.kind in {Floats: "fiub", Ints: "iu", Bools: "b"}.get(declared, "")
