"""Programs written for a release keep working: its interface may grow, and may not change.

``released.json`` describes the interface of commit 6440659, as its docs/api.md and
docs/simulation.md list it, and ``released_2.json`` that of 38d8a65. Never regenerate them. This
file, run as a script, prints such a description of whichever bayesmi is on the path.
"""

import argparse
import copy
import dataclasses
import functools
import inspect
import json
from pathlib import Path

import pytest

import bayesmi as bmi
from bayesmi import cli

# Users receive these types and never call them, so their constructors are free to change.
RESULTS = {
    "AipwResult",
    "Comparison",
    "CoxResult",
    "FineGrayResult",
    "Imputations",
    "JointFit",
    "Pooled",
    "Selection",
    "Sensitivity",
    "simulate.Study",
}
# What makes Imputations a sequence, and Sample a pair.
SPECIAL = {"__getitem__", "__iter__", "__len__"}
# Their options pass through ``**options``, and so appear in no public signature.
METHODS = ("bayes", "smc", "fcs", "pmm", "nnmi")


def converts_to(converter):
    if converter is None:
        return None
    return "Path" if isinstance(converter("1"), Path) else type(converter("1")).__name__


def parameters(function):
    """Each parameter as ``name``, ``name=default``, ``*name`` or ``**name``, by its kind."""
    found = {"positional": [], "keyword": [], "variadic": []}
    for p in inspect.signature(function).parameters.values():
        text = str(p.replace(annotation=p.empty))
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            found["variadic"].append(text.removesuffix(p.name))
        elif p.kind is p.KEYWORD_ONLY:
            found["keyword"].append(text)
        elif p.name != "self":
            found["positional"].append(f"{text}/" if p.kind is p.POSITIONAL_ONLY else text)
    return found


def describe_class(name, cls):
    bases = [base.__name__ for base in cls.__mro__]
    if issubclass(cls, Exception):
        return {name: {"bases": bases}}
    found = {name: {} if name in RESULTS else parameters(cls)}
    if issubclass(cls, tuple):
        found[name]["fields"] = list(cls._fields)
    members = set(dir(cls))
    if dataclasses.is_dataclass(cls):
        members |= {field.name for field in dataclasses.fields(cls)}
    if cls is bmi.JointModel:
        # Some of its attributes are set by its constructor.
        data = bmi.simulate.scenario("demo").generate(seed=1, n=200).data
        members |= set(dir(cls("Surv(time, status) ~ age + marker", data)))
    for member in sorted(members):
        if member.startswith("_") and member not in SPECIAL:
            continue
        value = getattr(cls, member, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        found[f"{name}.{member}"] = parameters(value) if is_method and member not in SPECIAL else {}
    return found


def describe_library():
    found = {}
    for prefix, module in (("", bmi), ("plot.", bmi.plot), ("simulate.", bmi.simulate)):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                found |= describe_class(prefix + name, value)
            else:
                found[prefix + name] = parameters(value) if callable(value) else {}
    return found


def describe_options():
    from bayesmi.imputation.spec import option_names
    from bayesmi.workflow.impute import _COMPARATORS

    joint = parameters(bmi.JointModel)["keyword"] + parameters(bmi.JointModel.fit)["keyword"]
    found = {}
    for method in METHODS:
        own = [] if method == "bayes" else parameters(_COMPARATORS[method])["keyword"]
        texts = {text.partition("=")[0]: text for text in joint + own}
        options = [texts[name] for name in (*option_names(method), "progress")]
        if method == "bayes":
            options.append(texts["seed"])
        found[f"impute(method={method!r})"] = {"options": options}
    return found


def describe_parser(command, parser):
    found = {command: {"positional": [], "options": []}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= describe_parser(f"{command} {name}", subparser)
        elif not action.option_strings:
            text = action.dest if action.required else f"{action.dest}={action.default!r}"
            found[command]["positional"].append(text)
        elif action.required:
            found[command]["options"].append(action.option_strings[-1])
        for flag in action.option_strings or [action.dest]:
            found[f"{command} {flag}"] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "type": converts_to(action.type),
                "const": action.const,
                "default": action.default,
            }
    return found


@functools.cache
def describe():
    found = describe_library() | describe_options() | describe_parser("bayesmi", cli._parser())
    found["simulate.scenario_names()"] = {"names": bmi.simulate.scenario_names()}
    return found


def is_compatible(part, old, new):
    if (part, old, new) == ("type", None, "Path"):
        return True  # Any text makes a path.
    if new is None or not isinstance(old, list) or part in ("default", "fields"):
        return old == new
    if part in ("positional", "keyword"):
        # A parameter that was required may gain a default.
        names = [item.partition("=")[0] for item in new]
        new = [name if name in old else item for name, item in zip(names, new, strict=True)]
    added = [item for item in new if item not in old]
    if part in ("positional", "keyword", "options") and any("=" not in item for item in added):
        return False
    if part == "positional":
        return new[: len(old)] == old
    if part == "keyword":
        return [item for item in new if item in old] == old
    return set(old) <= set(new)


def breaks(released, current):
    """A sentence for each way in which the current interface differs, other than by addition."""
    found = []
    for name, parts in released.items():
        if name not in current:
            found.append(f"{name} is gone")
            continue
        for part, old in parts.items():
            new = current[name].get(part)
            if not is_compatible(part, old, new):
                found.append(f"{name}: {part} was {old}, and is {new}")
    return found


@pytest.mark.parametrize("name", ["released.json", "released_2.json"])
def test_the_released_interface_is_kept(name):
    assert breaks(json.loads(Path(__file__).with_name(name).read_text()), describe()) == []


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a, b=1, new=0, *, c=2, newer=0, d=3, **more: None, True),
        (lambda a=0, b=1, *, c=2, d=3: None, True),
        (lambda a, *, c=2, d=3: None, False),
        (lambda a, b=1, *, c=2: None, False),
        (lambda renamed, b=1, *, c=2, d=3: None, False),
        (lambda a, new=0, b=1, *, c=2, d=3: None, False),
        (lambda a, b=1, *, d=3, c=2: None, False),
        (lambda a, b=1, *, c=0, d=3: None, False),
        (lambda a, b, *, c=2, d=3: None, False),
        (lambda a, *, b=1, c=2, d=3: None, False),
        (lambda a, /, b=1, *, c=2, d=3: None, False),
        (lambda a, b=1, *, c=2, d=3, required: None, False),
    ],
)
def test_only_additions_to_a_signature_pass(changed, allowed):
    released = {"f": parameters(lambda a, b=1, *, c=2, d=3: None)}
    assert (breaks(released, {"f": parameters(changed)}) == []) is allowed


def test_a_lost_method_and_a_changed_flag_are_reported():
    changed = copy.deepcopy(describe())
    del changed["CoxResult.ph_test"]
    changed["bayesmi study --seed"]["default"] = 1
    assert set(breaks(describe(), changed)) == {
        "CoxResult.ph_test is gone",
        "bayesmi study --seed: default was 0, and is 1",
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in describe().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
