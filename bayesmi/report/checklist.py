"""The items that a paper should report, and the versions that made its numbers."""

import importlib.metadata
import platform
from collections.abc import Iterator

from bayesmi._version import __version__
from bayesmi.imputation.imputations import GIVEN
from bayesmi.report.blocks import Block, Heading, Paragraph, Row, Table
from bayesmi.report.references import SOURCES
from bayesmi.report.subject import Subject


def items(subject: Subject) -> Iterator[Block]:
    if not subject.cohort.incomplete:
        return
    draft_methods = "Draft methods; Supplementary methods"
    if subject.imputations.method == GIVEN:
        draft_methods = "For you to add: the imputations were made elsewhere."
    departures = "Not done. Use --delta, or bayesmi.sensitivity."
    if subject.sensitivity:
        departures = "Sensitivity to values missing not at random"
    complete = f"{subject.ratios.capitalize()}. Discuss any differences."
    differences = "Missing data"
    if not subject.has_complete_cases:
        complete = "Not possible: no patient has the true value."
    if subject.cohort.readings:
        differences = "For you to add, if any patient lacks more than the true value."
    items = {
        "How many values each variable lacks, and how many patients are complete": "Missing data",
        "Why values are missing, in terms of other variables where possible": "For you to add",
        "Patients excluded for missing data": "Patients. Add any excluded before this analysis.",
        "How complete and incomplete patients differ": differences,
        "The method, and what it assumes": draft_methods,
        "The software and its settings": draft_methods,
        "The number of imputations": "Draft methods",
        "The variables in the imputation model": draft_methods,
        "How skewed and categorical variables were handled": draft_methods,
        "Whether interactions in the analysis were in the imputation model": draft_methods,
        "Observed against imputed values": "Observed against imputed",
        "Complete-case results, beside the imputed": complete,
        "Why missing at random is plausible, given the variables used": "For you to add",
        "Robustness to departures from missing at random": departures,
    }
    yield Heading("What to report")
    rows = [Row(cells) for cells in items.items()]
    caption = "The reporting items of Sterne and others, and the sections that have them"
    yield Table(caption, ["Item", "Where"], rows, SOURCES["sterne"], text_columns=2)


def versions(subject: Subject) -> Iterator[Block]:
    imputations = subject.imputations
    libraries = ["numpy", "scipy", "pandas"]
    if imputations.fit is not None:
        libraries.append("jax")
    found = [f"bayesmi {__version__}", f"Python {platform.python_version()}"]
    found += [f"{name} {importlib.metadata.version(name)}" for name in libraries]
    run = f"Method {imputations.method}, m = {imputations.m}"
    if imputations.seed is not None:
        run += f", seed {imputations.seed}"
    yield Heading("Versions and seed")
    yield Paragraph(f"{run}. {', '.join(found)}.", "quiet")
