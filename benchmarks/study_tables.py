"""The manual's tables of figures, from the summaries in docs/validation/.

Each table stands between ``<!-- NAME -->`` and ``<!-- end -->``, where NAME is a key of TABLES.
"""

import functools
import re

import numpy as np
import pandas as pd

PUBLISHED_REPLICATES = {"bonneville": 160, "keogh-morris": 500, "hendry": 1000}
JOINT = ["bayes", "posterior"]
COVERED = [*JOINT, "full"]


def with_published(read, summary):
    return read(summary).merge(read("published"), how="left")


def cell(row):
    """A test's percentage of rejections, with the published one if there is any."""
    ours, theirs = percent(row.rejection), percent(row.published_rejection)
    return f"{ours} [{theirs}]" if theirs else ours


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


def joint_model(read):
    """Per scenario, the gap from the full-data fit that is most Monte Carlo SEs from zero."""
    table = read("joint-model").dropna(subset="truth")
    rows = []
    for scenario, own in table.groupby("scenario", sort=False):
        count = (own["n"] + own["failed"]).max()
        row = {"Scenario": f"`{scenario}`", "Replicates": str(count)}
        if "chains" in own and (own["chains"] == "short").any():
            row["Replicates"] += ", short"
        failed = own["failed"].max()
        if failed:
            row["Replicates"] += f", {failed} failed"
        for method in JOINT:
            fits = own[own["method"] == method]
            worst = fits.loc[(fits["bias_vs_full"] / fits["bias_vs_full_mcse"]).abs().idxmax()]
            gap = f"{signed(worst.bias_vs_full)} ({worst.bias_vs_full_mcse:.3f})"
            row[f"Gap, `{method}`"] = f"{gap}, {worst.estimand}"
        for method in COVERED:
            coverage = own.loc[own["method"] == method, "coverage"]
            ends = dict.fromkeys(map(percent, (coverage.min(), coverage.max())))
            row[f"Coverage, `{method}`"] = " to ".join(ends)
        rows.append(row)
    return markdown(pd.DataFrame(rows))


def proportional_hazards(read):
    """Size, averaged over every effect that is constant; and power, for each that is not."""
    tests = with_published(read, "keogh-morris").loc[lambda table: table["truth"].isna()].copy()
    name = tests["scenario"].str.removeprefix("keogh-morris/")
    null = name.str.startswith("1-") | tests["estimand"].str.endswith("x2")
    tests["case"] = ("power, " + name).mask(null, "size")
    means = tests.groupby(["method", "case"], sort=False, as_index=False)[
        ["rejection", "published_rejection"]
    ].mean()
    return markdown(wide(means.assign(cell=[*map(cell, means.itertuples())]), "method", "case"))


def distances(read, paper):
    """Ours less the published figure, in Monte Carlo SEs of that difference."""
    table, theirs = with_published(read, paper), PUBLISHED_REPLICATES[paper]
    error = np.hypot(table["bias_mcse"], table["published_bias_mcse"])
    found = {"bias": (table["bias"] - table["published_bias"]) / error}
    for measure in ("coverage", "rejection"):
        own, published, n = table[measure], table[f"published_{measure}"], table["n"]
        both = (n * own + theirs * published) / (n + theirs)
        error = np.sqrt(both * (1 - both) * (1 / n + 1 / theirs))
        found[measure] = ((own - published) / error).mask(error == 0, 0)
    return pd.DataFrame(found)


def agreement(read):
    rows = [
        [paper, measure, z.count(), (z.abs() > 2).sum(), (z.abs() > 3).sum()]
        for paper in PUBLISHED_REPLICATES
        for measure, z in distances(read, paper).dropna(axis=1, how="all").items()
    ]
    columns = ["paper", "measure", "published figures", "over 2 SEs away", "over 3"]
    return markdown(pd.DataFrame(rows, columns=columns))


def against_full(summary, with_coverage, read):
    """The gap in x's coefficient, in percent; the largest in another; and coverage of x's."""
    table = read(summary)
    table["percent"] = 100 * table["gap"] / table["target"]
    table["error"] = 100 * table["gap_mcse"] / table["target"].abs()
    rows = []
    for scenario, own in table.groupby("scenario", sort=False):
        x = own[own["estimand"] == "x"].set_index("method")
        row = {"Scenario": f"`{scenario}`", "Data sets": x.loc["bayes", "n"]}
        for method in x.index.drop("full"):
            row[f"`{method}`"] = f"{x['percent'][method]:+.1f} ({x['error'][method]:.1f})"
        # A percentage means nothing for an effect that the hazard lacks.
        others = own.query("estimand != 'x' and method == 'bayes' and abs(target) > sd")["percent"]
        row["z or w, `bayes`"] = f"{max(others, key=abs):+.1f}" if len(others) else ""
        if with_coverage:
            row["Coverage"] = ", ".join(map(percent, x["coverage"].reindex(COVERED).dropna()))
        rows.append(row)
    return markdown(pd.DataFrame(rows))


