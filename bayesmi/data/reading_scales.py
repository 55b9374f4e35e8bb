"""The scale of each reading: its rough conversion to the true value's, and what identifies it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import Family, LogNormal
from bayesmi.data.reading_pairs import Comparison, are_paired, compare, log_origin

SMALL_SHIFT = 0.5  # in SDs: a replicate's shift that is left wholly to the model
SAME_UNIT = 1.5  # the ratio of means up to which log(x + c) has the same c for a reading

Basis = Literal[
    "reference",  # it defines the scale: its slope is 1
    "validated",  # enough patients have the true value too: its own slope and error
    "replicate",  # nothing tells it from its partner, whose slope and error it has
    "unpaired",  # the same, for want of patients in whom to compare them
    "linked",  # it differs, and instruments or further readings give its own slope and error
    "disputed",  # the same, but only the instruments say that it differs
    "equally reliable",  # it differs, and nothing identifies both: its own slope alone
]


@dataclass(frozen=True)
class ReadingScale:
    """Roughly, reading = offset + factor · x; or log(reading − origin) = the same of log(x + c).

    This only matches means and SDs. The joint model estimates the shift and slope that remain.
    """

    basis: Basis = "reference"
    partner: int = 0  # the reading that it was compared with
    offset: float = 0.0
    factor: float = 1.0
    origin: float | None = None  # None unless in logarithms
    c: float = 0.0

    def allows(self, reading: Floats) -> bool:
        return self.origin is None or not (reading <= self.origin).any()

    def transform(self, reading: Floats) -> Floats:
        return reading if self.origin is None else np.log(reading - self.origin)

    def convert(self, reading: Floats) -> Floats:
        """In the true value's unit. A reading that has no logarithm becomes −∞."""
        if (self.offset, self.factor) == (0, 1) and self.origin in (None, -self.c):
            return reading
        if self.origin is None:
            return (reading - self.offset) / self.factor
        with np.errstate(all="ignore"):
            x = np.exp((self.transform(reading) - self.offset) / self.factor) - self.c
        return np.where(reading <= self.origin, -np.inf, x)


def as_replicates(count: int) -> tuple[ReadingScale, ...]:
    return (ReadingScale(), *[ReadingScale("replicate")] * (count - 1))


def converted(readings: Floats, scales: Sequence[ReadingScale]) -> Floats:
    return np.array([scale.convert(w) for scale, w in zip(scales, readings, strict=True)])


def slope_owner(scales: Sequence[ReadingScale], j: int) -> int | None:
    """The reading whose estimated slope reading j has, or None if its slope is 1."""
    if scales[j].basis in ("replicate", "unpaired"):
        return slope_owner(scales, scales[j].partner)
    return None if scales[j].basis == "reference" else j


def error_owner(scales: Sequence[ReadingScale], j: int) -> int:
    """The reading whose reliability reading j has."""
    shares = scales[j].basis in ("replicate", "unpaired", "equally reliable")
    return error_owner(scales, scales[j].partner) if shares else j


def find_scales(measured: Floats, family: Family, instruments: Floats) -> tuple[ReadingScale, ...]:
    """``measured`` is (the true value and then each reading, patients)."""
    true, readings = measured[0], measured[1:]
    plain = ReadingScale()
    if isinstance(family, LogNormal):
        plain = ReadingScale(origin=-family.shift, c=family.shift)
        if not plain.allows(measured):
            return as_replicates(len(readings))  # ``check_readings`` refuses these
    placed = {
        j: _validated(own, true, plain, instruments)
        for j, own in enumerate(readings)
        if are_paired(plain.transform(own), plain.transform(true))
    } or {0: plain}
    while waiting := [j for j in range(len(readings)) if j not in placed]:
        found = {j: _against_readings(j, readings, placed, plain, instruments) for j in waiting}
        j, first = next((j for j in waiting if found[j]), waiting[0]), next(iter(placed))
        shared = placed[first] if placed[first].allows(readings[j]) else plain
        placed[j] = found[j] or replace(shared, basis="unpaired", partner=first)
    scales = [placed[j] for j in range(len(readings))]
    return tuple(
        replace(own, basis="linked")
        if own.basis == "equally reliable" and _has_third(j, readings, scales)
        else own
        for j, own in enumerate(scales)
    )


