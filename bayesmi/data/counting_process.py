"""A table of visits and a table of outcomes, joined as counting-process rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import DataLike, as_frame, holds_numbers, name_rows
from bayesmi.data.visit_times import Times, read_times, table_column
from bayesmi.errors import BayesmiError, DataWarning, listed, unknown, warn
from bayesmi.files.labels import Labels

_PLACE = ["patient", "start"]


class _Visits(NamedTuple):
    """One for each patient and time, in that order."""

    patient: Ints  # the row of the outcomes
    time: Floats
    values: pd.DataFrame


def counting_process(
    visits: DataLike,
    outcomes: DataLike,
    *,
    id: str,
    visit: str,
    time: str,
    status: str,
    censored: Hashable = 0,
    origin: str | None = None,
    entry: str | float | None = None,
) -> pd.DataFrame:
    """Rows for ``Surv(start, stop, status, id=id)``: one from each visit to the next, or the end.

    A visit's gaps stay gaps: nothing is carried forward. The last visit on or before a patient's
    entry gives the values at entry. Earlier visits, and those on or after the end of follow-up,
    bear on no time at risk. A ``DataWarning`` counts whatever is left out. Lines of one patient
    and time are joined, unless they disagree.

    Parameters
    ----------
    visits, outcomes
        pandas or Polars frames, in any order. ``outcomes`` has one row for each patient, and may
        have baseline covariates. A column that is in both must agree.
    id
        The column of both that names the patient.
    visit
        The column of ``visits`` with each one's time: a number, a duration or a date.
    time, status
        The columns of ``outcomes`` with the end of follow-up, and how it ended.
    censored
        The status that means no event. Every row but a patient's last is given it.
    origin
        The column of ``outcomes`` at which time is 0. Dates need it, and are counted in days.
    entry
        When patients come at risk: by default at their first visit, but not before time 0. With a
        number, such as 0, or a column of ``outcomes``, any time from then to the first visit is a
        row of gaps, and patients with no visit are kept.

    Returns
    -------
    The id, ``start``, ``stop``, the status and the other columns of both tables, with the patients
    in the order of ``outcomes``.

    Examples
    --------
    >>> visits = pd.DataFrame({"id": [1, 1, 2], "day": [0, 30, 0], "hb": [12.5, None, 9.0]})
    >>> ends = pd.DataFrame({"id": [1, 2], "days": [45, 60], "died": [1, 0], "age": [71, 58]})
    >>> counting_process(visits, ends, id="id", visit="day", time="days", status="died")
       id  start  stop  died  age    hb
    0   1    0.0  30.0     0   71  12.5
    1   1   30.0  45.0     1   71   NaN
    2   2    0.0  60.0     0   58   9.0
    """
    visits, outcomes = as_frame(visits, "visits"), as_frame(outcomes, "outcomes")
    _check_tables(visits, outcomes, id, time, status)
    ending = _read_status(outcomes, status, censored)
    patient = _match_patients(visits, outcomes, id)
    visits, patient = visits[patient >= 0], patient[patient >= 0]
    times = read_times(visits, outcomes, patient, visit, time, origin, entry)

    measured = _own_columns(visits.drop(columns=[id, visit], errors="ignore"), outcomes, patient)
    baseline = outcomes.drop(columns=[n for n in outcomes if n in (id, time, status, entry)])
    if taken := sorted({"start", "stop"} & {id, status, *measured, *baseline}):
        raise BayesmiError(f"The rows need the name {listed(taken)}. Rename that column.")
    joined = _join_lines(measured, patient, times.visit)
    spans = _spans(joined, times, outcomes[id])

    who, is_last = spans["patient"].to_numpy(), ~spans["patient"].duplicated(keep="last")
    no_event = bool(censored) if pd.api.types.is_bool_dtype(ending) else censored
    parts = [
        outcomes[[id]].iloc[who],
        spans[["start", "stop"]],
        ending.iloc[who].where(is_last.to_numpy(), no_event).to_frame(),
        baseline.iloc[who],
        joined.values.reindex(spans["visit"]),
    ]
    rows = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    rows.attrs = _joined_attrs(visits, outcomes)
    return rows


def _check_tables(
    visits: pd.DataFrame, outcomes: pd.DataFrame, id: str, time: str, status: str
) -> None:
    for argument, frame in (("visits", visits), ("outcomes", outcomes)):
        if frame.columns.has_duplicates:
            twice = listed(frame.columns[frame.columns.duplicated()])
            raise BayesmiError(f"{argument} has several columns called {twice}. Rename them.")
        table_column(frame, id, argument)
    if id in (time, status) or time == status:
        raise BayesmiError("id, time and status must be three different columns.")
    repeated = outcomes[id].duplicated()
    if repeated.any():
        raise BayesmiError(
            f"outcomes has several rows for {id} {listed(outcomes[id][repeated].unique(), 5)}. It "
            "needs one for each patient, with the end of follow-up."
        )


def _read_status(outcomes: pd.DataFrame, name: str, censored: Hashable) -> pd.Series:
    """The column, able to hold ``censored``."""
    status = table_column(outcomes, name, "outcomes")
    found = status.unique().tolist()
    is_categorical = isinstance(status.dtype, pd.CategoricalDtype)
    if censored in (status.cat.categories.tolist() if is_categorical else found):
        return status
    if censored != 0:
        raise unknown(f"value of {name} for censored", censored, found)
    if found != [1] or not holds_numbers(status):
        raise BayesmiError(
            f"The status {name!r} has the values {listed(found)}, and none is 0, so it is unclear "
            "which means no event. Name it with censored=."
        )
    return status


def _match_patients(visits: pd.DataFrame, outcomes: pd.DataFrame, id: str) -> Ints:
    """Each visit's row of the outcomes, or −1."""
    known, seen = (pd.Index(frame[id].astype(object)) for frame in (outcomes, visits))
    patient = known.get_indexer(seen)
    strangers = seen[patient < 0].unique()
    if (patient < 0).all():
        raise BayesmiError(
            f"No {id} is in both tables: visits has {listed(strangers, 3)}, and outcomes has "
            f"{listed(known, 3)}. Write them alike, both as numbers or both as text."
        )
    if len(strangers):
        warn(
            f"Left out of visits: {name_rows(visits, patient < 0)}, since outcomes has no {id} "
            f"{listed(strangers, 5)}.",
            DataWarning,
        )
    return patient


