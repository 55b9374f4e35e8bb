"""Follow-up times, causes and patients, read from the left side of the formulas."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints, Picked, Values, repeated
from bayesmi.columns.frame import (
    CORRECT,
    compares_by_value,
    complete_column,
    get_column,
    holds_numbers,
    name_rows,
    refuse_rows,
    times_in,
    to_numbers,
)
from bayesmi.columns.variables import sorted_levels
from bayesmi.errors import BayesmiError, listed, quoted, unknown
from bayesmi.files.cells.spelling import tidy_label
from bayesmi.formula.expression import Node, evaluate
from bayesmi.formula.labels import bind_labels
from bayesmi.formula.parse import Response

MAX_CAUSES = 10
LEAST_OVERLAPPING = 0.1  # the share of patients with several rows
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each row is at risk in (entry, exit]; without ``entry``, from time 0 inclusive.

    ``event`` is 0 for a censored row and k + 1 for ``causes[k]``. ``patient`` numbers the
    patients from 0, and is the row number when there is no ``id=``. In a working cohort of
    visits it is the row number too, and ``subject`` numbers the people. Among rows that may run
    side by side, a patient's first is the one of least ``rank``.
    """

    entry: Floats | None
    exit: Floats
    event: Ints
    causes: tuple[Hashable, ...]
    patient: Ints
    subject: Ints | None = None
    rank: Ints | None = None

    @functools.cached_property
    def order(self) -> Ints:
        """Rows by patient, then by time."""
        return np.lexsort((self.exit, self.patient))

    @functools.cached_property
    def first(self) -> Ints:
        """The first row of each patient."""
        order = self.order if self.rank is None else np.lexsort((self.rank, self.patient))
        return order[np.diff(self.patient[order], prepend=-1) > 0]

    @functools.cached_property
    def last(self) -> Ints:
        """The last row of each patient."""
        return self.order[np.cumsum(np.bincount(self.patient)) - 1]

    @functools.cached_property
    def entering(self) -> Ints:
        """The first row of each person."""
        return self.first if self.subject is None else self._by_person.first

    @property
    def starting(self) -> Ints:
        """The rows whose curves a standardised one averages: each person's first, or both eyes."""
        return np.arange(len(self.exit)) if self.overlaps else self.entering

    @functools.cached_property
    def _by_person(self) -> "Outcome":
        assert self.subject is not None
        return replace(self, patient=self.subject, subject=None)

    @property
    def start(self) -> Floats:
        return np.zeros_like(self.exit) if self.entry is None else self.entry

    @property
    def has_several_rows(self) -> bool:
        """Whether any ``patient`` has."""
        return len(self.first) < len(self.exit)

    @functools.cached_property
    def overlaps(self) -> bool:
        """Whether each person's rows run side by side from one time, as eyes or gap times do."""
        if self.subject is not None:
            return self._by_person.overlaps
        return self.has_several_rows and bool(
            (self.start == self.start[self.first][self.patient]).all()
        )

    @functools.cached_property
    def has_event(self) -> Bools:
        """By patient."""
        return np.bincount(self.patient, self.event > 0) > 0

    @functools.cached_property
    def has_repeats(self) -> bool:
        return bool(np.bincount(self.patient, self.event > 0).max() > 1)

    @property
    def has_recurrences(self) -> bool:
        """Whether a patient has one event after another on the same clock."""
        return self.has_repeats and not self.overlaps

    @functools.cached_property
    def dropout(self) -> Bools:
        """Rows that end in censoring before the last day, and that no next row continues."""
        if self.subject is not None:
            return self._by_person.dropout
        before, after = self.order[:-1], self.order[1:]
        continued = np.zeros(len(self.exit), bool)
        continued[before] = (self.patient[before] == self.patient[after]) & (
            self.exit[before] == self.start[after]
        )
        return (self.event == 0) & ~continued & (self.exit < self.exit.max())

    def one_per_patient(self, x: Picked, what: str, frame: pd.DataFrame, advice: str) -> Picked:
        """Each patient's value of something that may not change from row to row."""
        refuse_rows(
            frame, x[self.first][self.patient] != x, f"{what} changes within a patient", advice
        )
        return x[self.first]

    def take(self, rows: Bools | Ints, patient: Ints | None = None) -> "Outcome":
        """Some rows. Unless their patients are given, those are numbered afresh."""
        if patient is None:
            _, patient = np.unique(self.patient[rows], return_inverse=True)
        entry = None if self.entry is None else self.entry[rows]
        rank = None if self.rank is None else self.rank[rows]
        return Outcome(entry, self.exit[rows], self.event[rows], self.causes, patient, rank=rank)

    def ranked(self, values: Values) -> "Outcome":
        """With a first row for each patient that their outcomes have no say in.

        The model of a patient's covariate is given that row's ``values``. Those of the eye that
        failed first would count the outcome twice. So would the least of several gap times' values,
        since their number follows the events, and gap times therefore keep their order.
        """
        n_censored = np.bincount(self.patient, self.event == 0)
        are_gap_times = n_censored.max() <= 1 and np.ptp(np.bincount(self.patient)) > 0
        complete = [x for _, x in sorted(values.items()) if not np.isnan(x).any()]
        order = np.lexsort([self.start] if are_gap_times else [*complete, self.start])
        return replace(self, rank=np.argsort(order))

    def of_event(self, event: Bools) -> "Outcome":
        """The same follow-up, with the marked rows' events as its one cause."""
        return replace(self, event=1 * event, causes=(1,))

    def totals(self, by_row: Floats | Bools) -> Floats:
        """From (columns, rows) to their sums (columns, patients)."""
        return np.reshape([np.bincount(self.patient, x) for x in by_row], (-1, len(self.first)))

    def rows_of(self, patients: Ints) -> tuple[Ints, Ints]:
        """Every row of the listed patients, and for each row its position in that list."""
        counts = np.bincount(self.patient)
        starts = np.cumsum(counts) - counts
        owner, within = repeated(counts[patients])
        return self.order[starts[patients][owner] + within], owner


