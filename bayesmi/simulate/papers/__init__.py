"""The built-in scenarios, by name."""

import functools

from bayesmi.errors import unknown
from bayesmi.simulate.papers import (
    as_recorded,
    bartlett_keogh,
    bent,
    bonneville,
    borgan,
    centres,
    demo,
    fine_gray,
    hendry,
    hsu_yu,
    keogh_morris,
    matched,
    prognosis,
    real_covariates,
    shapes,
    treatment,
    visits,
    white_royston,
)
from bayesmi.simulate.scenarios import Scenario


@functools.cache
def _all() -> dict[str, Scenario]:
    papers = (demo, white_royston, keogh_morris, bonneville, hsu_yu, hendry, fine_gray, borgan)
    parts = (centres, bartlett_keogh, visits)
    ours = (shapes, bent, as_recorded, real_covariates, matched, treatment, prognosis)
    return {found.name: found for each in (*papers, *parts, *ours) for found in each.scenarios()}


def scenario_names(prefix: str = "") -> list[str]:
    """The names of the built-in scenarios that start with ``prefix``.

    Examples
    --------
    >>> scenario_names("hsu-yu/table4")
    ['hsu-yu/table4-n200', 'hsu-yu/table4-n400']
    """
    return [name for name in _all() if name.startswith(prefix)]


def scenario(name: str) -> Scenario:
    """A built-in scenario, such as ``"demo"``. docs/simulation.md has the names."""
    if name not in _all():
        raise unknown("scenario", name, scenario_names(str(name).split("/")[0]) or _all())
    return _all()[name]
