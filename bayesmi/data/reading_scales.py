"""The scale of each reading: its rough conversion to the true value's, and what identifies it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.columns.families import Family, LogNormal
from bayesmi.data.reading_pairs import (
    LEAST_PAIRED,
    LEVEL,
    PairFit,
    are_paired,
    compare,
    critical_t,
    log_origin,
)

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
# Without pairs, two measurements look unlike if their SDs differ by this factor, or their means
# by this many SDs. Error alone can make a reading much wider than the true value.
UNLIKE = 2.0

_SLOPES: dict[Basis, str] = {
    "reference": "the slope of {own} {is} not identified, and {is} taken as 1 to set the scale",
    "validated": "the slope and error of {own} {are} estimated against the true value",
    "replicate": "{own} {is} taken to share the slope and error of {partner}",
    "unpaired": "the slope of {own} {is} not identified, and {is} taken as that of {partner}",
    "linked": "the slope and error of {own} {are} estimated against {partner}",
    "disputed": "the slope and error of {own} {are} estimated against {partner}",
    "equally reliable": (
        "the slope of {own} {is} identified only by taking it to be as reliable as {partner}"
    ),
}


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
    scale: ReadingScale, theirs: ReadingScale, found: PairFit, ratio: float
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


def on_slopes(
    names: Sequence[str], scales: Sequence[ReadingScale], *, past: bool = False
) -> list[str]:
    """A clause for each reading."""
    verbs = {"is": "was", "are": "were"} if past else {"is": "is", "are": "are"}
    return [
        _SLOPES[scale.basis].format(own=name, partner=names[scale.partner], **verbs)
        for name, scale in zip(names, scales, strict=True)
    ]


def on_scales(
    name: str, columns: Sequence[str], measured: Floats, scales: Sequence[ReadingScale]
) -> Iterator[str]:
    """``measured`` is (the true value and then each reading, patients), as recorded."""
    remedy = f"Give {name!r} itself for {LEAST_PAIRED} or more patients who have this reading"
    for column, own, scale in zip(columns, measured[1:], scales, strict=True):
        partner, other = columns[scale.partner], measured[1 + scale.partner]
        if scale.basis == "reference":
            partner, other = name, measured[0]
        if scale.basis == "equally reliable":
            yield (
                f"The reading {column!r} is on another scale than {partner!r}, and the data cannot "
                "tell its slope from its error. The two are taken to be equally reliable, as one "
                f"assay in two units is. If they are different assays, the effect of {name!r} may "
                f"be biased. {remedy}, or add a third reading."
            )
        elif scale.basis == "disputed":
            yield (
                f"The readings {column!r} and {partner!r} are alike in spread, but not in how they "
                "follow the covariates and the outcome, so each has its own slope and error. If "
                "they are one assay, then its error is related to a covariate or the outcome, and "
                f"the effect of {name!r} may be biased."
            )
        elif scale.basis in ("reference", "unpaired") and _look_unlike(own, other):
            yield (
                f"The reading {column!r} seems to be on another scale than {partner!r}, but too "
                "few patients have both to estimate its slope, so the scales are taken to be the "
                f"same. {remedy}, or put them in the same unit."
            )


def _look_unlike(own: Floats, other: Floats) -> bool:
    """By an F test and a t test, as if they were of different patients."""
    few, many = sorted((x[~np.isnan(x)] for x in (own, other)), key=len)
    if len(few) == 0 or np.ptp(many) == 0:
        return False
    sd = many.std(ddof=1)
    by_chance = critical_t(len(many) - 1) * np.sqrt(1 / len(few) + 1 / len(many))
    if abs(few.mean() - many.mean()) > sd * max(UNLIKE, by_chance):
        return True
    if len(few) == 1:
        return False
    ratio = few.std(ddof=1) / sd
    below = special.fdtr(len(few) - 1, len(many) - 1, ratio**2)
    return bool(min(below, 1 - below) < LEVEL / 2 and not 1 / UNLIKE < ratio < UNLIKE)
