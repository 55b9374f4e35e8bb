"""Restricted cubic splines, and the functions of time in a time-varying effect."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.errors import BayesmiError, check_choice

# Harrell's percentiles for a covariate; Keogh and Morris's for event times.
COVARIATE_KNOTS: dict[int, tuple[float, ...]] = {
    3: (10, 50, 90),
    4: (5, 35, 65, 95),
    5: (5, 27.5, 50, 72.5, 95),
    6: (5, 23, 41, 59, 77, 95),
    7: (2.5, 18.33, 34.17, 50, 65.83, 81.67, 97.5),
}
TIME_KNOTS = COVARIATE_KNOTS | {4: (5, 33, 66, 95), 5: (5, 25, 50, 75, 95)}


def spline_basis(x: Floats, knots: Floats | Sequence[float], xp: Namespace) -> list[Floats]:
    """x and the L − 2 cubic terms of a restricted cubic spline with knots u_1 … u_L.

    Term i is [(x − u_i)₊³ − (x − u_(L−1))₊³ (u_L − u_i) / (u_L − u_(L−1))
    + (x − u_L)₊³ (u_(L−1) − u_i) / (u_L − u_(L−1))] / (u_L − u_1)². The divisor gives every
    term the unit of x.
    """
    ends = knots[0], knots[-2], knots[-1]
    return [x, *(cubic_term(x, knot, ends, xp) for knot in knots[:-2])]


def cubic_term(
    x: Floats, knot: Floats | float, ends: Iterable[Floats | float], xp: Namespace
) -> Floats:
    """The term of one knot. ``ends`` are the first knot and the last two."""
    first, penult, last = ends
    own, of_penult, of_last = (xp.maximum(x - u, 0.0) ** 3 for u in (knot, penult, last))
    beyond, unit = (penult - knot) / (last - penult), (last - first) ** -2.0
    return (own - of_penult * (1 + beyond) + of_last * beyond) * unit


def place_knots(
    knots: object, sample: Floats, table: Mapping[int, Sequence[float]], term: str
) -> Floats:
    """The knots that the user listed, or that many percentiles of the sample.

    Where percentiles coincide, as when half of the sample is 0, they are taken without the
    commonest value, or failing that among the distinct values.
    """
    if isinstance(knots, tuple):
        return _increasing(knots, 3, f"knots= of {term}")
    if not isinstance(knots, int) or knots not in table:
        raise BayesmiError(f"knots= of {term} must be 3 to 7, or a list; found {knots!r}.")
    distinct, counts = np.unique(sample, return_counts=True)
    if len(distinct) >= knots:
        for values in (sample, sample[sample != distinct[counts.argmax()]], distinct):
            placed = np.percentile(values, table[knots])
            if len(np.unique(placed)) == knots:
                return placed
    raise BayesmiError(
        f"{term} has too few distinct values for {knots} knots. Use fewer, or list them."
    )


def _increasing(points: object, least: int, what: str) -> Floats:
    points = points if isinstance(points, tuple) else (points,)
    if len(points) < least or any(isinstance(p, str) for p in points) or any(np.diff(points) <= 0):
        raise BayesmiError(f"{what} must list {least} or more increasing numbers; found {points}.")
    return np.array(points, float)


@dataclass(frozen=True)
class TimeBasis:
    """The functions f_j in an effect β(t) = β_0 + Σ β_j f_j(t). ``knots`` also holds steps."""

    form: str
    knots: tuple[float, ...] = ()

    @classmethod
    def from_options(
        cls, options: Mapping[str, object], event_times: Floats, term: str
    ) -> "TimeBasis":
        term = f"tve({term})"
        form = options.get("form", "step" if "steps" in options else "spline")
        check_choice(f"form of {term}", form, ["spline", "linear", "log", "step"])
        if ("knots" in options and form != "spline") or ("steps" in options) != (form == "step"):
            raise BayesmiError(f"{term} takes one of knots=, steps=, form='linear' or form='log'.")
        knots: Floats = np.zeros(0)
        if form == "spline":
            knots = place_knots(options.get("knots", 5), event_times, TIME_KNOTS, term)
        if form == "step":
            knots = _increasing(options["steps"], 1, f"steps= of {term}")
        if form == "log" and event_times.min() == 0:
            raise BayesmiError(f"{term} cannot take form='log': there is an event at time 0.")
        basis = cls(str(form), tuple(knots.tolist()))
        at_events = basis(event_times) - basis(event_times).mean(axis=0)
        if np.linalg.matrix_rank(at_events) < len(basis.names):
            raise BayesmiError(
                f"The events, from time {event_times.min():g} to {event_times.max():g}, cannot "
                f"support {term}. Use fewer knots or steps, with events between them."
            )
        return basis

    @property
    def names(self) -> list[str]:
        if self.form == "step":
            return [f"after {step:.10g}" for step in self.knots]
        cubic = [f"spline {i + 1}" for i in range(len(self.knots) - 2)]
        return ["log t"] if self.form == "log" else ["t", *cubic]

    def __call__(self, t: Floats) -> Floats:
        """The functions at the given times: (times, functions)."""
        if self.form == "step":
            period = np.searchsorted(self.knots, t, side="left")
            return (period[:, None] == np.arange(1, len(self.knots) + 1)).astype(float)
        if self.form == "spline":
            return np.column_stack(spline_basis(t, self.knots, np))
        if self.form == "log":
            return np.log(t)[:, None]
        return t[:, None]
