"""The errors and warnings of bayesmi, and the argument checks that raise them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable

__all__ = [
    "BayesmiError",
    "BayesmiWarning",
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "ImputationWarning",
    "ModelWarning",
]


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
    plain = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(item)[:80] for item in plain[:most])
    if len(plain) > most:
        shown += f" and {len(plain) - most} more"
    return shown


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


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Require ``low < value < high``."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise BayesmiError(f"{name} must be a number between {low} and {high}, not {value!r}.")


def check_options(options: Iterable[str], *functions: Callable[..., object]) -> None:
    """Require every option to be a keyword-only argument of one of the functions."""
    known = keyword_options(*functions)
    for name in options:
        check_choice("option", name, known)


def keyword_options(*functions: Callable[..., object]) -> list[str]:
    return [
        parameter.name
        for function in functions
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
