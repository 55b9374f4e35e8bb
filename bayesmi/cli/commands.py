"""What each command does."""

import argparse
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import cox
from bayesmi.analysis.propensity import check_propensity
from bayesmi.cli.options import find_cause, numbers, pairs, read_deltas, read_model
from bayesmi.cli.pipeline import Folder, Job, carry_out, collecting_warnings, marginal_fit
from bayesmi.cli.reading import read_data
from bayesmi.cli.where import keep_rows, read_condition, spelled
from bayesmi.data.counting_process import counting_process
from bayesmi.data.covariate import read_covariates
from bayesmi.data.visit_times import table_column
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, BayesmiWarning, check_choice
from bayesmi.files.reading import read
from bayesmi.files.writing import atomic, write_csv
from bayesmi.formatting import format_table, level_text
from bayesmi.formula.parse import (
    Formulas,
    column,
    columns_used,
    expand_dot,
    has_dot,
    parse_formulas,
    parse_right_side,
)
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.pooling.data_sets import DataSets
from bayesmi.report.subject import Presentation, Run
from bayesmi.survival.cox.fit import check_features
from bayesmi.workflow.analyses import Analysis, checked_cohort
from bayesmi.workflow.compare import METHODS
from bayesmi.workflow.fine_gray import for_subdistribution

DEMO_DATA = "demo-cohort.csv"


def _methods_to_compare(text: str | None) -> Sequence[str]:
    """None without ``--compare``, and all if it names none."""
    if text is None:
        return []
    methods = [method for method in text.split(",") if method]
    for method in methods:
        check_choice("method", method, METHODS)
    return methods or METHODS


def _folder(args: argparse.Namespace) -> Folder:
    if args.out is None:
        raise BayesmiError("Name a folder for the results with --out, or use --check.")
    wanted = {
        "report.docx": args.word,
        "sensitivity.csv": args.delta,
        "fine-gray.csv": args.fine_gray,
        "treatment.csv": args.propensity,
        "balance.csv": args.propensity,
    }
    folder = Folder(args.out, args.overwrite, [name for name in wanted if wanted[name]])
    folder.check()
    if Path(args.file).resolve() in [file.resolve() for file in folder.files]:
        raise BayesmiError(f"The results would replace {args.file}. Use another --out.")
    if args.m is not None and args.m < 2:
        raise BayesmiError("-m must be at least 2, to pool.")
    return folder


def _presentation(args: argparse.Namespace) -> Presentation:
    per = {}
    for name, sizes in numbers("--per", args.per).items():
        if len(sizes) > 1:
            raise BayesmiError(f"--per takes one number for {name!r}. Write decimals with a point.")
        per[name] = sizes[0]
    return Presentation(pairs("--name", args.name), per, args.by, args.time_unit)


def _columns(formula: Formulas, spec: ImputationSpec) -> list[str]:
    """Those that the analysis and the imputation name."""
    names = [*spec.study.sampling.columns, *columns_used(formula)]
    names += [name for columns in spec.readings.values() for name in columns]
    sides = [spec.study.censoring, *(own.predictors for own in spec.covariates.values())]
    return names + [name for text in sides if text for name in parse_right_side(text).covariates]


def _check_job(job: Job) -> None:
    """Refuse now what would otherwise fail after the first fit."""
    job.analysis.check(job.spec.study)
    shifts = {name: values[0] for name, values in job.deltas.items()}
    spec = replace(job.spec, covariates=read_covariates(job.spec.covariates, None, shifts))
    with warnings.catch_warnings(action="ignore", category=BayesmiWarning):
        cohort = checked_cohort(job.formula, job.data, spec)
        job.shown.check(cohort)
        if job.analysis.ties == "exact":
            check_features(DataSets(cohort, study=spec.study), False, "exact")
        if job.propensity is not None:
            check_propensity(job.propensity, job.estimand, cohort, spec.study)
            Analysis(job.analysis.ties).check(StudyDesign(weights="propensity weight"))
        for cause in job.fine_gray:
            checked_cohort(job.formula, job.data, for_subdistribution(job.spec, cause))


