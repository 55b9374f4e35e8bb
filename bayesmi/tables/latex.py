"""Tables as LaTeX."""

import re

import pandas as pd

from bayesmi.errors import check_type
from bayesmi.formatting import format_number

# What pandas leaves alone, but LaTeX would misprint, refuse or obey. A bracket or star at the
# start of a row would be read as an option of the line break before it.
_SYMBOLS = str.maketrans(
    {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "×": r"$\times$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "≠": r"$\neq$",
        "−": "$-$",
    }
)
# pandas would leave out the rows and columns past the user's limits for display.
_WHOLE_TABLE = (
    *("styler.render.max_rows", None),
    *("styler.render.max_columns", None),
    *("styler.render.max_elements", 2**62),
    *("styler.latex.environment", None),
)


def to_latex(table: pd.DataFrame) -> str:
    r"""A table as a LaTeX ``tabular``, for a document that loads ``booktabs``.

    Every cell and heading stays text. The index is left out unless it has a name. Letters outside
    the Latin alphabets are kept as they are, and need XeLaTeX or LuaLaTeX and a font with them.

    Examples
    --------
    >>> print(to_latex(pd.DataFrame({"Level": ["50% & over"], "p": ["<0.001"]})))
    \begin{tabular}{ll}
    \toprule
    Level & p \\
    \midrule
    50\% \& over & \textless{}0.001 \\
    \bottomrule
    \end{tabular}
    <BLANKLINE>
    """
    check_type("to_latex", table, pd.DataFrame, "a DataFrame, such as result.table()")
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    cells = [[_text(cell) for cell in row] for row in table.astype(object).to_numpy()]
    text = pd.DataFrame(cells, columns=[_text(name) for name in table.columns], dtype=object)
    styler = text.style.hide(axis="index").format(_symbols, escape="latex")
    styler = styler.format_index(_symbols, axis="columns", escape="latex")
    aligned = ["r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in table.dtypes]
    with pd.option_context(*_WHOLE_TABLE):
        return str(styler.to_latex(hrules=True, column_format="".join(aligned)))


def _text(cell: object) -> str:
    """A cell on one line, since a blank line or a control character would break the table."""
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float):
        return format_number(cell)
    if isinstance(cell, tuple):
        return " ".join(map(_text, cell))
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", str(cell))


def _symbols(escaped: str) -> str:
    # LaTeX would join two hyphens into a dash.
    return re.sub(r"-(?=-)", "-{}", escaped.translate(_SYMBOLS))