def _validated(own: Floats, true: Floats, plain: ReadingScale, instruments: Floats) -> ReadingScale:
    scale = _with_origin(_in_own_unit(plain, own, true), own, plain.transform(true))
    found = compare(scale.transform(own), plain.transform(true), instruments)
    return replace(_matched(scale, plain, found, found.ratio), basis="validated")


def _against_readings(
    j: int,
    readings: Floats,
    placed: dict[int, ReadingScale],
    plain: ReadingScale,
    instruments: Floats,
) -> ReadingScale | None:
    """As a replicate of any placed reading, or else against the first that it is paired with."""
    options = [
        replace(_against(readings[j], readings[k], theirs, plain, instruments), partner=k)
        for k, theirs in placed.items()
        if are_paired(plain.transform(readings[j]), plain.transform(readings[k]))
    ]
    return min(options, key=lambda own: own.basis != "replicate", default=None)


def _against(
    own: Floats, other: Floats, theirs: ReadingScale, plain: ReadingScale, instruments: Floats
) -> ReadingScale:
    recorded, other = other, theirs.transform(other)
    if theirs.allows(own):
        found = compare(theirs.transform(own), other, instruments)
        if found.is_alike and abs(found.mean - found.other_mean) < SMALL_SHIFT * np.nanstd(other):
            return replace(theirs, basis="replicate")
    # A plain change of unit comes first: a search for the zero also follows the errors' shape.
    usual = _in_own_unit(plain, own, theirs.convert(recorded))
    for scale in (usual, _with_origin(usual, own, other)):
        found = compare(scale.transform(own), other, instruments)
        if found.is_alike:
            return replace(_matched(scale, theirs, found, 1.0), basis="replicate")
    basis: Basis = "equally reliable"
    if found.has_slope:
        basis = "linked" if found.spread_differs or found.ratio < 0 else "disputed"
    return replace(_matched(scale, theirs, found, found.ratio), basis=basis)


def _in_own_unit(plain: ReadingScale, own: Floats, x: Floats) -> ReadingScale:
    """The c of log(x + c) is in the true value's unit, and changes with it."""
    both = ~np.isnan(own + x)
    means = float(own[both].mean()), float(x[both].mean())
    if plain.c == 0 or not 0 < SAME_UNIT * min(means) < max(means):
        return plain
    scale = replace(plain, origin=-plain.c * means[0] / means[1])
    return scale if scale.allows(own) else plain


def _with_origin(usual: ReadingScale, own: Floats, other: Floats) -> ReadingScale:
    if usual.origin is None:
        return usual
    return replace(usual, origin=log_origin(own, other, usual.origin))


def _matched(
    scale: ReadingScale, theirs: ReadingScale, found: Comparison, ratio: float
) -> ReadingScale:
    """The conversion to the other measurement, followed by that one's own."""
    offset = found.mean + ratio * (theirs.offset - found.other_mean)
    return replace(scale, offset=offset, factor=ratio * theirs.factor)


def _has_third(j: int, readings: Floats, scales: Sequence[ReadingScale]) -> bool:
    """Whether other measurements give the error of reading j or its partner, and so of both."""
    pair = {j, scales[j].partner}
    if scales[error_owner(scales, j)].basis != "reference":
        return True
    for k, own in enumerate(scales):
        gives_error = own.basis in ("replicate", "linked", "disputed")
        if k != j and gives_error and pair & {k, own.partner}:
            return True
        if k not in pair and all(are_paired(readings[k], readings[i]) for i in pair):
            return True
    return False
