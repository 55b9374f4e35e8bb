"""From the fields that earlier files have for a class, to those that it has now."""

from collections.abc import Callable, Mapping
from typing import Any

from bayesmi.columns.measurement import How, Measurement

Fields = dict[str, Any]


def _covariate_model(fields: Fields) -> Fields:
    """Four flags became a ``Measurement``. Only its random slope shows that a covariate changes."""
    if "measurement" in fields:
        return fields
    names = ("steady", "bracketed", "has_intervals", "only_at_limits")
    steady, bracketed, has_intervals, only_at_limits = (fields.pop(name, False) for name in names)
    how: How = "exact"
    if fields.get("readings") is not None:
        how = "readings"
    elif bracketed:
        how = "brackets"
    elif has_intervals:
        how = "limits" if only_at_limits else "intervals"
    changes = any(effect.times is not None for effect in fields.get("effects", ()))
    measurement = Measurement("first visit" if steady else "by visit" if changes else "once", how)
    return fields | {"measurement": measurement}


MIGRATIONS: Mapping[str, Callable[[Fields], Fields]] = {"CovariateModel": _covariate_model}
"""By the name that the class has in files."""
