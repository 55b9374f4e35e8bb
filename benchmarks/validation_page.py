"""Print the tables of docs/validation.md from the summaries in docs/validation/."""

from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent.parent / "docs" / "validation"
COLUMNS = 4


def cell(row):
    if pd.isna(row.bias):
        return f"{100 * row.rejection:.0f}"
    return f"{row.bias:+.3f} ({row.bias_mcse:.3f}), {100 * row.coverage:.0f}"


def published(row):
    if pd.notna(row.published_bias):
        return f" [{row.published_bias:+.3f}, {100 * row.published_coverage:.0f}]"
    return "" if pd.isna(row.published_rejection) else f" [{100 * row.published_rejection:.0f}]"


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


if __name__ == "__main__":
    papers = pd.read_csv(FOLDER / "published.csv")
    for file in sorted(set(FOLDER.glob("*.csv")) - {FOLDER / "published.csv"}):
        ours = pd.read_csv(file).merge(papers, how="left")
        ours["cell"] = [cell(row) + published(row) for row in ours.itertuples()]
        for scenario, own in ours.groupby("scenario", sort=False):
            wide = own.pivot_table("cell", "method", "estimand", aggfunc="first", sort=False)
            print(f"\n`{scenario}`")
            for first in range(0, wide.shape[1], COLUMNS):
                print(f"\n{markdown(wide.iloc[:, first : first + COLUMNS].reset_index())}")
