"""Numbers, labels and results as text, for a terminal, a notebook or a journal."""

import html
import math
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.errors import BayesmiError, check_choice, read_mapping

NOT_ESTIMABLE = "Not estimable"
_WORD = re.compile(r""""[^"]*"|'[^']*'|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d][\w.]*)(?![\w.(])""")
_SIGNS = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥", "**": "^", "*": "×", "&": "and", "|": "or"}


def hazard_ratios(coef: Floats, lower: Floats, upper: Floats) -> dict[str, Floats]:
    with np.errstate(over="ignore"):
        return {"hr": np.exp(coef), "hr_lower": np.exp(lower), "hr_upper": np.exp(upper)}


def cox_table(
    cause: Hashable | Sequence[Hashable], terms: Sequence[str], found: Mapping[str, Floats]
) -> pd.DataFrame:
    """One cause's rows of a Cox summary, from a table of Rubin's rules."""
    ratios = hazard_ratios(found["coef"], found["lower"], found["upper"])
    tests = {name: found[name] for name in ("p", "df", "fmi")}
    head = {"cause": cause, "term": terms, "coef": found["coef"], "se": found["se"]}
    return pd.DataFrame(head | ratios | tests)


def format_number(value: float) -> str:
    if 1000 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.3g}".rstrip(".")


def format_table(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format=format_number)


class Shown:
    """A result that prints as a few lines and a table, in a terminal or a notebook."""

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines, table = self._shown()
        return "\n".join([*lines, format_table(table)])

    def _repr_html_(self) -> str:
        lines, table = self._shown()
        heading = "<br>".join(html.escape(line) for line in lines)
        return f"<p>{heading}</p>{table.to_html(index=False, float_format=format_number)}"


def ratio_text(hr: float, lower: float, upper: float) -> str:
    """Two decimals, or as many as keep the three apart and show which side of 1 a limit is on.

    >>> ratio_text(1.5, 1.1, 2.046), ratio_text(1.0004, 0.9991, 1.0017)
    ('1.50 (1.10 to 2.05)', '1.000 (0.999 to 1.002)')
    """
    if math.isnan(hr):
        return NOT_ESTIMABLE
    if math.isnan(lower):
        return f"{hr:.2f}"
    for decimals in range(2, 9):
        apart = len({round(x, decimals) for x in (hr, lower, upper)}) == 3
        # A limit that is 1 to four decimals may as well be called 1.
        sided = decimals >= 4 or 1 not in (round(lower, decimals), round(upper, decimals))
        if (apart and sided) or upper < 0.01:
            break
    shown = [_ratio_number(x, decimals) for x in (hr, lower, upper)]
    return "{} ({} to {})".format(*shown)


def _ratio_number(value: float, decimals: int) -> str:
    if value < 0.1 and decimals == 2:
        return f"{value:#.2g}"
    if value >= 1e6:
        return f"{value:.1e}"
    if value >= 100 and decimals == 2:
        return f"{value:.0f}"
    return f"{value:.{decimals}f}"


def p_text(p: float) -> str:
    """Two decimals, but three below 0.1, and more where rounding would reach 0.05 from below.

    >>> [p_text(p) for p in (0.0004, 0.0234, 0.04996, 0.234, 0.999)]
    ['<0.001', '0.023', '0.04996', '0.23', '>0.99']
    """
    if math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p > 0.99:
        return ">0.99"
    decimals = 3 if p < 0.1 else 2
    while p < 0.05 <= round(p, decimals):
        decimals += 1
    return f"{p:.{decimals}f}"


def count_text(count: float) -> str:
    """A mean count over imputations, to the nearest patient."""
    return "" if math.isnan(count) else f"{count:.0f}"


def share_text(count: float, total: float, part: float | None = None) -> str:
    """A count, and its percentage of ``total``; or that of ``part``, if that is its weight."""
    part = count if part is None else part
    return f"{count:.0f} ({100 * part / total:.1f}%)" if total else "0"


def series(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def variable_labels(attrs: Mapping[Hashable, object]) -> dict[Hashable, str]:
    """Those of the file that was read. An attribute of that name may be somebody else's."""
    given = attrs.get("labels")
    if not isinstance(given, Mapping):
        return {}
    return {name: str(text) for name, text in given.items() if text}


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
    from_file = variable_labels(frame.attrs)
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


def short_number(value: float) -> str:
    """Four digits at most, and never an exponent."""
    return level_text(float(f"{value:.4g}"))
