"""The manual's tables of figures, from the summaries in docs/validation/.

Each table stands between ``<!-- NAME -->`` and ``<!-- end -->``, where NAME is a key of TABLES.
"""

import functools
import re

import pandas as pd
import paper_tables
from table_cells import markdown, percent, signed, wide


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
            row["Coverage"] = ", ".join(
                map(percent, x["coverage"].reindex(paper_tables.COVERED).dropna())
            )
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


def ph_size(read):
    table = read("ph-size")
    sizes = table["mean"].map("{:.1f}".format) + table["mcse"].map(" ({:.1f})".format)
    is_statistic = table["measure"].str.startswith("mean")
    table["cell"] = sizes.mask(is_statistic, table["mean"].map("{:.2f}".format))
    return markdown(wide(table, "measure", "case").rename(columns={"measure": "Measure"}))


def shortcuts(read):
    table = read("shortcuts")
    errors = table["mean"].map("{:.3f}".format)
    return markdown(pd.DataFrame({"Prediction": table["case"], "Largest error": errors}))


TABLES = {
    "approximate": functools.partial(against_full, "approximate", True),
    "shapes": functools.partial(against_full, "shapes", False),
    "as-recorded": functools.partial(against_full, "as-recorded", False),
    "matched": functools.partial(against_full, "matched", False),
    "real-covariates": real_covariates,
    "true-formula": true_formula,
    "joint-model": paper_tables.joint_model,
    "misses": paper_tables.misses,
    "larger-samples": paper_tables.larger_samples,
    "ph-size": ph_size,
    "proportional-hazards": paper_tables.proportional_hazards,
    "agreement": paper_tables.agreement,
    "designs": paper_tables.designs,
    "case-cohort": functools.partial(
        means, "case-cohort", ["estimators"], 1, ["Bias, %", "Coverage, %"]
    ),
    "propensity": propensity,
    "shortcuts": shortcuts,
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
