"""From the flags of ``analyse`` to a study design: the kind of hazard, and the sampling."""

import argparse
from collections.abc import Hashable
from typing import Any

import pandas as pd

from bayesmi.data.outcome import read_outcome
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, unknown
from bayesmi.formula.parse import Formulas, parse_formulas
from bayesmi.imputation.spec import CENSORING, DESIGN_OPTIONS
from bayesmi.tables.labels import level_text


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
    return {name: getattr(args, name) for name in DESIGN_OPTIONS}


def censoring_columns(study: StudyDesign) -> list[str]:
    if study.censoring is None:
        return []
    (terms,) = parse_formulas(f"Surv(time, status) ~ {study.censoring.lstrip(' ~')}")
    return list(terms.covariates)


def find_cause(text: str, formula: Formulas, data: pd.DataFrame) -> Hashable:
    """The cause that is written as ``text``, whether the status holds numbers or labels."""
    causes = read_outcome([own.response for own in parse_formulas(formula)], data).causes
    by_text = {level_text(cause): cause for cause in causes}
    if text not in by_text:
        raise unknown("cause for --subdistribution", text, by_text)
    return by_text[text]
