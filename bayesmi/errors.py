"""The errors and warnings of bayesmi, and the argument checks that raise them."""

import dataclasses
import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# Past these, a count is a slip of the hand: the work would never end.
MOST = {
    "m": 100_000,
    "chains": 1_000,
    "workers": 100_000,
    "draws": 10_000_000,
    "warmup": 10_000_000,
    "iterations": 1_000_000,
    "proposals": 10_000_000,
    "bootstrap": 1_000_000,
    "replicates": 10_000_000,
    "n": 100_000_000,
}


class BayesmiError(ValueError):
    """The input cannot be analysed. The message says what was found and what to do."""


class BayesmiWarning(UserWarning):
    """Base of every warning that bayesmi gives."""


class ConvergenceWarning(BayesmiWarning):
    """A sampler or an optimiser stopped short, or a coefficient runs to infinity."""


class DataWarning(BayesmiWarning):
    """The data were accepted, but may not be read as their owner meant."""


class ExtrapolationWarning(BayesmiWarning):
    """A prediction was asked for outside the follow-up."""


class ImputationWarning(BayesmiWarning):
    """The imputations do not fully support what was asked of them."""


class ModelWarning(BayesmiWarning):
    """The result is that of the formula, but the formula describes these data poorly."""


def warn(message: str, category: type[BayesmiWarning]) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("bayesmi.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote a few items for a message."""
    plain = [
        item.item() if hasattr(item, "item") and getattr(item, "size", 1) == 1 else item
        for item in items
    ]
    shown = ", ".join(repr(item)[:80] for item in plain[:most])
    if len(plain) > most:
        shown += f" and {len(plain) - most} more"
    return shown


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    is_plain = name.isidentifier() and name not in ("True", "False", "TRUE", "FALSE")
    return name if is_plain else f"`{name}`"


def unknown(kind: str, name: object, known: Iterable[object]) -> BayesmiError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    folded = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {listed([folded[near[0]]])}?" if near else ""
    choices = f" Choose from {listed(known, 15)}." if known else " There are none."
    return BayesmiError(f"Unknown {kind} {listed([name])}.{hint}{choices}")


def check_choice(kind: str, value: object, known: Collection[object]) -> None:
    if value not in list(known):
        raise unknown(kind, value, known)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise BayesmiError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > MOST.get(name, math.inf):
        raise BayesmiError(f"{name} = {int(value):,} is past the limit of {MOST[name]:,}.")


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Require ``low < value < high``."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise BayesmiError(f"{name} must be a number between {low} and {high}, not {value!r}.")


def check_fields(given: Iterable[str], cls: Any) -> None:
    """Require each name to be a field of the dataclass."""
    for name in given:
        check_choice("option", name, [field.name for field in dataclasses.fields(cls)])


def read_mapping(argument: str, value: object, meaning: str) -> Mapping[str, Any]:
    """None stands for an empty one. ``meaning`` follows "must map"."""
    if not isinstance(value, Mapping | None):
        raise BayesmiError(f"{argument} must map {meaning}; found {value!r:.80}.")
    return value or {}


def check_type(function: str, value: object, cls: type, wanted: str) -> None:
    if not isinstance(value, cls):
        raise BayesmiError(f"{function} takes {wanted}; found {type(value).__name__}.")
