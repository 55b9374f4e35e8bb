"""The command line. Heavy imports wait until a command runs, so ``--help`` is quick."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from bayesmi._version import __version__
from bayesmi.errors import BayesmiError

__all__ = ["main"]


def _path(text: str) -> Path:
    """A shell leaves the ~ of ``--out=~/results`` as it is."""
    return Path(os.path.expanduser(text))


def _repeatable(add: Callable[..., object], flag: str, metavar: str, about: str) -> None:
    add(flag, metavar=metavar, action="append", default=[], help=about)


def _add_analyse(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", type=_path, help="text, Excel, ODS, Stata, SPSS, SAS, R or Arrow")
    add(
        "formula",
        metavar="FORMULA",
        nargs="+",
        help='"Surv(time, status) ~ age + stage", or one per cause',
    )
    add("--out", metavar="DIR", type=_path, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace results that are already there")
    add("--check", action="store_true", help="describe the data and the model, and stop")

    add = parser.add_argument_group("the analysis").add_argument
    add("--method", default="bayes", help="bayes (the default), smc, fcs, pmm or nnmi")
    add(
        "-m", "--m", type=int, help="imputations; by default what von Hippel's rule asks, up to 200"
    )
    add("--seed", type=int, help="by default a new one, which the report records")
    add("--ties", default="efron", help="efron (the default), breslow, or exact for matched sets")
    _repeatable(add, "--ordered", "COLUMN=A,B,C", "levels, lowest first")
    _repeatable(
        add, "--family", "COLUMN=FAMILY", "flexible, normal, lognormal, binary, ordinal or nominal"
    )
    _repeatable(
        add,
        "--limits",
        "COLUMN",
        "impute cells such as <0.5 and >200 beyond their limits; for bayes",
    )
    _repeatable(
        add,
        "--bounds",
        "COLUMN=LOW,HIGH",
        "its possible values, with an open end left blank; for bayes",
    )
    _repeatable(
        add,
        "--predictors",
        "COLUMN=TERMS",
        'the terms of its model, as in "hb=rcs(age) * sex"; for bayes',
    )
    _repeatable(
        add,
        "--readings",
        "NAME=A,B",
        "columns that measure the formula's NAME with error; for bayes",
    )
    add("--no-flexible", action="store_true", help="keep covariate models linear; for bayes")
    add("--no-added-terms", action="store_true", help="impute under the formula exactly; for bayes")
    add(
        "--grouped-times",
        choices=["yes", "no"],
        help="whether a time stands for an interval; for bayes and smc; by default from the ties",
    )
    add(
        "--censoring",
        metavar="HOW",
        help="model or independent: whether censoring may depend on the missing values, by default "
        'only for bayes; with --subdistribution, on complete covariates, or as in "strata(centre)"',
    )
    _repeatable(
        add,
        "--delta",
        "COLUMN=A,B,C",
        "also refit with its missing values shifted by each of these; for bayes",
    )
    _repeatable(
        add, "--where", "CONDITION", "analyse only these rows, as in \"(age >= 18) & (sex == 'f')\""
    )
    _repeatable(add, "--auxiliary", "COLUMN", "used only to impute")
    add("--compare", metavar="A,B", nargs="?", const="", help="also run these methods, or all")
    add("--draws", type=int, help="per chain, for bayes; by default until it converges")
    add("--iterations", type=int, help="for smc, fcs and pmm; 10, or more for smc in a sample")

    about = (
        "Matched sets need only strata(set) in the formula, clusters cluster(g), and centres "
        "frailty(g). Covariates that change need Surv(start, stop, status, id=id); see "
        "'bayesmi rows'."
    )
    add = parser.add_argument_group("the study design", about).add_argument
    _add_design(add)
    add("--estimator", default="prentice", help="for it: prentice (the default) or lin-ying")

    add = parser.add_argument_group("the report").add_argument
    add("--word", action="store_true", help="also write report.docx")
    _repeatable(
        add,
        "--fine-gray",
        "CAUSE",
        "set its subdistribution hazard ratios beside the cause-specific ones, imputing for each",
    )
    add("--propensity", metavar="FORMULA", help='compare by weights, as in "treated ~ age + stage"')
    add("--estimand", help="for those: ate (the default), att or overlap")
    add("--by", metavar="COLUMN", help="the groups of Table 1 and of the survival curves")
    _repeatable(add, "--name", "COLUMN=TEXT", "a column's label")
    _repeatable(add, "--per", "COLUMN=N", "a hazard ratio's unit")
    add("--time-unit", metavar="UNIT", help="what the times are in, such as days")
    add("--title", metavar="TEXT", help="by default from the file's name")

    _add_reading(parser)


def _add_design(add: Callable[..., object]) -> None:
    add("--subdistribution", metavar="CAUSE", help="impute for, and fit, its Fine-Gray model")
    add("--weights", metavar="COLUMN", help="each row's sampling weight")
    add("--subcohort", metavar="COLUMN", help="1 for the subcohort of a case-cohort sample")
    add("--cohort-size", metavar="N", type=int, help="the patients that it was drawn from")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    _repeatable(add, "--na", "CODE", "a further code for missing")
    _repeatable(add, "--labels", "COLUMN", "read as text")
    add("--sheet", help="the workbook's sheet")
    add("--skip", metavar="N", type=int, help="the number of lines above the header")
    add("--cells", metavar="RANGE", help="the table with its header, such as A4:F120")
    add("--encoding", help="such as cp1250")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January")
    add("--keep-case", action="store_true", help="keep labels apart that differ in letter case")


def _add_validate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s (FILE FORMULA ... | MODEL FILE) --time T --out DIR [options]"
    add("first", metavar="FILE | MODEL", type=_path, help="data to develop in; or a saved model")
    add("rest", metavar="FORMULA | FILE", nargs="+", help="its formula; or data to judge it in")
    add("--time", metavar="T", type=float, required=True, help="the horizon")
    add("--out", metavar="DIR", type=_path, required=True, help="the folder; a run resumes from it")
    add("--overwrite", action="store_true", help="replace results that are already there")
    add("--cause", help="with several causes, the one whose risk is judged")
    add("--gaps", default="predict", help="predict with them (the default), or impute them")
    add("--method", default="bayes", help="of imputation: bayes (the default), smc, fcs or pmm")
    add("-m", "--m", type=int, help="imputations")
    add("--seed", type=int, help="by default a new one, which is printed")
    add("--word", action="store_true", help="also write report.docx")
    add("--time-unit", metavar="UNIT", help="what the times are in, such as days")
    _repeatable(add, "--ordered", "COLUMN=A,B,C", "levels, lowest first")
    _repeatable(add, "--family", "COLUMN=FAMILY", "as for analyse")
    _repeatable(
        add, "--auxiliary", "COLUMN", "used only to impute, and to fill a new patient's gaps"
    )

    add = parser.add_argument_group("developing a model").add_argument
    add("--folds", metavar="N", type=int, help="10 by default")
    add("--bootstrap", metavar="N", type=int, help="samples, in place of folds")
    add("--select", metavar="ALPHA", type=float, nargs="?", const=True, help="backward; 0.157")
    _repeatable(add, "--keep", "TERM", "never dropped by --select")
    add("--shrink", action="store_true", help="save the model shrunk by the validated slope")
    add("--ties", help="efron (the default) or breslow")
    add("--workers", type=int, help="local processes")
    add("--dask", metavar="ADDRESS", help="use this Dask scheduler")
    _add_design(parser.add_argument_group("the study design").add_argument)
    _add_reading(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", type=_path, help="a saved risk model, fit or imputations")
    add("file", metavar="FILE", type=_path, help="a row for each patient; blanks are gaps")
    add("--time", "--times", metavar="A,B", required=True, help="the horizons")
    _repeatable(add, "--id", "COLUMN", "to copy beside each row's number and risks")
    add("--out", metavar="CSV", type=_path, help="the file for the risks; by default printed")
    add("--overwrite", action="store_true", help="replace it if it is there")
    _add_reading(parser)


def _add_rows(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("visits", metavar="VISITS", type=_path, help="a file with a line for each visit")
    add("outcomes", metavar="OUTCOMES", type=_path, help="a file with a line for each patient")
    add("--id", metavar="COLUMN", required=True, help="the patient, in both files")
    add("--visit", metavar="COLUMN", required=True, help="the time or date of a visit")
    add("--time", metavar="COLUMN", required=True, help="the end of follow-up")
    add("--status", metavar="COLUMN", required=True, help="how it ended")
    add("--censored", metavar="VALUE", default="0", help="the status for no event; 0 by default")
    add("--origin", metavar="COLUMN", help="when time is 0; needed with dates")
    add("--entry", metavar="TIME", help="a number or a column; by default the first visit")
    add("--out", metavar="CSV", type=_path, required=True, help="the file for the rows")
    add("--overwrite", action="store_true", help="replace it if it is there")
    _repeatable(add, "--na", "CODE", "a further code for missing")
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January")


def _add_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", nargs="?", default="", help="a scenario; see --list")
    add("--list", action="store_true", help="print the scenarios that start with NAME")
    add("--replicates", type=int, default=100, help="100 by default")
    add("--methods", metavar="A,B", help="by default the scenario's own")
    add("-m", "--m", type=int, default=10, help="imputations; 10 by default")
    add("-n", "--n", type=int, help="rows; by default the scenario's own")
    add("--seed", type=int, default=0, help="0 by default")
    add("--out", metavar="DIR", type=_path, help="resumes from here; study-NAME by default")
    add("--workers", type=int, help="local processes; by default one per core")
    add("--dask", metavar="ADDRESS", help="use this Dask scheduler")


def _parser() -> argparse.ArgumentParser:
    about = "Multiple imputation for survival data from one Bayesian joint model."
    parser = argparse.ArgumentParser(prog="bayesmi", description=about)
    parser.add_argument("--version", action="version", version=f"bayesmi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="analyse a simulated cohort whose truth is known")
    demo.add_argument(
        "--out", metavar="DIR", type=_path, help="a new bayesmi-demo folder by default"
    )
    demo.add_argument("--overwrite", action="store_true", help="replace results already there")
    demo.add_argument("--seed", type=int, default=1, help="1 by default")
    _add_analyse(
        commands.add_parser("analyse", aliases=["analyze"], help="from a data file to a report")
    )
    _add_validate(commands.add_parser("validate", help="develop or judge a risk model"))
    _add_predict(commands.add_parser("predict", help="new patients' risks from a saved model"))
    _add_rows(commands.add_parser("rows", help="join visits and outcomes as start-stop rows"))
    _add_study(commands.add_parser("study", help="run a simulation study"))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for refused input and 130 after Ctrl-C."""
    args = _parser().parse_args(argv)
    try:
        if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        from bayesmi.cli import commands, prognosis
        from bayesmi.cli.commands import write_rows

        if args.command == "demo":
            commands.demo(args)
        elif args.command == "rows":
            write_rows(args)
        elif args.command == "validate":
            prognosis.validate(args)
        elif args.command == "predict":
            prognosis.predict(args)
        elif args.command == "study":
            commands.study(args)
        else:
            commands.analyse(args)
    except BayesmiError as error:
        print(f"bayesmi: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nbayesmi: interrupted. Finished files and replicates are kept.", file=sys.stderr)
        return 130
    return 0
