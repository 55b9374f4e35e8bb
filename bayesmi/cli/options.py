"""From the flags of ``analyse`` to the options of the imputation, with its study design."""

import argparse
import math
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bayesmi.data.covariate import Covariate
from bayesmi.data.outcome import read_outcome
from bayesmi.design.study_design import DESIGN_OPTIONS
from bayesmi.errors import BayesmiError, check_choice, listed, unknown
from bayesmi.files.cells.detection_limits import ends_of
from bayesmi.formatting import level_text
from bayesmi.formula.parse import Formulas, parse_formulas
from bayesmi.imputation.spec import CENSORING, METHODS, OPTIONS, ImputationSpec, read_spec

_OPTION_OF_FLAG = {
    "--bounds": "covariates",
    "--predictors": "covariates",
    "--readings": "covariates",
    "--no-flexible": "flexible",
    "--no-added-terms": "added_terms",
    "--delta": "delta",
    "--grouped-times": "grouped_times",
    "--censoring": "censoring",
}


def pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    bad = [item for item in items if "=" not in item]
    if bad:
        raise BayesmiError(f"{option} takes COLUMN=…, not {listed(bad)}.")
    split = (item.split("=", 1) for item in items)
    return {name.strip(): value.strip() for name, value in split}


def numbers(option: str, items: Sequence[str]) -> dict[str, list[float]]:
    """The values of ``COLUMN=1,2.5``."""
    found = {}
    for name, text in pairs(option, items).items():
        try:
            found[name] = [float(part) for part in text.split(",")]
        except ValueError as error:
            raise BayesmiError(f"{option} takes numbers for {name!r}, not {text!r}.") from error
        if not all(map(math.isfinite, found[name])):
            raise BayesmiError(f"{option} takes finite numbers for {name!r}, not {text!r}.")
    return found


def read_deltas(args: argparse.Namespace) -> dict[str, list[float]]:
    return {name: sorted(set(shifts)) for name, shifts in numbers("--delta", args.delta).items()}


def _readings(args: argparse.Namespace) -> dict[str, list[str]]:
    """Each true value's columns. A name that is given twice has those of both."""
    readings: dict[str, list[str]] = {}
    for item in args.readings:
        ((name, text),) = pairs("--readings", [item]).items()
        columns = [column.strip() for column in text.split(",")]
        if not name or not all(columns):
            raise BayesmiError(f"--readings takes NAME=A,B, as in sbp=sbp1,sbp2; not {item!r}.")
        readings.setdefault(name, []).extend(columns)
    return readings


def read_model(args: argparse.Namespace) -> ImputationSpec:
    check_choice("method", args.method, METHODS)
    _check_flags(args)
    options = {
        "families": pairs("--family", args.family),
        "auxiliary": args.auxiliary,
        "covariates": _covariates(args) or None,
        "flexible": False if args.no_flexible else None,
        "added_terms": False if args.no_added_terms else None,
        "grouped_times": args.grouped_times and args.grouped_times == "yes",
        "censoring": args.censoring,
        **({} if args.check else {"draws": args.draws, "iterations": args.iterations}),
        **design_options(args),
    }
    return read_spec(args.method, {name: x for name, x in options.items() if x is not None})


def _check_flags(args: argparse.Namespace) -> None:
    if args.limits and args.method != "bayes":
        raise BayesmiError(
            f"--limits needs --method bayes: {args.method} would take a value beyond a limit as "
            "missing at random."
        )
    for flag, option in _OPTION_OF_FLAG.items():
        if getattr(args, flag[2:].replace("-", "_")) and option not in OPTIONS[args.method]:
            methods = " or ".join(name for name in METHODS if option in OPTIONS[name])
            raise BayesmiError(f"{flag} needs --method {methods}, not {args.method}.")


def _covariates(args: argparse.Namespace) -> dict[str, Covariate]:
    bounds, predictors = pairs("--bounds", args.bounds), pairs("--predictors", args.predictors)
    readings = _readings(args)
    return {
        name: Covariate(
            between=ends_of(name) if name in args.limits else None,
            bounds=_bounds(name, bounds[name]) if name in bounds else None,
            predictors=predictors.get(name),
            readings=readings.get(name),
        )
        for name in [*args.limits, *bounds, *predictors, *readings]
    }


def _bounds(name: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
        Covariate(bounds=(low, high))
    except ValueError as error:
        raise BayesmiError(
            f"--bounds takes COLUMN=LOW,HIGH with LOW below HIGH, not {f'{name}={text}'!r}. Write "
            f"decimals with a point, and leave an open end blank, as in {name}=0.5,"
        ) from error
    return low, high


def design_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments of ``impute``. The cause is still text, until the data are read."""
    if (args.subcohort is None) != (args.cohort_size is None):
        raise BayesmiError(
            "A case-cohort sample needs both --subcohort, the column that marks its members, and "
            "--cohort-size, the number of patients that they were drawn from."
        )
    if args.subdistribution is None and args.censoring not in (None, *CENSORING):
        raise BayesmiError(
            f"--censoring takes model or independent, not {args.censoring!r}. It takes terms only "
            "with --subdistribution."
        )
    return {name: getattr(args, name, None) for name in DESIGN_OPTIONS}


def find_cause(flag: str, text: str, formula: Formulas, data: pd.DataFrame) -> Hashable:
    """The cause that is written as ``text``, whether the status holds numbers or labels."""
    causes = read_outcome([own.response for own in parse_formulas(formula)], data).causes
    by_text = {level_text(cause): cause for cause in causes}
    if text not in by_text:
        raise unknown(f"cause for {flag}", text, by_text)
    return by_text[text]
