"""The codes that stand for a factor's levels in Stata and SPSS: where known, its file's own."""

import re
from collections import Counter
from collections.abc import Callable, Container, Hashable
from typing import NamedTuple

import pandas as pd

from bayesmi.errors import DataWarning, listed, warn
from bayesmi.files.export.columns import is_categorical
from bayesmi.files.labels import Code, FileCodes, Labels, ValueLabels

_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e-?[0-9]+)?")


class LabelRoom(NamedTuple):
    """What the value labels of a format can hold. Lengths are in bytes."""

    program: str
    takes: Callable[[Code], bool]
    longest: int
    most: float
    in_all: float

    def holds(self, labels: ValueLabels) -> bool:
        sizes = [len(text.encode()) for text in labels.values()]
        total = sum(sizes) + len(sizes)
        fits = max(sizes, default=0) <= self.longest and total <= self.in_all
        return fits and len(sizes) <= self.most


class LevelCodes(NamedTuple):
    codes: list[Code]  # of each level
    labels: ValueLabels


def codes_in_file(
    column: pd.Series, labels: Labels, present: Container[Hashable]
) -> FileCodes | None:
    """None for a column that has been recoded from levels to numbers, or the other way.

    One that has been renamed is known by its levels, unless that leaves a doubt.
    """
    if own := labels.values.get(column.name):
        return own if own.of_levels == is_categorical(column) else None
    if not is_categorical(column):
        return None
    levels = set(column.cat.categories)
    lost = [own for name, own in labels.values.items() if name not in present and own.of_levels]
    like = [own for own in lost if levels <= set(own.labels.values())]
    return like[0] if like and all(own == like[0] for own in like) else None


def level_codes(column: pd.Series, known: ValueLabels, room: LabelRoom) -> LevelCodes:
    """``known`` are the value labels of the column's file. Its levels must be text."""
    levels = list(column.cat.categories)
    if not known:
        return _numbered(levels)
    found = {level: _code_of(level, known) for level in levels}
    codes = [code for code in found.values() if code is not None]
    if strange := [level for level in levels if found[level] is None]:
        reason = f"its file had no code for {listed(strange, 3)}"
    elif len(set(codes)) < len(codes):
        reason = "its file had one code for several of its levels"
    elif refused := [code for code in codes if not room.takes(code)]:
        reason = f"{room.program} cannot label its file's codes {listed(refused, 3)}"
    else:
        _warn_if_merged(column.name, levels, known)
        spelt = {code: level for code, level in zip(codes, levels, strict=True) if code in known}
        labels = {code: text for code, text in known.items() if room.takes(code)}
        return LevelCodes(codes, labels | spelt)
    new = _numbered(levels)
    shown = listed(f"{code:g} = {text}" for code, text in new.labels.items())
    warn(f"Column {column.name!r} gets new codes, since {reason}: {shown}.", DataWarning)
    return new


def _code_of(level: str, known: ValueLabels) -> Code | None:
    """A code that had no label is its own level."""
    for spelling in (str, str.casefold):
        if found := [code for code, text in known.items() if spelling(text) == spelling(level)]:
            return found[0]
    if any(isinstance(code, str) for code in known):
        return None if level in known else level
    return float(level) if _NUMBER.fullmatch(level) and float(level) not in known else None


def _warn_if_merged(name: Hashable, levels: list[str], known: ValueLabels) -> None:
    counts = Counter(known.values())
    if shared := [level for level in levels if counts[level] > 1]:
        warn(
            f"In {name!r}, several codes had the label {listed(shared)}. They were read as one "
            "level, which is written with the first of them.",
            DataWarning,
        )


def _numbered(levels: list[str]) -> LevelCodes:
    """From 1, in order. Levels that are rising whole numbers keep theirs."""
    numbers = list(range(1, len(levels) + 1))
    if all(re.fullmatch(r"-?[0-9]{1,9}(\.0)?", text) for text in levels):
        own = [int(float(text)) for text in levels]
        if own == sorted(set(own)):
            numbers = own
    elif levels == ["False", "True"]:
        numbers = [0, 1]
    codes: list[Code] = [float(number) for number in numbers]
    return LevelCodes(codes, dict(zip(codes, levels, strict=True)))