def read_outcome(responses: Sequence[Response], frame: pd.DataFrame) -> Outcome:
    """The outcome of one formula, or of a list with one formula per cause."""
    first = responses[0]
    entry, exit_ = _read_times(first, frame)
    if len(set(responses)) == 1:
        event, causes = _read_status(first, frame)
    else:
        event, causes = _combine_causes(responses, frame)
    if len(responses) not in (1, len(causes)):
        raise BayesmiError(
            f"Found {len(responses)} formulas for {len(causes)} causes ({listed(causes)}). "
            "Give one formula, or one per cause in that order."
        )
    outcome = Outcome(entry, exit_, event, causes, _read_patients(first.id, frame))
    # A few repeated ids among single rows are more likely a slip than a design.
    is_by_design = (
        outcome.overlaps and np.mean(np.bincount(outcome.patient) > 1) >= LEAST_OVERLAPPING
    )
    if first.id is not None and not is_by_design:
        before, after = outcome.order[:-1], outcome.order[1:]
        same = outcome.patient[before] == outcome.patient[after]
        clash = same & (outcome.start[after] < exit_[before])
        if clash.any():
            overlap = np.isin(np.arange(len(frame)), [before[clash], after[clash]])
            raise BayesmiError(
                f"Rows of one patient ({first.id!r}) overlap in time: {name_rows(frame, overlap)}. "
                "Each row must start at or after the end of the one before. Or if they are "
                "eyes or gap times, start them together; and if few patients have several, write "
                f"+ cluster({quoted(first.id)}) in place of id=."
            )
    return outcome


def merge_near_ties(times: Floats) -> Floats:
    """Give times that differ only by rounding noise their smallest value, by R's rule.

    Two neighbours tie when their gap is at most 1.5e-8, absolutely or relative to the mean of
    the distinct times.
    """
    distinct = np.sort(pd.unique(times))
    keep = np.diff(distinct, prepend=-np.inf) > TIE_TOLERANCE * max(1.0, np.abs(distinct).mean())
    if keep.all():
        return times
    return distinct[keep][np.searchsorted(distinct[keep], times, side="right") - 1]


def _read_times(response: Response, frame: pd.DataFrame) -> tuple[Floats | None, Floats]:
    exit_ = _read_time(response.exit, frame)
    if exit_.max() == 0:
        raise BayesmiError(f"Every value of {response.exit.source} is 0: there is no follow-up.")
    if response.entry is None:
        return None, merge_near_ties(exit_)
    entry = _read_time(response.entry, frame)
    entry, exit_ = np.split(merge_near_ties(np.concatenate([entry, exit_])), 2)
    fault = f"{response.exit.source} is not after {response.entry.source}"
    refuse_rows(frame, exit_ <= entry, fault, CORRECT)
    return entry, exit_


def _read_time(node: Node, frame: pd.DataFrame) -> Floats:
    if not node.columns:
        return _check_time(node, frame, np.full(len(frame), evaluate(node, {}, np)))
    values, dates = {}, []
    for name in node.columns:
        kind, values[name] = times_in(get_column(frame, name))
        if kind == "dates":
            dates.append(name)
    _refuse_gaps(node, frame, np.any([np.isnan(x) for x in values.values()], axis=0))
    with np.errstate(all="ignore"):
        time = _check_time(node, frame, evaluate(node, values, np))
        moved = evaluate(node, values | {name: values[name] + 1000 for name in dates}, np)
    if not np.allclose(time, moved):
        raise BayesmiError(
            f"{node.source} is a date, not a length of time. Subtract the start of follow-up, "
            "as in Surv(end - start, status)."
        )
    return time


def _check_time(node: Node, frame: pd.DataFrame, time: Floats) -> Floats:
    refuse_rows(frame, ~np.isfinite(time), f"The time {node.source} is infinite", CORRECT)
    refuse_rows(frame, time < 0, f"The time {node.source} is negative", CORRECT)
    return time