def analyse(args: argparse.Namespace) -> None:
    formula = args.formula[0] if len(args.formula) == 1 else args.formula
    spec, deltas, shown = read_model(args), read_deltas(args), _presentation(args)
    ordered = pairs("--ordered", args.ordered)
    conditions = [read_condition(text) for text in args.where]
    selecting = [name for tree in conditions for name in tree.columns]
    names = _columns(formula, spec) + selecting + ([args.by] if args.by else [])
    if args.estimand and not args.propensity:
        raise BayesmiError("--estimand needs --propensity, the formula of the treatment.")
    others = [method for method in _methods_to_compare(args.compare) if method != args.method]
    folder = None if args.check else _folder(args)
    with collecting_warnings() as caught:
        needed = None if has_dot(formula) or args.propensity else names + args.auxiliary
        whole = read_data(args.file, args, needed, ordered, args.limits)
        data = keep_rows(whole, conditions) if conditions else whole
        if conditions:
            print(f"{len(data)} of {len(whole)} rows have {spelled(conditions)}")
        data = data.assign(**{name: np.nan for name in spec.readings if name not in data})
        constant = [name for name in selecting if data[name].nunique() == 1]
        formula = expand_dot(formula, data.columns, leave_out=[*spec.columns, *constant])
        patient = parse_formulas(formula)[0].response.id
        study = spec.study.of_rows(whole, whole.index.isin(data.index), patient)
        if args.subdistribution is not None:
            study = replace(
                study,
                subdistribution=find_cause(
                    "--subdistribution", args.subdistribution, formula, data
                ),
            )
        spec = replace(spec, study=study)
        if folder is None:
            from bayesmi.joint.interface import JointModel

            print(JointModel(formula, data, **spec.arguments))
            return
        job = Job(
            title=args.title or f"Analysis of {Path(args.file).name}",
            formula=formula,
            data=data,
            spec=spec,
            analysis=Analysis(args.ties, args.estimator),
            m=args.m,
            seed=args.seed,
            others=others,
            deltas=deltas,
            fine_gray=[
                find_cause("--fine-gray", text, formula, data)
                for text in dict.fromkeys(args.fine_gray)
            ],
            propensity=args.propensity,
            estimand=args.estimand or "ate",
            shown=shown,
            run=Run(spelled(conditions), excluded=len(whole) - len(data)),
        )
        _check_job(job)
        found = carry_out(job, folder, caught)
        lines = repr(found.result).split("\n")
        if found.propensity is not None:
            lines += ["", *repr(marginal_fit(job, found.propensity)).split("\n")]
    print("\n".join(line for line in lines if line.removeprefix("Note: ") not in caught))
    print(f"\nThe report is {args.out / 'report.html'}")
    if args.word:
        print(f"For Word, it is {args.out / 'report.docx'}")


def demo(args: argparse.Namespace) -> None:
    from bayesmi.simulate import scenario

    folders = (Path("bayesmi-demo", str(run)) for run in itertools.count(1))
    out = args.out or next(folder for folder in folders if not folder.exists())
    folder = Folder(out, args.overwrite, [DEMO_DATA])
    folder.check()
    cohort, seed = scenario("demo"), args.seed
    if seed < 0:
        raise BayesmiError("--seed must be 0 or above.")
    data = cohort.generate(seed=seed).data
    print(f"{cohort.formula}\n{len(data)} simulated patients, {len(data.dropna())} complete")
    spec = ImputationSpec("bayes")
    job = Job("A simulated cohort", cohort.formula, data, spec, seed=seed, others=["complete-case"])
    with collecting_warnings() as caught:
        pooled = carry_out(job, folder, caught).result
    write_csv(data, out / DEMO_DATA, overwrite=True)
    table = pooled.summary()
    cases = cox(cohort.formula, data, missing="drop").summary()
    columns = {
        "term": table["term"],
        "truth": [estimand.truth for estimand in cohort.estimands],
        "pooled": table["coef"],
        "se": table["se"],
        "fmi": table["fmi"],
        "complete-case": cases["coef"],
        "its se": cases["se"],
    }
    print(f"\nLog hazard ratios, pooled over {pooled.m} imputations")
    print(format_table(pd.DataFrame(columns)))
    print(f"\nThe report is {out / 'report.html'}, and the data are in {out / DEMO_DATA}")


def study(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from bayesmi import simulate

    if args.list or not args.name:
        print("\n".join(simulate.scenario_names(args.name)))
        return
    out = args.out or Path(f"study-{args.name.replace('/', '-')}")
    options = {name: getattr(args, name) for name in ("m", "n", "seed", "workers", "dask")}
    methods = args.methods.split(",") if args.methods else None
    found = simulate.run_study(args.name, args.replicates, methods=methods, out=out, **options)
    summary = found.summary()
    write_csv(summary, out / "summary.csv", overwrite=True)
    for measure in ("bias", "coverage", "rejection"):
        count = summary[measure].count()
        if count:
            figure = Figure(figsize=(8, 1.5 + 0.14 * count), layout="constrained")
            found.plot(measure, ax=figure.subplots())
            with atomic(out / f"{measure}.png", overwrite=True) as temporary:
                figure.savefig(temporary, dpi=130)
    print(f"{found}\n\nThe table and plots are in {out}")


def write_rows(args: argparse.Namespace) -> None:
    if args.out.suffix.lower() != ".csv":
        raise BayesmiError(f"--out must name a .csv file; found {args.out}.")
    if args.out.resolve() in (args.visits.resolve(), args.outcomes.resolve()):
        raise BayesmiError(f"The rows would replace {args.out}. Use another --out.")
    entry = _number_or_name(args.entry)

    def table(path: Path, *names: object) -> pd.DataFrame:
        used = [name for name in (args.id, *names) if isinstance(name, str)]
        return read(path, names=used, na=args.na, dayfirst=args.dayfirst)

    with collecting_warnings():
        visits = table(args.visits, args.visit)
        outcomes = table(args.outcomes, args.time, args.status, args.origin, entry)
        statuses = table_column(outcomes, args.status, "outcomes").unique().tolist()
        by_text = {"0": 0} | {level_text(value): value for value in statuses}
        censored = by_text.get(args.censored, args.censored)
        names = {name: getattr(args, name) for name in ("id", "visit", "time", "status", "origin")}
        rows = counting_process(visits, outcomes, **names, censored=censored, entry=entry)
    write_csv(rows, args.out, args.overwrite)
    left = f"start, stop, {column(args.status).source}, id={column(args.id).source}"
    if censored != 0:
        left += f", censored={censored!r}"
    print(f"{args.out} has {len(rows)} rows of {rows[args.id].nunique()} patients.")
    print(f"Analyse them with Surv({left}) ~ ...")


def _number_or_name(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
