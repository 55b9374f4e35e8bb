"""The manual's tables of studies that have a known truth: the papers', and the study designs'."""

import numpy as np
import pandas as pd
from table_cells import markdown, percent, span, wide, with_error

PUBLISHED_REPLICATES = {"bonneville": 160, "keogh-morris": 500, "hendry": 1000}
JOINT = ["bayes", "posterior"]
COVERED = [*JOINT, "full"]
LEAST_FOR_COVERAGE = 200  # replicates


def with_published(read, summary):
    return read(summary).merge(read("published"), how="left")


def cell(row):
    """A test's percentage of rejections, with the published one if there is any."""
    ours, theirs = percent(row.rejection), percent(row.published_rejection)
    return f"{ours} [{theirs}]" if theirs else ours


def replicates(own):
    count, failed = (own["n"] + own["failed"]).max(), own["failed"].max()
    return f"{count}, {failed} failed" if failed else str(count)


def joint_model(read):
    """Per scenario, the gap from the full-data fit that is most Monte Carlo SEs from zero."""
    table = read("joint-model").dropna(subset="truth")
    rows = []
    for scenario, own in table.groupby("scenario", sort=False):
        row = {"Scenario": f"`{scenario}`", "Replicates": replicates(own)}
        for method in JOINT:
            fits = own[own["method"] == method]
            worst = fits.loc[(fits["bias_vs_full"] / fits["bias_vs_full_mcse"]).abs().idxmax()]
            gap = with_error(worst.bias_vs_full, worst.bias_vs_full_mcse)
            row[f"Gap, `{method}`"] = f"{gap}, {worst.estimand}"
        for method in COVERED:
            row[f"Coverage, `{method}`"] = span(own.loc[own["method"] == method, "coverage"])
        rows.append(row)
    return markdown(pd.DataFrame(rows))


def misses(read):
    """Each interval whose coverage is over 2 Monte Carlo SEs from both 95% and the full data's."""
    table = read("joint-model").dropna(subset="truth")
    full = table.loc[table["method"] == "full", ["scenario", "estimand", "coverage"]]
    table = table[table["method"].isin(JOINT)].merge(full.rename(columns={"coverage": "full"}))
    allowed = 2 * np.sqrt(0.95 * 0.05 / table["n"])
    distance = np.minimum(abs(table["coverage"] - 0.95), abs(table["coverage"] - table["full"]))
    rows = [
        {
            "Scenario": f"`{own.scenario}`",
            "Estimand": own.estimand,
            "Interval": f"`{own.method}`",
            "Coverage": percent(own.coverage),
            "`full`": percent(own.full),
            "Bias, in SEs": f"{own.bias / own.empirical_se:+.2f}",
            "SE ratio": f"{own.model_se / own.empirical_se:.2f}",
        }
        for own in table[distance > allowed].itertuples()
    ]
    return f"Misses: {len(rows)} of {len(table)} intervals.\n\n{markdown(pd.DataFrame(rows))}"


def larger_samples(read):
    """For the estimand and method whose gap is most Monte Carlo SEs from zero at the usual size."""
    usual = pd.concat([read("joint-model"), read("designs")]).dropna(subset="truth")
    usual = usual[usual["method"].isin(JOINT)].set_index(["scenario", "estimand", "method"])
    larger, rows = read("larger-samples").set_index(["scenario", "estimand", "method"]), []
    errors = (usual["bias_vs_full"] / usual["bias_vs_full_mcse"]).abs()
    for scenario in larger.index.unique("scenario"):
        estimand, method = errors[scenario].idxmax()
        row = {"Scenario": f"`{scenario}`", "Estimate": f"{estimand}, `{method}`"}
        for column, table in {"As above": usual, "With four times the rows": larger}.items():
            fit = table.loc[scenario, estimand, method]
            row[column] = with_error(fit["bias_vs_full"], fit["bias_vs_full_mcse"])
            if fit["n"] >= LEAST_FOR_COVERAGE:
                row[column] += f", {percent(fit['coverage'])}"
        rows.append(row | {"Replicates": int(fit["n"])})
    return markdown(pd.DataFrame(rows))


def proportional_hazards(read):
    """Size, averaged over every effect that is constant; and power, for each that is not."""
    table = pd.concat([with_published(read, "keogh-morris"), read("joint-model")])
    tests = table[table["truth"].isna()].drop_duplicates(["scenario", "estimand", "method"])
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


def designs(read):
    """Bias and coverage for x, which is incomplete; and the coverage of the other estimands."""
    rows = []
    for scenario, own in read("designs").groupby("scenario", sort=False):
        x = own[own["estimand"] == "x"].set_index("method")
        cells = {
            method: f"{with_error(fit.bias, fit.bias_mcse)}, {percent(fit.coverage)}"
            for method, fit in x.iterrows()
        }
        others = own.query("estimand != 'x' and method == 'bayes'")["coverage"]
        beside = [f"`{method}`: {cells[method]}" for method in cells if method not in COVERED]
        rows.append(
            {
                "Scenario": f"`{scenario}`",
                "Replicates": replicates(x.loc[["bayes"]]),
                "Effect": f"{x['truth'].iloc[0]:g}",
                "`full`": cells["full"],
                "`bayes`": cells["bayes"],
                "Its other coverage": span(others),
                "Beside it": "; ".join(beside),
            }
        )
    return markdown(pd.DataFrame(rows))
