"""What columns, levels and expressions are called in a table."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bayesmi.errors import BayesmiError, check_choice, read_mapping

_WORD = re.compile(r""""[^"]*"|'[^']*'|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d][\w.]*)(?![\w.(])""")
_SIGNS = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥", "**": "^", "*": "×", "&": "and", "|": "or"}


def labels_of(frame: pd.DataFrame, labels: Mapping[str, str] | None = None) -> dict[str, str]:
    """Every column's label: the user's, or else the file's, or else its name."""
    labels = read_mapping("labels", labels, "columns to text, as in {'bili': 'Bilirubin (mg/dl)'}")
    for name, label in labels.items():
        check_choice("column in labels", name, frame.columns)
        if not isinstance(label, str):
            raise BayesmiError(
                f"The label of {name!r} must be text; found {type(label).__name__}. To rename "
                "its levels, change the values in the data."
            )
    from_file = frame.attrs.get("labels") or {}
    return {name: str(labels.get(name) or from_file.get(name) or name) for name in frame.columns}


def level_text(level: Hashable) -> str:
    """A level as people write it.

    >>> [level_text(level) for level in (2.0, 0.5, True, "II")]
    ['2', '0.5', 'Yes', 'II']
    """
    if isinstance(level, bool | np.bool_):
        return "Yes" if level else "No"
    if isinstance(level, float | np.floating):
        return np.format_float_positional(level + 0.0, precision=12, fractional=False, trim="-")
    return str(level)


def expression_text(source: str, labels: Mapping[str, str]) -> str:
    """An expression from a formula, with labels for its columns.

    >>> expression_text("age >= 60", {"age": "Age (years)"})
    'Age (years) ≥ 60'
    """

    def replace(match: re.Match[str]) -> str:
        if match["sign"]:
            return _SIGNS[match["sign"]]
        name = match["quoted"] or match["name"]
        return labels.get(name, name) if name else match[0]

    signs = "|".join(re.escape(sign) for sign in _SIGNS)
    return re.sub(f"{_WORD.pattern}|(?P<sign>{signs})", replace, source)