def _refuse_gaps(node: Node, frame: pd.DataFrame, missing: Bools) -> None:
    if missing.any():
        raise BayesmiError(
            f"{node.source} is missing in {name_rows(frame, missing)}. bayesmi imputes covariates, "
            "not outcomes, and never drops a row by itself: complete or remove them."
        )


def _status_column(node: Node, frame: pd.DataFrame) -> pd.Series:
    columns = {name: get_column(frame, name) for name in node.columns}
    gaps = np.any([series.isna().to_numpy() for series in columns.values()], axis=0)
    _refuse_gaps(node, frame, gaps)
    if node.kind == "column":
        return columns[node.value]
    labels = {name: _declared(s) for name, s in columns.items() if not holds_numbers(s)}
    by_value = [name for name, series in columns.items() if compares_by_value(series)]
    values = {}
    for name, series in columns.items():
        if name in labels:
            values[name] = pd.Index(labels[name]).get_indexer(series).astype(float)
        else:
            values[name] = to_numbers(series)
    tree = bind_labels(node, labels, by_value)
    with np.errstate(all="ignore"):
        status = evaluate(tree, values, np) * np.ones(len(frame))
    refuse_rows(frame, np.isnan(status), f"The status {node.source} is not a number", CORRECT)
    return pd.Series(status)


def _declared(series: pd.Series) -> tuple[Hashable, ...]:
    """The values that a column may take, which include categories that nobody has."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return tuple(series.cat.categories.tolist())
    return sorted_levels(series)


def _read_status(response: Response, frame: pd.DataFrame) -> tuple[Ints, tuple[Hashable, ...]]:
    source = response.status.source
    status = _status_column(response.status, frame)
    found = sorted_levels(status)
    numbers = [value for value in found if isinstance(value, int | float)]
    numeric = len(numbers) == len(found)
    if len(found) > MAX_CAUSES + 1 or (numeric and any(value % 1 != 0 for value in numbers)):
        raise BayesmiError(
            f"The status {source} has the values {listed(found, 5)}. It must hold whole numbers or "
            f"labels, with a limit of {MAX_CAUSES} causes. The order is Surv(time, status)."
        )
    censored = response.censored
    if censored is None:
        if not numeric or (0 not in found and list(found) != [1]):
            time = ", ".join(node.source for node in (response.entry, response.exit) if node)
            nobody = "0" if numeric else "[]"
            quiet, loud = repr(found[0]), repr(found[-1])
            patient = "" if response.id is None else f", id={quoted(response.id)}"
            raise BayesmiError(
                f"The status {source} has the values {listed(found)}, and none is 0, so it is "
                f"unclear which means censored. Name the event, as in Surv({time}, {source} == "
                f"{loud}{patient}), or the censoring value, as in Surv({time}, {source}, "
                f"censored={quiet}{patient}). "
                f"If nobody was censored, write Surv({time}, {source}, censored={nobody}{patient})."
            )
        censored = (0,)
    # A formula may spell a label as its file did, before ``read`` tidied it.
    censored = tuple(
        tidy_label(x) if isinstance(x, str) and x not in _declared(status) else x for x in censored
    )
    for value in censored:
        if value not in _declared(status) and not (numeric and value == 0):
            raise unknown(f"value of {source}", value, found)
    causes = [value for value in found if value not in censored]
    if not causes:
        raise BayesmiError(f"There are no events: {source} marks every row as censored.")
    number = np.array([causes.index(value) + 1 if value in causes else 0 for value in found])
    event = number[pd.Index(found).get_indexer(status)]
    if len(causes) == 1:
        return event, (1,)
    return event, tuple(int(cause) if isinstance(cause, int | float) else cause for cause in causes)


def _combine_causes(
    responses: Sequence[Response], frame: pd.DataFrame
) -> tuple[Ints, tuple[Hashable, ...]]:
    """Join ``Surv(time, status == 1)``, ``Surv(time, status == 2)`` and so on."""
    if len({replace(r, status=responses[0].status, censored=None) for r in responses}) > 1:
        raise BayesmiError("The formulas of a list must share their times and id.")
    statuses = [_read_status(response, frame) for response in responses]
    events = np.array([event for event, _ in statuses])
    if events.sum(axis=0).max() > 1:
        raise BayesmiError(
            "The formulas of a list must have the same Surv(), or each select its own cause, as "
            "in Surv(time, status == 1) and Surv(time, status == 2). Here they share events."
        )
    numbers = np.arange(1, len(responses) + 1)
    named = [r.status.args[1] for r in responses if r.status.calls("equal")]
    labels = tuple(dict.fromkeys(node.value for node in named if node.kind == "constant"))
    if len(labels) != len(numbers):
        labels = tuple(numbers.tolist())
    return numbers @ events, labels


def _read_patients(name: str | None, frame: pd.DataFrame) -> Ints:
    if name is None:
        return np.arange(len(frame))
    return pd.factorize(complete_column(frame, name, "The id", "Complete it."))[0]
