"""The table of features that do not combine. Run as a script, this prints the manual's copy."""

import inspect
from pathlib import Path

import pytest

import bayesmi as bmi
from bayesmi.design.combinations import CONFLICTS
from bayesmi.design.study_design import DESIGN_OPTIONS
from bayesmi.imputation.spec import COVARIATE_OPTIONS, OPTIONS
from bayesmi.workflow.impute import _COMPARATORS


def markdown():
    lines = ["| Any of | Is refused with | Because |", "|---|---|---|"]
    for these, those, reason, _ in CONFLICTS:
        these, those = (", ".join(feature.value for feature in own) for own in (these, those))
        lines.append(f"| {these} | {those} | {reason} |")
    return "\n".join(lines)


def test_the_manual_has_the_table():
    assert f"\n\n{markdown()}\n\n" in (Path(__file__).parents[2] / "docs/designs.md").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("method", OPTIONS)
def test_a_methods_options_are_those_of_its_function(method):
    functions = {"bayes": [bmi.JointModel, bmi.JointModel.fit], "aipw": [bmi.aipw]}
    signatures = map(inspect.signature, functions.get(method) or [_COMPARATORS[method]])
    found = {
        p.name for own in signatures for p in own.parameters.values() if p.kind is p.KEYWORD_ONLY
    }
    shared = {*COVARIATE_OPTIONS, *DESIGN_OPTIONS, "seed", "progress"} - set(OPTIONS[method])
    assert found - shared == set(OPTIONS[method])


if __name__ == "__main__":
    print(markdown())
