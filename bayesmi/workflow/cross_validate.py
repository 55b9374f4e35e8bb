"""The whole procedure judged by resampling, with imputation and selection repeated inside."""

import contextlib
import hashlib
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmi import errors
from bayesmi._version import __version__
from bayesmi.arrays import Ints
from bayesmi.columns.frame import DataLike
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, ConvergenceWarning, check_choice, check_count, warn
from bayesmi.files.writing import PathLike
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import count_imputations, read_seed
from bayesmi.imputation.spec import METHODS, read_spec
from bayesmi.machine import count_cores, serial_blas
from bayesmi.pooling.data_sets import DataSets
from bayesmi.prognosis.building import check_has_risks
from bayesmi.prognosis.followed_patients import (
    FollowedPatients,
    PredictedRisk,
    check_events,
    read_followed,
)
from bayesmi.prognosis.held_out import HeldOut, completed_risks, likeliest_gamma
from bayesmi.prognosis.measures import Scored
from bayesmi.prognosis.risk_model import RiskModel, calculator_of
from bayesmi.prognosis.validation import GAPS, Evidence, Procedure, Resample, Validation
from bayesmi.progress import Progress
from bayesmi.saved.loading import load
from bayesmi.survival.cox.fit import check_features
from bayesmi.workflow.analyses import checked_cohort
from bayesmi.workflow.development import Developed, Recipe, read_select
from bayesmi.workflow.resamples import Resampler
from bayesmi.workflow.workers import open_folder, run_tasks, write_json

LEAST_EVENTS = 10
CHAINS = 4  # A joint fit fills this many cores by itself.
SETTINGS = "validation.json"


