"""The commands that develop, judge and use a risk model."""

import argparse
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmi.cli.options import design_options, find_cause, pairs
from bayesmi.cli.pipeline import Folder, collecting_warnings
from bayesmi.cli.reading import read_data, spelled_like
from bayesmi.columns.frame import get_column
from bayesmi.errors import BayesmiError, listed, unknown
from bayesmi.files.writing import write_csv
from bayesmi.formatting import level_text
from bayesmi.formula.parse import columns_used, has_dot
from bayesmi.imputation.imputations import Imputations
from bayesmi.prognosis.risk_model import RiskModel, calculator_of
from bayesmi.prognosis.validation import Validation
from bayesmi.report.writing import compose_validation, write_blocks
from bayesmi.saved.loading import load
from bayesmi.workflow.analyses import fit_as_imputed
from bayesmi.workflow.cross_validate import cross_validate
from bayesmi.workflow.validate import validate as validate_model

TABLES = ("performance.csv", "calibration.csv", "net-benefit.csv")
MODEL = "model.nc"
_OF_DEVELOPMENT = ("folds", "bootstrap", "select", "keep", "shrink", "ties", "workers", "dask")


def validate(args: argparse.Namespace) -> None:
    develops = any("~" in text and "(" in text for text in args.rest)
    reports = ["report.html", *["report.docx"] * args.word]
    folder = Folder(args.out, args.overwrite, reports + [MODEL] * develops, always=TABLES)
    folder.check()
    inputs = [args.first] if develops else [args.first, Path(args.rest[0])]
    if any(own.resolve() == file.resolve() for own in inputs for file in folder.files):
        raise BayesmiError("The results would replace an input. Use another --out.")
    with collecting_warnings() as caught:
        found = _developed(args) if develops else _judged(args)
    tables = found.summary(), found.calibration(), found.net_benefit()
    for name, table in zip(TABLES, tables, strict=True):
        with folder.writing(name) as path:
            write_csv(table, path, overwrite=True)
    if args.shrink:
        found = replace(found, model=found.model.shrink(found.shrinkage, cause=found.cause))
    if develops:
        found.model.save(args.out / MODEL, overwrite=True)
        print(found.model, end="\n\n")
    blocks = compose_validation(found, args.time_unit, caught)
    for name in reports:
        write_blocks("Validation of a risk model", blocks, args.out / name, overwrite=True)
    print(f"{found}\n\nThe report is {args.out / 'report.html'}")


def _options(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those that were given."""
    found = {name: getattr(args, name) for name in ("time", "gaps", "method", "m", "seed", *names)}
    found |= design_options(argparse.Namespace(**vars(args), censoring=None))
    found |= {"families": pairs("--family", args.family) or None, "auxiliary": args.auxiliary}
    return {name: x for name, x in found.items() if x is not None}


def _developed(args: argparse.Namespace) -> Validation:
    formula = args.rest[0] if len(args.rest) == 1 else args.rest
    options = _options(args, "folds", "bootstrap", "ties", "workers", "dask")
    sampling = [name for name in (args.weights, args.subcohort) if name]
    names = None if has_dot(formula) else [*columns_used(formula), *sampling, *args.auxiliary]
    data = read_data(args.first, args, names, pairs("--ordered", args.ordered))
    for name in ("cause", "subdistribution"):
        if getattr(args, name) is not None:
            options[name] = find_cause(f"--{name}", getattr(args, name), formula, data)
    if args.select is not None:
        alpha = {} if args.select is True else {"alpha": args.select}
        options["select"] = alpha | {"keep": args.keep}
    elif args.keep:
        raise BayesmiError("--keep names terms that --select may not drop. Give that too.")
    resamples = args.out / "resamples"
    if args.overwrite:  # It starts afresh.
        for file in (resamples / "validation.json", *resamples.glob("models/[0-9]*")):
            file.unlink(missing_ok=True)
    return cross_validate(formula, data, out=resamples, **options)


def _judged(args: argparse.Namespace) -> Validation:
    if len(args.rest) > 1:
        raise BayesmiError("Give a data file and a formula, or a saved model and one data file.")
    if given := [f"--{n}" for n in (*_OF_DEVELOPMENT, "subdistribution") if getattr(args, n)]:
        raise BayesmiError(f"{listed(given)} is for developing a model, but this one is saved.")
    model = _saved_model(args.first, [args.time])
    data = _patients(Path(args.rest[0]).expanduser(), args, pairs("--ordered", args.ordered), model)
    causes: dict[str, Hashable] = {level_text(cause): cause for cause in model.causes}
    if args.cause not in (None, *causes):
        raise unknown("cause for --cause", args.cause, causes)
    return validate_model(model, data, cause=causes.get(args.cause), **_options(args))


def _saved_model(path: Path, times: list[float]) -> RiskModel:
    """A fit gives the pooled analysis of its imputations, as in its report."""
    found = load(path)
    if isinstance(found, RiskModel):
        return found
    imputations = found if isinstance(found, Imputations) else found.impute()
    return fit_as_imputed(imputations).risk_model(times=times)


def _patients(
    path: Path, args: argparse.Namespace, ordered: dict[str, str], model: RiskModel
) -> pd.DataFrame:
    own = calculator_of(model)
    others = {} if own.gap_model is None else own.gap_model.variables
    return spelled_like(read_data(path, args, None, ordered), {**others, **own.variables})


def predict(args: argparse.Namespace) -> None:
    try:
        times = sorted({float(text) for text in args.time.split(",")})
    except ValueError as error:
        raise BayesmiError(f"--time takes numbers, as in 1,5; not {args.time!r}.") from error
    if args.out is not None and args.out.suffix.lower() != ".csv":
        raise BayesmiError(f"--out must name a .csv file; found {args.out}.")
    if args.out is not None and args.out.resolve() == args.file.resolve():
        raise BayesmiError(f"The risks would replace {args.out}. Use another --out.")
    args.labels = [*args.labels, *args.id]  # They are copied as they were typed.
    with collecting_warnings():
        model = _saved_model(args.model, times)
        data = _patients(args.file, args, {}, model)
        risks = model.predict(data, times)["estimate"].to_numpy().reshape(len(data), -1)
    several = len(calculator_of(model).development.causes) > 1
    causes = [f"_of_{level_text(cause)}" if several else "" for cause in model.causes]
    names = [f"risk{cause}_by_{level_text(time)}" for cause in causes for time in times]
    table = pd.DataFrame({"row": range(1, len(data) + 1)}, index=data.index)
    table = table.assign(**{name: get_column(data, name) for name in args.id})
    table = table.assign(**dict(zip(names, risks.T, strict=True)))
    if args.out is None:
        print(table.to_csv(index=False, lineterminator="\n"), end="")
    else:
        write_csv(table, args.out, args.overwrite)
        print(f"{args.out} has the risks of {len(table)} patients.")