def _own_columns(measured: pd.DataFrame, outcomes: pd.DataFrame, patient: Ints) -> pd.DataFrame:
    """The visits without the columns that only repeat those of the outcomes."""
    shared = [name for name in measured if name in outcomes]
    for name in shared:
        seen = measured[name].notna().to_numpy()
        at_visit = measured[name].to_numpy(object, na_value=None)
        at_baseline = outcomes[name].to_numpy(object, na_value=None)[patient]
        if (differs := seen & (at_visit != at_baseline)).any():
            raise BayesmiError(
                f"Both tables have a column {name!r}, and visits differs from outcomes in "
                f"{name_rows(measured, differs)}. Rename or drop one of them."
            )
    return measured.drop(columns=shared)


def _join_lines(measured: pd.DataFrame, patient: Ints, time: Floats) -> _Visits:
    places, number = np.unique(np.column_stack([patient, time]), axis=0, return_inverse=True)
    lines = measured.groupby(number.ravel())
    if len(places) < len(measured):
        for name in measured:
            if (clash := lines[name].transform("nunique").to_numpy() > 1).any():
                raise BayesmiError(
                    f"A patient has different values of {name!r} at one time, in "
                    f"{name_rows(measured, clash)} of visits. Keep one, or their mean."
                )
    owner, start = places.T
    return _Visits(owner.astype(np.intp), start, lines.first())


def _spans(visits: _Visits, times: Times, ids: pd.Series) -> pd.DataFrame:
    """Columns ``patient, start, stop, visit``. Before a patient's first visit, ``visit`` is −1."""
    entry = times.entry
    if entry is None:
        entry = np.full(len(ids), np.inf)
        np.minimum.at(entry, visits.patient, np.maximum(visits.time, 0))
    opening = pd.DataFrame({"patient": np.arange(len(ids)), "start": entry, "visit": -1})
    starts = np.maximum(visits.time, entry[visits.patient])
    attended = pd.DataFrame(
        {"patient": visits.patient, "start": starts, "visit": np.arange(len(starts))}
    )
    spans = pd.concat([opening, attended]).sort_values([*_PLACE, "visit"])
    spans = spans.drop_duplicates(_PLACE, keep="last")
    spans = spans[spans["start"] < times.end[spans["patient"]]].reset_index(drop=True)
    if spans.empty:
        raise BayesmiError(
            "No patient has any time at risk. Check that the visits and the end of follow-up are "
            "on one scale of time."
        )
    following = spans.groupby("patient")["start"].shift(-1)
    spans["stop"] = following.where(following.notna(), times.end[spans["patient"]])

    unused = ~np.isin(np.arange(len(starts)), spans["visit"])
    late = visits.time >= times.end[visits.patient]
    at_risk = entry < times.end
    _tell(ids, visits.patient[late], "Visits left out, as on or after the end of follow-up")
    _tell(
        ids,
        visits.patient[unused & ~late & at_risk[visits.patient]],
        "Visits left out, since a later one gives the values at entry",
    )
    _tell_of_patients(ids, times, entry)
    return spans


def _tell_of_patients(ids: pd.Series, times: Times, entry: Floats) -> None:
    at_risk = entry < times.end
    instant = times.end <= (0 if times.entry is None else entry)
    _tell(ids, np.flatnonzero(instant), "Patients left out, whose follow-up has no length")
    if times.entry is not None:
        return
    advice = " If they were at risk from time 0, entry=0 keeps that time, as a row of gaps."
    unseen = np.flatnonzero(~at_risk & ~instant)
    _tell(ids, unseen, "Patients left out, with no visit before the end of follow-up", advice)
    delayed = np.flatnonzero(at_risk & (entry > 0))
    _tell(ids, delayed, "Patients who enter late, at a first visit after time 0", advice)


def _tell(ids: pd.Series, patients: Ints, what: str, advice: str = "") -> None:
    if len(patients):
        whose = listed(ids.iloc[np.unique(patients)], 5)
        warn(f"{what}: {len(patients)} ({ids.name} {whose}).{advice}", DataWarning)


def _joined_attrs(*frames: pd.DataFrame) -> dict[Hashable, object]:
    """What ``read`` noted of both tables' columns: their labels, and any that it left as text."""
    attrs = Labels.of(*frames).attrs
    unread = [frame.attrs["unread"] for frame in frames if frame.attrs.get("unread")]
    if unread:
        attrs["unread"] = {
            "columns": {name: x for own in unread for name, x in own["columns"].items()},
            "labels": [name for own in unread for name in own["labels"]],
        }
    return attrs