def cross_validate(
    formula: Formulas,
    data: DataLike,
    *,
    time: float,
    folds: int = 10,
    bootstrap: int | None = None,
    select: float | bool | Mapping[str, Any] | None = None,
    gaps: str = "predict",
    cause: Hashable = None,
    ties: str = "efron",
    method: str = "bayes",
    m: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Validation:
    """Judge how well a model that is developed from these data will do in patients like them.

    Patients, or whole clusters, are resampled first. Each sample is then imputed, given its knots,
    selected from and fitted afresh (Wahl et al., 2016). The result's ``model`` is that of all the
    patients, and its ``shrinkage`` the factor by which to shrink it.

    Parameters
    ----------
    time, cause, gaps
        As in :func:`validate`. ``gaps="predict"`` needs the joint model, if there are gaps.
    folds
        Each is scored by the model of the others.
    bootstrap
        A number of samples, such as 200, for Harrell's correction of optimism in place of folds.
    select
        The ``alpha`` of :meth:`Imputations.select`, True for its default, or a dict of its
        ``alpha`` and ``keep``.
    out
        A folder that gets each finished model. The same call resumes from it, with its seed.
    workers, dask
        As in :func:`bayesmi.simulate.run_study`. The result does not depend on them. The joint
        model gets one worker for every four cores by default, since its chains use them.
    method, m, seed, **options
        Those of :func:`impute`. With ``subdistribution=`` the model is Fine and Gray's.

    Examples
    --------
    >>> import bayesmi as bmi
    >>> data = bmi.simulate.scenario("demo").generate(seed=1).full
    >>> found = cross_validate(
    ...     "Surv(time, status) ~ age + stage", data, time=3, seed=1, workers=1, progress=False
    ... )
    >>> bool(0.8 < found.shrinkage <= 1)
    True
    """
    check_choice("value of gaps", gaps, GAPS)
    check_choice("method", method, METHODS)
    for name, count in {"folds": folds, "bootstrap": bootstrap, "m": m}.items():
        check_count(name, 2 if count is None and name != "folds" else count, 2)
    check_count("workers", 1 if workers is None else workers)
    spec = read_spec(method, options)
    cohort = checked_cohort(formula, data, spec)
    whole = DataSets(cohort, study=spec.study)
    check_has_risks(whole)
    check_features(whole, False, ties)
    target = PredictedRisk.read(cohort.formula, cohort.outcome.causes, spec.study, cause, time)
    names = sorted({name for design in cohort.designs for name in design.variables})
    followed = read_followed(target, cohort.frame, spec.study, names)
    if spec.study_of(cohort).shared_rows:  # Rows that id= joins were refused above.
        units = pd.factorize(cohort.frame[cohort.grouping])[0]
        followed = replace(followed, horizon=replace(followed.horizon, units=units))
    n_incomplete = int(followed.frame[names].isna().any(axis=1).sum())
    if n_incomplete and gaps == "predict" and method != "bayes":
        raise BayesmiError(
            f"A model from imputations by {method!r} needs complete rows, but {n_incomplete} "
            "patients have gaps. Use method='bayes', or gaps='impute' to score them as if complete."
        )
    if bootstrap is None and folds > LEAST_EVENTS:
        check_events(followed.horizon, folds, ", or fewer folds")
    check_events(followed.horizon, LEAST_EVENTS)
    backward = read_select(select, cohort)

    folder = None if out is None else Path(out).expanduser()
    seed = read_seed(_saved_seed(folder) if seed is None else seed)
    recipe = Recipe(cohort, spec, m, backward, ties, followed.horizon.time, n_incomplete > 0)
    plan = _Plan.draw(cohort, followed, recipe, seed, int(folds), bootstrap)
    if folder is not None:
        open_folder(folder / SETTINGS, "models", plan.settings, "cross-validation")
    models = _develop_all(plan, folder, workers, dask, progress)

    scorer = _Scorer(followed, target.k, gaps, count_imputations(cohort, m), seed)
    procedure = Procedure(gaps, n_incomplete, alpha=backward and backward.alpha)
    with serial_blas():
        evidence = _evidence(plan, models, scorer, procedure)
        if len(target.modelled) > 1 or any(own.offsets or own.strata for own in cohort.designs):
            evidence = replace(evidence, shrinkage=_shrinkage_of_coefficients(plan, models, scorer))
    model = models[0]
    if method != "bayes":  # Its covariate models served only to score the held-out patients.
        model = RiskModel(replace(calculator_of(model), gap_model=None))
    return Validation(model, target.cause, seed, evidence)


@dataclass(frozen=True, eq=False)
class _Plan:
    """Sample 0 is everyone, and the others are numbered from 1."""

    resampler: Resampler
    recipe: Recipe
    seed: int
    count: int
    fold: Ints | None  # of each patient, unless it is the bootstrap

    @classmethod
    def draw(
        cls,
        cohort: Cohort,
        followed: FollowedPatients,
        recipe: Recipe,
        seed: int,
        folds: int,
        bootstrap: int | None,
    ) -> "_Plan":
        resampler = Resampler(cohort, followed.horizon)
        if bootstrap is None:
            fold = resampler.folds(folds, np.random.default_rng([seed, 0]))
            return cls(resampler, recipe, seed, folds, fold)
        plan = cls(resampler, recipe, seed, int(bootstrap), None)
        plan.patients(1)  # Data that cannot be resampled are refused now.
        return plan

    def patients(self, number: int) -> Ints:
        if number == 0:
            return np.arange(self.resampler.cohort.n_patients)
        if self.fold is not None:
            return np.flatnonzero(self.fold != number - 1)
        return self.resampler.bootstrap(np.random.default_rng([self.seed, number]))

    def develop(self, number: int) -> Developed:
        own = int(np.random.default_rng([self.seed, number, 1]).integers(2**31))
        recipe = self.recipe
        if number == 0 and recipe.spec.method == "bayes":
            recipe = replace(recipe, needs_gap_model=True)
        return recipe.develop(number, self.patients(number), own if number else self.seed)

    @property
    def settings(self) -> dict[str, object]:
        """All that its models depend on. More bootstrap samples can be added."""
        cohort, own = self.resampler.cohort, self.recipe
        used = {*cohort.outcome_columns, *cohort.variables, *own.spec.columns}
        used |= {name for formula in cohort.formulas for name in formula.groupings}
        text = cohort.frame[[name for name in cohort.frame if name in used]].to_csv(index=False)
        levels = [variable.levels for variable in cohort.variables.values()]
        return {
            "release": __version__,
            "formula": cohort.formula,
            "data": hashlib.sha256(f"{text}{levels}".encode()).hexdigest(),
            "method": own.spec.method,
            "options": dict(sorted(own.spec.arguments.items())),
            "m": own.m,
            "select": own.select,
            "ties": own.ties,
            "time": own.time,
            "cause": self.resampler.horizon.cause,
            "folds": None if self.fold is None else self.count,
            "seed": self.seed,
        }


def _saved_seed(folder: Path | None) -> int | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return None if folder is None else json.loads((folder / SETTINGS).read_text())["seed"]
    return None


def _finished(folder: Path | None, count: int) -> dict[int, Developed]:
    done = {}
    for number in range(0 if folder is None else count + 1):
        assert folder is not None
        with contextlib.suppress(OSError, ValueError):
            warned = json.loads((folder / "models" / f"{number}.json").read_text())
            if isinstance(model := load(folder / "models" / f"{number}.nc"), RiskModel):
                done[number] = Developed(number, model, warned)
    return done


def _develop_all(
    plan: _Plan, folder: Path | None, workers: int | None, dask: str | None, progress: bool
) -> dict[int, RiskModel]:
    """The models by number. A bootstrap sample whose fit fails is left out, with a warning."""
    done = _finished(folder, plan.count)
    waiting = [number for number in range(plan.count + 1) if number not in done]
    if waiting and plan.recipe.runs_chains:
        plan = replace(plan, recipe=plan.recipe.with_joint_model(progress))
        workers = workers or max(1, count_cores() // CHAINS)
    results = run_tasks(plan.develop, waiting, workers, dask)
    bar = Progress("Cross-validating", "models", progress, total=plan.count + 1, done=len(done))
    with bar, contextlib.closing(results):
        for own in results:
            if own.model is None and (own.number == 0 or plan.fold is not None):
                where = f"Without fold {own.number}, the model fails. " if own.number else ""
                raise BayesmiError(where + own.error)
            if folder is not None and own.model is not None:
                own.model.save(folder / "models" / f"{own.number}.nc", overwrite=True)
                write_json(folder / "models" / f"{own.number}.json", own.warned)
            done[own.number] = own
            bar.advance()
    _warn_again([done[number] for number in sorted(done)])
    return {number: own.model for number, own in sorted(done.items()) if own.model is not None}


def _warn_again(developed: Sequence[Developed]) -> None:
    """All of the whole data's warnings, and the resamples' doubts."""
    whole, *others = developed
    for kind, text in whole.warned:
        if kind != "DataWarning":  # Those were given when the data were checked.
            warn(text, getattr(errors, kind))
    failed = [own.error for own in others if own.model is None]
    if len(failed) > len(others) / 2:
        raise BayesmiError(f"The model fails in most bootstrap samples. {failed[0]}")
    doubts = [dict(own.warned).get(ConvergenceWarning.__name__) for own in others]
    for texts, what in ((failed, "failed, and are left out"), (doubts, "gave a warning")):
        if found := list(filter(None, texts)):
            warn(
                f"{len(found)} of the {len(others)} resampled fits {what}. The first: {found[0]}",
                ConvergenceWarning,
            )


@dataclass(frozen=True, eq=False)
class _Scorer:
    followed: FollowedPatients
    k: int
    gaps: str
    m: int
    seed: int

    def parts(self, models: Sequence[RiskModel], patients: Ints, fold: Ints) -> list[HeldOut]:
        found = []
        for j, calculator in enumerate(map(calculator_of, models)):
            rows = np.flatnonzero(fold == j)
            own = calculator.read(self.followed.frame.iloc[patients[rows]])
            found.append(HeldOut(calculator, own, rows))
        return found

    def score(
        self, models: Sequence[RiskModel], patients: Ints, fold: Ints, key: int
    ) -> list[Scored]:
        """Each of these patients by the model of their fold. ``key`` sets the random numbers."""
        horizon, parts = self.followed.horizon.take(patients), self.parts(models, patients, fold)
        if self.gaps == "impute":
            rng = np.random.default_rng([self.seed, key, 2])
            return [
                Scored(horizon, own, fold) for own in completed_risks(parts, horizon, self.m, rng)
            ]
        risks = np.zeros(len(patients))
        for calculator, own, rows in parts:
            risks[rows] = calculator.risks(own, np.array([horizon.time]))[:, self.k, 0]
        return [Scored(horizon, risks, fold)]


def _evidence(
    plan: _Plan, models: Mapping[int, RiskModel], scorer: _Scorer, procedure: Procedure
) -> Evidence:
    everyone = plan.patients(0)

    def alone(scorer: _Scorer, number: int, patients: Ints) -> list[Scored]:
        return scorer.score([models[number]], patients, np.zeros_like(patients), number)

    apparent, numbers = alone(scorer, 0, everyone), [number for number in models if number]
    if plan.fold is not None:
        scored = scorer.score([models[number] for number in numbers], everyone, plan.fold, 1)
        return Evidence(scored, replace(procedure, folds=plan.count), apparent)
    once = replace(scorer, m=1)  # The mean over samples averages over imputations too.
    resamples = [
        Resample(alone(once, number, plan.patients(number)), alone(once, number, everyone))
        for number in numbers
    ]
    return Evidence(apparent, replace(procedure, bootstrap=len(numbers)), apparent, resamples)


def _shrinkage_of_coefficients(
    plan: _Plan, models: Mapping[int, RiskModel], scorer: _Scorer
) -> float:
    """An offset, strata or another cause would hold the risks' slope near 1, even beside noise."""
    everyone, horizon = plan.patients(0), scorer.followed.horizon
    resampled = [model for number, model in models.items() if number]
    if plan.fold is not None:
        return likeliest_gamma(scorer.parts(resampled, everyone, plan.fold), horizon)
    each = (scorer.parts([model], everyone, np.zeros_like(everyone)) for model in resampled)
    return float(np.mean([likeliest_gamma(parts, horizon) for parts in each]))
