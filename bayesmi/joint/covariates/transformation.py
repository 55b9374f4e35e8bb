"""A learnt increasing transformation T, under which a covariate's score is normal.

T is piecewise linear, with T(0) = 0. The slope of piece k is exp(a_k + w_k − w̄): the a_k make the
observed margin normal, the w_k are sampled, and their weighted mean w̄ is taken off so that σ alone
sets the scale. A value that many patients share has a very narrow, very steep piece of its own.
"""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.pytrees import pytree
from bayesmi.joint.site_priors import Prior
from bayesmi.joint.terms import piece_of

FAR = 1e6
"""A score that stands for infinity, which would give NaN in gradients."""


class Lines(NamedTuple):
    """T at given slopes. On piece k it is level_k + slope_k · (y − anchor_k)."""

    knots: Floats
    cuts: Floats  # T at the knots
    # (..., 4, pieces): the anchor, which is its point nearest to 0; T there; log slope; and slope
    pieces: Floats

    def forward(self, y: Floats, xp: Namespace) -> tuple[Floats, Floats]:
        """T(y), and the log of its slope there."""
        anchor, level, log_slope, slope = piece_of(self.pieces, self.knots, y, xp)
        return level + slope * (y - anchor), log_slope

    def inverse(self, t: Floats, xp: Namespace) -> Floats:
        anchor, level, _, slope = piece_of(self.pieces, self.cuts, t, xp)
        return anchor + (t - level) / slope


@pytree
class Transformation:
    knots: Floats  # between the pieces; the outer two go on for ever
    log_slopes: Floats  # a
    shares: Floats  # of the observed values in each piece
    prior: Prior  # of w

    def lines(self, w: Floats, xp: Namespace) -> Lines:
        log_slopes = self.log_slopes + w - (w * self.shares).sum(axis=-1, keepdims=True)
        anchors, slopes = xp.clip(0.0, *_ends(self.knots, xp)), xp.exp(log_slopes)
        points = xp.concatenate([anchors, self.knots], axis=-1)
        at_points = (slopes[..., None] * ramps(self.knots, points, xp)).sum(axis=-2)
        levels, cuts = xp.split(at_points, [anchors.shape[-1]], axis=-1)
        pieces = xp.stack(xp.broadcast_arrays(anchors, levels, log_slopes, slopes), axis=-2)
        return Lines(self.knots, cuts, pieces)


def ramps(knots: Floats, y: Floats, xp: Namespace = np) -> Floats:
    """How much of the way from 0 to y lies in each piece, (pieces, y). T(y) is slopes @ this."""
    low, high = (ends[..., None] for ends in _ends(knots, xp))
    return xp.clip(y[..., None, :], low, high) - xp.clip(0.0, low, high)


def _ends(knots: Floats, xp: Namespace) -> tuple[Floats, Floats]:
    far = np.full((*knots.shape[:-1], 1), FAR)
    return xp.concatenate([-far, knots], axis=-1), xp.concatenate([knots, far], axis=-1)
