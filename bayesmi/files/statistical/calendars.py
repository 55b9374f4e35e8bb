"""The numbers that Stata, SPSS, SAS and R keep for dates and durations.

The results are in microseconds, which reach any year, where nanoseconds end in 2262.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.files.statistical.labelled_columns import StoredColumn

DAY = 86400.0
_STATA_AND_SAS = "1960-01-01"
_SPSS = "1582-10-14"

Calendar: TypeAlias = Callable[[Floats], np.ndarray]
"""Turns a file's numbers into dates or durations. Raises OverflowError if they can be neither."""


def durations(counts: Floats, unit: float = 1.0) -> np.ndarray:
    """``unit`` is in seconds."""
    if (np.abs(counts) > 20_000 * 365 * DAY / unit).any():
        raise OverflowError
    # The whole part apart, because a float cannot count the microseconds of centuries.
    fraction, whole = np.modf(np.nan_to_num(counts))
    step = round(unit * 1e6)
    micro = whole.astype(np.int64) * step + np.round(fraction * step).astype(np.int64)
    spans = micro.astype("timedelta64[us]")
    spans[np.isnan(counts)] = np.timedelta64("NaT", "us")
    return spans


def moments(counts: Floats, origin: str, unit: float = 1.0) -> np.ndarray:
    found = np.datetime64(origin, "us") + durations(counts, unit)
    if ((found < np.datetime64("0001-01-01")) | (found >= np.datetime64("10000-01-01"))).any():
        raise OverflowError
    return found


def days(counts: Floats, origin: str, per_day: float = 1.0) -> np.ndarray:
    return moments(np.floor(counts / per_day), origin, DAY)


def _stata_months(counts: Floats, length: int) -> np.ndarray:
    """The first day of each period of ``length`` months."""
    if (np.abs(counts) > 1e6).any():
        raise OverflowError
    months = np.floor(np.nan_to_num(counts)).astype(np.int64) * length
    starts = np.datetime64(_STATA_AND_SAS, "M") + months.astype("timedelta64[M]")
    elapsed = (starts - np.datetime64(_STATA_AND_SAS)).astype(float)
    return days(np.where(np.isnan(counts), np.nan, elapsed), _STATA_AND_SAS)


def _stata_weeks(counts: Floats) -> np.ndarray:
    """Stata's year has 52 weeks, and the first starts on 1 January."""
    years, weeks = np.divmod(np.floor(counts), 52)
    return _stata_months(years, 12) + durations(weeks, 7 * DAY)


def _stata_leap_seconds(counts: Floats) -> np.ndarray:
    """``%tC`` counts the leap second that came before each of these days."""
    januaries = [*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017]
    julys = [1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015]
    after = sorted([f"{year}-01-01" for year in januaries] + [f"{year}-07-01" for year in julys])
    elapsed = np.array(after, "datetime64[ms]") - np.datetime64(_STATA_AND_SAS)
    leaps = elapsed.astype(float) + 1000 * np.arange(len(after))
    passed = np.searchsorted(leaps, counts, side="right")
    return moments(counts - 1000 * passed, _STATA_AND_SAS, 0.001)


# Each program's display formats, as patterns. Stata's %ty is a plain year, and stays a number.
STATA_CALENDARS: dict[str, Calendar] = {
    "%-?t?d.*": partial(days, origin=_STATA_AND_SAS),
    "%-?tc.*": partial(moments, origin=_STATA_AND_SAS, unit=0.001),
    "%-?tC.*": _stata_leap_seconds,
    "%-?tw.*": _stata_weeks,
    "%-?tm.*": partial(_stata_months, length=1),
    "%-?tq.*": partial(_stata_months, length=3),
    "%-?th.*": partial(_stata_months, length=6),
}
SPSS_CALENDARS: dict[str, Calendar] = {
    "[AEJS]?DATE|QYR|MOYR|WKYR": partial(days, origin=_SPSS, per_day=DAY),
    "DATETIME|YMDHMS": partial(moments, origin=_SPSS),
    "[DM]?TIME": durations,
}
SAS_CALENDARS: dict[str, Calendar] = {
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN"
    "|(IS|E|B)8601DA|NLDATE[LMSW]?|EURDF(DD|DE|MY|WDX|WKX)": partial(days, origin=_STATA_AND_SAS),
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|E|B)8601D[NTXZ]|NLDATM[LMSW]?"
    "|EURDFDT": partial(moments, origin=_STATA_AND_SAS),
    "TIME|TIMEAMPM|TOD|HHMM|MMSS|(IS|E|B)8601TM": durations,
}


def find_calendar(display: str, calendars: dict[str, Calendar]) -> Calendar | None:
    """The calendar of a display format, whatever its width: ``DATE9.``, ``DATETIME23.2``."""
    for pattern, calendar in calendars.items():
        if re.fullmatch(rf"({pattern})[\d.]*", display):
            return calendar
    return None


def on_calendar(column: StoredColumn, calendar: Calendar) -> StoredColumn:
    """The column as dates or durations; or as it is, with a caution, if it cannot be either."""
    counts = column.values.to_numpy(dtype=float)
    endless = np.isinf(counts)
    known = {x: text for x, text in column.value_labels.items() if isinstance(x, int | float)}
    known = {x: text for x, text in known.items() if x in counts}
    try:
        values = pd.Series(calendar(np.where(endless, np.nan, counts)), column.values.index)
        labelled = pd.Series(calendar(np.array(list(known), dtype=float)))
    except OverflowError:
        caution = (
            f"{column.name!r} is marked as dates or durations, but has a value beyond the years "
            "1 to 9999. It is read as the file's own numbers."
        )
        return replace(column, caution=caution)
    caution = ""
    if endless.any():
        caution = f"{column.name!r} has {endless.sum()} infinite dates. They are read as missing."
    value_labels = dict(zip(labelled, known.values(), strict=True))
    return replace(column, values=values, value_labels=value_labels, caution=caution)
