"""Safe access to the user's data frame."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools, Floats
from bayesmi.errors import BayesmiError, DataWarning, listed, unknown, warn

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
CORRECT = "Correct or remove them."


class ConvertsToPandas(Protocol):
    """A Polars data frame, or one like it."""

    @property
    def columns(self) -> object: ...

    def to_pandas(self) -> pd.DataFrame: ...


DataLike: TypeAlias = pd.DataFrame | pd.Series | ConvertsToPandas | dict[str, ArrayLike]
"""What a user may pass as data."""


def as_frame(data: object, argument: str = "data") -> pd.DataFrame:
    """A pandas copy of the data, so that later changes on either side stay there."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif isinstance(data, dict):
        frame = _from_dict(data, argument)
    elif isinstance(data, pd.Series) and argument == "newdata":
        frame = _from_series(data)
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        frame = data.to_pandas()
    else:
        raise BayesmiError(
            f"{argument} must be a pandas or Polars data frame, not {type(data).__name__}. "
            "bayesmi.read(path) reads a file."
        )
    if len(frame) == 0:
        raise BayesmiError(f"{argument} has no rows.")
    return frame


def _from_dict(data: dict[Hashable, ArrayLike], argument: str) -> pd.DataFrame:
    """A single value stands for every row."""
    try:
        columns = {key: np.asarray(value) for key, value in data.items()}
        n = max((len(x) for x in columns.values() if x.ndim), default=1)
        return pd.DataFrame({key: x if x.ndim else np.repeat(x, n) for key, x in columns.items()})
    except ValueError as error:
        raise BayesmiError(f"The columns of {argument} differ in length.") from error


def _from_series(series: pd.Series) -> pd.DataFrame:
    """One row, such as ``data.iloc[0]``; or one column, if its index holds no names."""
    if not any(isinstance(label, str) for label in series.index):
        return series.to_frame().copy()
    return series.to_frame().T.infer_objects()


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    found = [i for i, label in enumerate(frame.columns) if label == name]
    if not found:
        raise unknown("column", name, frame.columns)
    if len(found) > 1:
        raise BayesmiError(f"{len(found)} columns are called {name!r}. Rename all but one.")
    return frame.iloc[:, found[0]]


def complete_column(frame: pd.DataFrame, name: str, role: str, advice: str) -> pd.Series:
    """A column that may have no gaps, because of its role."""
    series = get_column(frame, name)
    refuse_rows(frame, series.isna().to_numpy(), f"{role} {name!r} is missing", advice)
    return series


def holds_numbers(series: pd.Series) -> bool:
    """True for numbers and booleans of any dtype; False for categoricals, whatever they hold."""
    if series.dtype == object:
        return pd.api.types.infer_dtype(series.dropna()) in _NUMBERS
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.kind == "c":
        return False
    return pd.api.types.is_numeric_dtype(series) or pd.api.types.is_bool_dtype(series)


def to_numbers(series: pd.Series) -> Floats:
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def numeric_column(frame: pd.DataFrame, name: str) -> Floats:
    series = get_column(frame, name)
    if not holds_numbers(series):
        raise not_numbers(series)
    return to_numbers(series)


def times_in(series: pd.Series) -> tuple[str, Floats]:
    """Its kind, ``"numbers"``, ``"durations"`` or ``"dates"``, and its values; times in days."""
    if holds_numbers(series):
        return "numbers", to_numbers(series)
    if series.dtype.kind == "m":
        return "durations", to_numbers(series.astype("timedelta64[us]") / np.timedelta64(1, "D"))
    if not holds_dates(series):
        raise BayesmiError(f"{not_numbers(series)} For dates, use pandas.to_datetime.")
    since = pd.to_datetime(series.astype(object), utc=True) - pd.Timestamp(0, tz="UTC")
    return "dates", to_numbers(since / np.timedelta64(1, "D"))


def holds_dates(series: pd.Series) -> bool:
    if series.dtype == object:
        return all(isinstance(value, datetime.date) for value in series.dropna())
    return series.dtype.kind == "M"


def is_ordered(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)


def compares_by_value(series: pd.Series) -> bool:
    """True for categories that are numbers, unless they were declared to have another order."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return False
    categories = series.cat.categories.to_series()
    in_order = categories.is_monotonic_increasing or not is_ordered(series)
    return holds_numbers(categories) and in_order


def name_rows(frame: pd.DataFrame | pd.Series, mask: Bools) -> str:
    """For a message: how many rows the mask selects, and the index labels of the first few."""
    count = int(np.sum(mask))
    noun = "row" if count == 1 else "rows"
    return f"{count} {noun} (index {listed(frame.index[mask], 5)})"


def refuse_rows(frame: pd.DataFrame | pd.Series, rows: Bools, fault: str, advice: str) -> None:
    if rows.any():
        raise BayesmiError(f"{fault} in {name_rows(frame, rows)}. {advice}")


class _Unread(NamedTuple):
    message: str
    refuse: bool


def _unread(series: pd.Series) -> _Unread | None:
    """What ``read`` found wrong with this column, if it is still the text that it was left as."""
    record = series.attrs.get("unread")
    is_text = series.dtype == object or pd.api.types.is_string_dtype(series)
    if not record or not is_text or isinstance(series.dtype, pd.CategoricalDtype):
        return None
    for name, trouble in record["columns"].items():
        renamed = series.name not in [*record["labels"], *record["columns"]]
        is_same = series.name == name or (renamed and series.isin([trouble["cell"]]).any())
        if is_same and series.isin(trouble["values"]).any():
            message = (
                f"{trouble['message']} In the data frame, convert {series.name!r} once it is "
                "mended, or make it a category if it holds labels."
            )
            return _Unread(message, trouble["refuse"])
    return None


def check_was_read(series: pd.Series) -> None:
    """Keep a column of numbers or dates with a stray cell from passing for a factor."""
    unread = _unread(series)
    if unread is None:
        return
    if unread.refuse:
        raise BayesmiError(unread.message)
    warn(f"{series.name!r} is used as labels. {unread.message}", DataWarning)


def not_numbers(series: pd.Series) -> BayesmiError:
    """The error for a column that should hold numbers, naming the first cell that does not."""
    unread = _unread(series)
    if unread is not None:
        return BayesmiError(unread.message)
    cells = series.dropna().astype(str)
    bad = cells[pd.to_numeric(cells, errors="coerce").isna().to_numpy()]
    if bad.empty:
        return BayesmiError(
            f"Column {series.name!r} holds numbers as {series.dtype}. Convert it with "
            "pandas.to_numeric."
        )
    advice = "Correct them or make them missing."
    limits = bad[bad.str.match(r"\s*[<>≤≥]").to_numpy(dtype=bool)]
    if not limits.empty:
        name, bad = series.name, limits
        advice = (
            f"For a covariate's detection limits, use bayesmi.read(path, limits=[{name!r}]) "
            f"and then Covariate(between={(f'{name}_lower', f'{name}_upper')}); or --limits."
        )
    return BayesmiError(
        f"Column {series.name!r} should hold numbers, but has {bad.iloc[0]!r} at index "
        f"{listed(bad.index[:1])} ({len(bad)} such cells). {advice}"
    )


def as_stored(column: pd.Series, values: Floats) -> Floats:
    """Round as the column will, so that our analysis equals one of the exported frames."""
    if str(column.dtype) in ("float32", "Float32", "float[pyarrow]"):
        with np.errstate(over="ignore"):
            return values.astype(np.float32).astype(float)
    return values
