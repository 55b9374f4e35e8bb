"""Hendry (2014), Tables II to IV. Nothing is missing in them."""

import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from bayesmi.simulate.hazards import Effect
from bayesmi.simulate.scenarios import Coefficient, Estimand, Method, PhTest, Sample, Scenario
from bayesmi.simulate.time_dependent import hendry

CONSTANT = {"z1": 2.0, "z2": -1.0}
STEPPED = {
    "z1": lambda t: np.select([t <= 10, t <= 15, t <= 20], [0.1, 1, 2], 3),
    "z2": lambda t: np.select([t <= 10, t <= 50], [-5, -3], -1),
}


def _generate(
    effects: Mapping[str, Effect],
    censored: float,
    corrected: bool,
    rng: np.random.Generator,
    n: int,
) -> Sample:
    binary = {"z2": lambda rng, size: rng.random(size) < 0.5} if "z2" in effects else None
    rows = hendry(n, effects, covariates=binary, censored=censored, corrected=corrected, seed=rng)
    return Sample(rows, rows)


def scenarios() -> Iterator[Scenario]:
    for count, percent in itertools.product((1, 2), (0, 10, 25, 50)):
        terms = list(CONSTANT)[:count]
        # The paper's test: survival 2.x's, against untransformed time (its Appendix B).
        tested = terms + ["GLOBAL"] * (count > 1)
        tests = [PhTest(term, approximate=True, transform="identity") for term in tested]
        own = f"{count}cov-censored{percent}"
        designs: list[tuple[str, Mapping[str, Effect], int, bool, list[Estimand]]] = [
            (f"table4-{own}", STEPPED, 1000, True, [*tests, PhTest("GLOBAL")])
        ]
        for n, corrected in itertools.product((100, 500, 1000), (True, False)):
            name = f"table2-{own}-n{n}" + "-uncorrected" * (not corrected)
            coefficients = [Coefficient(term, CONSTANT[term]) for term in terms]
            designs.append((name, CONSTANT, n, corrected, [*coefficients, *tests * corrected]))
        for name, effects, n, corrected, estimands in designs:
            yield Scenario(
                f"hendry/{name}",
                f"Surv(start, stop, status, id=id) ~ {' + '.join(terms)}",
                functools.partial(
                    _generate, {t: effects[t] for t in terms}, percent / 100, corrected
                ),
                n,
                estimands,
                {"full": Method("full")},
            )
