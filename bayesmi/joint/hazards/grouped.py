"""The likelihood of an event whose recorded time stands for an interval (a, b].

    p(cause k in (a, b]) = (S(a) − S(b)) · H_k / H = S(a) · h_k · w_k · (1 − e^−H) / H

H_k = h_k · w_k is cause k's hazard over the interval, whose length is w_k, and H is their sum
(Prentice and Gloeckler, 1978). An exact event at a has the likelihood S(a) · h_k, so grouping adds
one factor. It is exact when the hazards keep their ratios within an interval.
"""

from collections.abc import Sequence

from bayesmi.arrays import Floats, Namespace


def log_interval_factor(
    log_hazards: Sequence[Floats], events: Sequence[Floats], widths: Sequence[Floats], xp: Namespace
) -> Floats:
    """log(w_k · (1 − e^−H) / H) for a row with an event, and 0 for any other.

    The lists run over the hazards that compete.
    """
    no_event = 1 - sum(events)
    total = no_event + sum(w * xp.exp(log_h) for w, log_h in zip(widths, log_hazards, strict=True))
    own_width = no_event + sum(w * event for w, event in zip(widths, events, strict=True))
    total = xp.maximum(total, 1e-150)
    return (1 - no_event) * xp.log(own_width * -xp.expm1(-total) / total)
