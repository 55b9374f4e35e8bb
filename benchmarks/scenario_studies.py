"""The studies that ``run_study`` makes of built-in scenarios, with their numbers of replicates."""

from dataclasses import replace

from runner import against_full

from bayesmi import simulate
from bayesmi.simulate import scenario_names

JOINT = ("bayes", "posterior")
KINDS = ("continuous", "binary")
PAPERS = {
    "white-royston": dict.fromkeys(["binary-beta0.5", "mar-rho0.5"], 300),
    "hsu-yu": dict.fromkeys(["table4-n400", "table5-n400"], 300),
    "bonneville": {
        f"{x}-beta1-different-{how}-strong-50": 200 for x in KINDS for how in ("mar", "mar-t")
    },
    "keogh-morris": dict.fromkeys(
        ["1-binary", "4-binary", "1-continuous", "2-continuous", "4-continuous"], 200
    ),
    "hendry": {
        name.format(f"{count}cov-censored{percent}"): 1000
        for name in ("table2-{}-n1000", "table4-{}")
        for count in (1, 2)
        for percent in (0, 10, 25, 50)
    },
}
# With the methods that stand beside the joint model.
DESIGNS = {
    **dict.fromkeys(scenario_names("fine-gray/"), ("fcs", "bayes-cause-specific")),
    "borgan/case-cohort-whole": ("fcs",),
    "borgan/nested-whole": ("fcs",),
    "borgan/case-cohort-sample": ("complete-case",),
    "borgan/nested-sample": ("complete-case",),
    "borgan/nested-normal": ("complete-case",),
    "centres/thirty": ("ignoring-centres",),
    "bartlett-keogh/replicates": ("first-reading",),
    **dict.fromkeys(scenario_names("visits/"), ("carried-forward",)),
}
# Those in which the joint model strays from the full-data fit.
LARGER = {
    "hsu-yu/table5-n400": 200,
    "white-royston/mar-rho0.5": 500,
    "keogh-morris/4-binary": 200,
    "borgan/nested-sample": 30,
}


def at_the_defaults(name, keep=lambda label: True):
    """The scenario with the methods to ``keep``. Its joint models get their usual four chains."""
    scenario = simulate.scenario(name)
    methods = {
        label: replace(own, options={key: x for key, x in own.options.items() if key != "chains"})
        for label, own in scenario.methods.items()
        if label == "full" or keep(label)
    }
    return replace(scenario, methods=methods)


def is_joint(label):
    return label in JOINT


def is_comparator(label):
    return not is_joint(label)


def against_truth(scenario, replicates):
    return lambda runner: runner.study(scenario, replicates).summary().drop(columns="scenario")


def against_full_data(scenario, replicates):
    return lambda runner: against_full(runner.study(scenario, replicates))


def four_times_the_rows(name, replicates):
    """A fault of small samples shrinks, and one of the model stays."""
    scenario = at_the_defaults(name, is_joint)
    return against_truth(replace(scenario, n=4 * scenario.n), replicates)


def of_design(name):
    scenario = at_the_defaults(name, lambda label: is_joint(label) or label in DESIGNS[name])
    return against_truth(scenario, 200)


def of_paper(paper, keep):
    return {
        f"{paper}/{name}": against_truth(at_the_defaults(f"{paper}/{name}", keep), replicates)
        for name, replicates in PAPERS[paper].items()
    }


def of_prefix(prefix, replicates):
    return {
        name: against_full_data(at_the_defaults(name), replicates)
        for name in scenario_names(prefix)
    }


STUDIES = {
    **{paper: of_paper(paper, is_comparator) for paper in PAPERS},
    "joint-model": {
        name: run
        for paper in PAPERS
        if paper != "hendry"  # Its data have no gaps.
        for name, run in of_paper(paper, is_joint).items()
    },
    "larger-samples": {name: four_times_the_rows(name, count) for name, count in LARGER.items()},
    "designs": {name: of_design(name) for name in DESIGNS},
    "shapes": of_prefix("shapes/", 5),
    "as-recorded": of_prefix("as-recorded/", 20),
    "approximate": of_prefix("bent/", 200),
    "real-covariates": of_prefix("real-covariates/", 30),
    "matched": of_prefix("matched/", 40),
}