def real_covariates(read):
    """Root mean squares over the coefficients, in SDs of the full-data estimate."""
    table = read("real-covariates").query("method != 'full'")
    table = table.assign(scenario=table["scenario"].str.removeprefix("real-covariates/"))
    table = pd.concat([table, table.assign(scenario="All")]).rename(columns={"scenario": "Cohort"})
    measures = ["gap", "rms_gap", "rms_error"]
    table[measures] = table[measures].div(table["sd"], axis=0) ** 2
    means = table.groupby(["Cohort", "method"], sort=False)[measures].mean() ** 0.5
    cells = means.map("{:.2f}".format).agg(" / ".join, axis=1).rename("cell")
    return markdown(wide(cells.reset_index(), "Cohort", "method"))


def true_formula(read):
    """For the estimand that changes most."""
    rows = []
    for scenario, own in read("true-formula").groupby("scenario", sort=False):
        worst = own.loc[(own["change_in_bias"] / own["empirical_se_exact"]).abs().idxmax()]
        widest = own.loc[own["se_ratio"].idxmax()]
        change = f"{signed(worst.change_in_bias)} ({worst.change_mcse:.3f}), {worst.estimand}"
        rows.append(
            {
                "Scenario": f"`{scenario}`",
                "Data sets": worst.n,
                "With a term, %": percent(worst.share_added),
                "Change in bias": change,
                "Ratio of empirical SEs": f"{widest.se_ratio:.3f} ({widest.se_ratio_mcse:.3f})",
            }
        )
    return markdown(pd.DataFrame(rows))


def means(summary, scenarios, digits, with_errors, read):
    """A row for each case, and a column for each measure."""
    table = read(summary).loc[lambda own: own["scenario"].isin(scenarios)]
    cells = table["mean"].map(f"{{:.{digits}f}}".format)
    errors = table["mcse"].map(f" ({{:.{digits}f}})".format)
    table = table.assign(cell=cells + errors.where(table["measure"].isin(with_errors), ""))
    if len(scenarios) > 1:
        table["case"] = table["scenario"] + ", " + table["case"]
    counts = table.groupby("case", sort=False)["n"].max().to_numpy()
    found = wide(table, "case", "measure").rename(columns={"case": "Case"})
    found.insert(1, "Data sets", counts)
    return markdown(found)


def propensity(read):
    table = read("treatment").pivot(index="case", columns="measure")
    rows = [
        {
            "Case": case.capitalize().replace("log hr", "log HR"),
            "Truth": f"{own['mean', 'truth']:.3f}",
            "Gap, %": f"{own['mean', 'gap, %']:+.1f} ({own['mcse', 'gap, %']:.1f})",
            "Coverage, %": f"{own['mean', 'coverage']:.1f}",
        }
        for case, own in table.iterrows()
    ]
    return markdown(pd.DataFrame(rows))


TABLES = {
    "approximate": functools.partial(against_full, "approximate", True),
    "shapes": functools.partial(against_full, "shapes", False),
    "as-recorded": functools.partial(against_full, "as-recorded", False),
    "matched": functools.partial(against_full, "matched", False),
    "real-covariates": real_covariates,
    "true-formula": true_formula,
    "joint-model": joint_model,
    "proportional-hazards": proportional_hazards,
    "agreement": agreement,
    "propensity": propensity,
    "intervals": functools.partial(means, "prognosis", ["coverage"], 1, []),
    "folds": functools.partial(
        means, "prognosis", ["noise", "signal"], 3, ["cross-validated", "difference"]
    ),
    "bootstrap": functools.partial(means, "prognosis", ["bootstrap"], 3, ["difference"]),
    "gaps": functools.partial(means, "prognosis", ["gaps"], 3, []),
}


def rewrite(docs):
    def read(summary):
        return pd.read_csv(docs / "validation" / f"{summary}.csv")

    def table(found):
        return f"<!-- {found['name']} -->\n\n{TABLES[found['name']](read)}\n\n<!-- end -->"

    for page in docs.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        text = re.sub(r"<!-- (?P<name>\S+) -->.*?<!-- end -->", table, text, flags=re.DOTALL)
        page.write_text(text, encoding="utf-8")
