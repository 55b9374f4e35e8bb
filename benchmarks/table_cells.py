"""How the manual's tables write their figures."""

import pandas as pd


def percent(share):
    return "" if pd.isna(share) else f"{100 * share:.1f}".removesuffix(".0")


def signed(value):
    return "" if pd.isna(value) else f"{value:+.3f}"


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def wide(table, rows, columns):
    cells = table.pivot(index=rows, columns=columns, values="cell")
    return cells.loc[table[rows].unique(), table[columns].unique()].reset_index()


def with_error(value, error):
    return f"{signed(value)} ({error:.3f})"


def span(shares):
    """The least and the greatest, in percent."""
    return " to ".join(dict.fromkeys(map(percent, (shares.min(), shares.max()))))
