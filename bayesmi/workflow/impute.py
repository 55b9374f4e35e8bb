"""One call from an incomplete data frame to its imputations, by any method."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmi.design.recast import Recast
from bayesmi.errors import check_choice
from bayesmi.formula.parse import Formulas
from bayesmi.frequentist.chained import Imputed, Streams, joined
from bayesmi.frequentist.fcs import fcs, pmm
from bayesmi.frequentist.nnmi import nnmi
from bayesmi.frequentist.smc import ITERATIONS, smc
from bayesmi.imputation.imputations import Imputations, count_imputations, read_seed
from bayesmi.imputation.reader import read_recast
from bayesmi.imputation.spec import METHODS, ImputationSpec, read_spec
from bayesmi.machine import serial_blas
from bayesmi.pooling.data_sets import gather
from bayesmi.progress import Progress

_COMPARATORS: dict[str, Callable[..., Imputed]] = {"smc": smc, "fcs": fcs, "pmm": pmm, "nnmi": nnmi}


def impute(
    formula: Formulas,
    data: object,
    *,
    method: str = "bayes",
    m: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Imputations:
    """Fill the gaps in a survival model's covariates m times.

    Parameters
    ----------
    formula
        The model that you will analyse, such as ``"Surv(time, status) ~ age + stage"``.
    method
        ``"bayes"``, the joint model; or a comparator: ``"smc"``, ``"fcs"``, ``"pmm"``, ``"nnmi"``.
    m
        By default the percentage of incomplete rows, at least 20.
    seed
        By default a new one, kept as ``.seed``.
    **options
        ``families`` and ``auxiliary``, for any method. ``subdistribution``, ``weights``,
        ``subcohort`` and ``cohort_size``, as in :class:`JointModel`, for any but ``"nnmi"``. For
        ``"bayes"``, any argument of that class or its ``fit``. docs/methods.md lists those of the
        comparators.

    Examples
    --------
    >>> from bayesmi.simulate import scenario
    >>> data = scenario("white-royston/mar-rho0.5").generate(seed=1).data
    >>> imputations = impute("Surv(time, status) ~ x + z", data, method="smc", m=5, seed=1)
    >>> len(imputations), bool(imputations[0]["x"].notna().all())
    (5, True)
    """
    check_choice("method", method, METHODS)
    progress = options.pop("progress", True)
    return impute_by(formula, data, read_spec(method, options), m, read_seed(seed), progress)


def impute_by(
    formula: Formulas, data: object, spec: ImputationSpec, m: int | None, seed: int, progress: bool
) -> Imputations:
    if spec.method == "bayes":
        from bayesmi.joint.interface import fit_spec

        return fit_spec(formula, data, spec, m, seed, progress).impute(m)
    recast = read_recast(formula, data, spec)
    m = count_imputations(recast.cohort, m)
    bar = Progress(f"Imputing by {spec.method}", "data sets", progress, total=m)
    with serial_blas(), bar:
        fills, traces = _run(spec, recast, bar.over(np.random.default_rng(seed).spawn(m)))
    follows_time = spec.method != "nnmi" and str(spec.options.get("outcome")).lower() != "no-t"
    sets = gather(recast, recast.working(), fills, follows_time)
    return Imputations(sets, m, spec.method, seed, traces, _spec=spec)


def _run(spec: ImputationSpec, recast: Recast, streams: Streams) -> Imputed:
    comparator, options = _COMPARATORS[spec.method], dict(spec.options)
    if not recast.has_own_censoring:
        options["censoring"] = "independent"
    if spec.method == "smc" and not recast.study.sampling.keeps_times:
        options["grouped_times"] = True
    if spec.method == "smc" and recast.study.sampling.is_sample:
        # Its covariate models are fitted to the stand-ins too, whose fills hold each cycle back.
        options.setdefault("iterations", math.ceil(ITERATIONS * recast.growth))
    if recast.study.subdistribution is None:
        return comparator(recast.working(), streams, **options)
    # Each imputation has censoring times of its own.
    return joined([comparator(recast.working(rng), [rng], **options) for rng in streams])
