"""The studies that ``run_study`` makes of built-in scenarios, with their numbers of replicates."""

import functools
from dataclasses import replace

import pandas as pd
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
DESIGNS = [
    *scenario_names("fine-gray/"),
    *scenario_names("borgan/"),
    "centres/thirty",
    "bartlett-keogh/replicates",
    *scenario_names("visits/"),
]


def at_the_defaults(name, keep=lambda method: True, **changes):
    """The scenario with the methods to ``keep``. Its joint models get their usual four chains."""
    scenario = simulate.scenario(name)
    methods = {
        label: replace(own, options={key: x for key, x in own.options.items() if key != "chains"})
        for label, own in scenario.methods.items()
        if own.name == "full" or keep(own)
    }
    return replace(scenario, methods=methods, **changes)


def is_joint(method):
    return method.name in JOINT


def is_comparator(method):
    return not is_joint(method)


def against_truth(scenario, replicates):
    return lambda runner: runner.study(scenario, replicates).summary().drop(columns="scenario")


def against_full_data(scenario, replicates):
    return lambda runner: against_full(runner.study(scenario, replicates))


def without_gaps(generator, rng, n):
    full = generator(rng, n).full
    return simulate.Sample(full, full)


def variants(name, replicates, larger):
    """Why the joint model strays from the full-data fit: as published, larger, and complete."""
    scenario = at_the_defaults(name, is_joint)
    complete = replace(scenario, generator=functools.partial(without_gaps, scenario.generator))
    studies = {
        "as published": against_truth(scenario, replicates),
        "4 times the rows": against_truth(replace(scenario, n=4 * scenario.n), larger),
        "no gaps": against_truth(complete, 200),
    }
    return lambda runner: pd.concat(
        run(runner._replace(folder=runner.folder / label)).assign(variant=label)
        for label, run in studies.items()
    )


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
    "small-samples": {
        "hsu-yu/table5-n400": variants("hsu-yu/table5-n400", 1000, 300),
        "white-royston/mar-rho0.5": variants("white-royston/mar-rho0.5", 1000, 500),
        "keogh-morris/4-binary": variants("keogh-morris/4-binary", 200, 200),
    },
    "designs": {name: against_truth(at_the_defaults(name), 200) for name in DESIGNS},
    "shapes": of_prefix("shapes/", 5),
    "as-recorded": of_prefix("as-recorded/", 20),
    "approximate": of_prefix("bent/", 40)
    | of_prefix("bent/u-shaped", 200)
    | of_prefix("bent/fading", 200),
    "real-covariates": of_prefix("real-covariates/", 30),
    "matched": of_prefix("matched/", 40),
}
