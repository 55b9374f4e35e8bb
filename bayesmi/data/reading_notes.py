"""In words: how each reading's slope is known, and where the data put that in doubt."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.data.reading_pairs import LEAST_PAIRED, LEVEL, critical_t
from bayesmi.data.reading_scales import Basis, ReadingScale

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
