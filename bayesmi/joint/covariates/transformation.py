"""A learnt increasing transformation T, under which a covariate's score is normal.

T is piecewise linear, with T(0) = 0. The slope of piece k is exp(a_k + w_k − w̄): the a_k make the
observed margin normal, the w_k are sampled, and their weighted mean w̄ is taken off so that σ alone
sets the scale. A value that many patients share has a very narrow, very steep piece of its own.
"""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.joint.pytrees import pytree
from bayesmi.joint.site_priors import Prior
from bayesmi.joint.terms import pick

FAR = 1e6
"""A score that stands for infinity, which would give NaN in gradients."""


class Lines(NamedTuple):
    """T at given slopes. On piece k it is level_k + slope_k · (y − anchor_k)."""

    knots: Floats
    anchors: Floats  # the point of each piece that is nearest to 0
    log_slopes: Floats
    levels: Floats  # T at the anchors
    cuts: Floats  # T at the knots

    def forward(self, y: Floats, xp: Namespace) -> tuple[Floats, Floats]:
        """T(y), and the log of its slope there."""
        k = _piece(self.knots, y)
        log_slope = pick(self.log_slopes, k)
        return pick(self.levels, k) + xp.exp(log_slope) * (y - pick(self.anchors, k)), log_slope

    def inverse(self, t: Floats, xp: Namespace) -> Floats:
        k = _piece(self.cuts, t)
        return pick(self.anchors, k) + (t - pick(self.levels, k)) * xp.exp(
            -pick(self.log_slopes, k)
        )


@pytree
class Transformation:
    knots: Floats  # between the pieces; the outer two go on for ever
    log_slopes: Floats  # a
    shares: Floats  # of the observed values in each piece
    prior: Prior  # of w

    def lines(self, w: Floats, xp: Namespace) -> Lines:
        log_slopes = self.log_slopes + w - (w @ self.shares)[..., None]
        anchors, slopes = xp.clip(0.0, *_ends(self.knots, xp)), xp.exp(log_slopes)
        levels = slopes @ ramps(self.knots, anchors, xp)
        cuts = slopes @ ramps(self.knots, self.knots, xp)
        return Lines(self.knots, anchors, log_slopes, levels, cuts)


def ramps(knots: Floats, y: Floats, xp: Namespace = np) -> Floats:
    """How much of the way from 0 to y lies in each piece, (pieces, y). T(y) is slopes @ this."""
    low, high = (ends[:, None] for ends in _ends(knots, xp))
    return xp.clip(y, low, high) - xp.clip(0.0, low, high)


def _ends(knots: Floats, xp: Namespace) -> tuple[Floats, Floats]:
    return xp.pad(knots, (1, 0), constant_values=-FAR), xp.pad(knots, (0, 1), constant_values=FAR)


def _piece(edges: Floats, x: Floats) -> Ints:
    """``searchsorted``, in the form that is fastest for a dozen edges."""
    return sum((x > edge for edge in edges[1:]), (x > edges[0]).astype(np.int32))
