"""From the flags of ``analyse`` to the options of the imputation model."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

from bayesmi.cli.designs import design_options
from bayesmi.errors import BayesmiError, listed
from bayesmi.files.limits import ends_of
from bayesmi.inputs.covariate import Covariate

GROUPING_METHODS = ("bayes", "smc")
CENSORING_METHODS = ("bayes", "smc", "fcs", "pmm")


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


def read_readings(args: argparse.Namespace) -> dict[str, list[str]]:
    """Each true value's columns. A name that is given twice has those of both."""
    readings: dict[str, list[str]] = {}
    for item in args.readings:
        ((name, text),) = pairs("--readings", [item]).items()
        columns = [column.strip() for column in text.split(",")]
        if not name or not all(columns):
            raise BayesmiError(f"--readings takes NAME=A,B, as in sbp=sbp1,sbp2; not {item!r}.")
        readings.setdefault(name, []).extend(columns)
    return readings


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for ``JointModel`` or ``impute``."""
    _check_method(args)
    options = {"families": pairs("--family", args.family), "auxiliary": args.auxiliary}
    covariates = _covariates(args)
    if covariates:
        options["covariates"] = covariates
    if args.no_flexible:
        options["flexible"] = False
    if args.no_added_terms:
        options["added_terms"] = False
    if args.grouped_times is not None:
        options["grouped_times"] = args.grouped_times == "yes"
    if args.censoring is not None:
        options["censoring"] = args.censoring
    return options | design_options(args)


def _check_method(args: argparse.Namespace) -> None:
    if args.limits and args.method != "bayes":
        raise BayesmiError(
            f"--limits needs --method bayes: {args.method} would take a value beyond a limit as "
            "missing at random."
        )
    joint_only = {
        "--bounds": args.bounds,
        "--predictors": args.predictors,
        "--readings": args.readings,
        "--no-flexible": args.no_flexible,
        "--no-added-terms": args.no_added_terms,
        "--delta": args.delta,
    }
    for flag, given in joint_only.items():
        if given and args.method != "bayes":
            raise BayesmiError(f"{flag} needs --method bayes, not {args.method}.")
    if args.grouped_times is not None and args.method not in GROUPING_METHODS:
        raise BayesmiError(f"--grouped-times needs --method bayes or smc, not {args.method}.")
    if args.censoring is not None and args.method not in CENSORING_METHODS:
        raise BayesmiError(f"--censoring needs --method bayes, smc, fcs or pmm, not {args.method}.")


def _covariates(args: argparse.Namespace) -> dict[str, Covariate]:
    bounds, predictors = pairs("--bounds", args.bounds), pairs("--predictors", args.predictors)
    readings = read_readings(args)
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
