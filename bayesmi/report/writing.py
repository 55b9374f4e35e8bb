"""From imputations to a report's file."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from bayesmi.errors import BayesmiError, BayesmiWarning, ConvergenceWarning, check_type
from bayesmi.files.writing import PathLike, atomic
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.report import curves, findings, frailty_and_measurement, methods, missing, side_by_side
from bayesmi.report.blocks import Block, Gallery, Paragraph, Picture, Table
from bayesmi.report.html_page import render_page
from bayesmi.report.subject import Presentation, Subject
from bayesmi.report.word import render_word
from bayesmi.workflow.analyses import Analysis, fit_as_imputed
from bayesmi.workflow.compare import Comparison
from bayesmi.workflow.sensitivity import Sensitivity

_RENDERERS = {".html": render_page, ".htm": render_page, ".docx": render_word}

SectionWriter = Callable[[Subject], Iterator[Block]]
_SECTIONS: Sequence[SectionWriter] = (
    findings.opening,
    findings.patients,
    findings.hazard_ratios,
    frailty_and_measurement.frailty,
    frailty_and_measurement.readings,
    curves.survival,
    findings.curved_effects,
    findings.proportional_hazards,
    missing.gaps,
    missing.fills,
    missing.model_checks,
    side_by_side.methods,
    side_by_side.deltas,
    methods.draft,
    methods.checklist,
    methods.versions,
)


def write_report(
    imputations: Imputations,
    path: PathLike,
    *,
    labels: Mapping[str, str] | None = None,
    per: Mapping[str, float] | None = None,
    by: str | None = None,
    time_unit: str | None = None,
    title: str | None = None,
    comparison: Comparison | None = None,
    sensitivity: Sensitivity | None = None,
    overwrite: bool = False,
    ties: str = "efron",
    estimator: str = "prentice",
) -> None:
    """Write a paper's tables, figures and draft methods, for the model that was imputed for.

    The analysis has the imputations' own ``subdistribution``, ``weights`` or ``subcohort``.
    It lists the items that Sterne and others (BMJ 2009) ask a paper to report, and where each is
    met. A warning from any table or test is printed in the report, beside it.

    Parameters
    ----------
    path
        A name that ends in ``.html``, for one self-contained page, or ``.docx``, for Word.
    labels, per
        Each column's name for people, and the unit of its hazard ratio, as in
        :meth:`CoxResult.table`.
    by
        The column whose groups divide Table 1 and the survival curves.
    time_unit
        What the times are in, such as ``"days"``.
    comparison, sensitivity
        Results of :func:`compare` and :func:`sensitivity` for the same formula and data, to set
        beside the main result.
    ties, estimator
        As in :func:`cox`.

    Examples
    --------
    >>> import tempfile
    >>> import bayesmi as bmi
    >>> data = bmi.simulate.scenario("demo").generate(seed=1).data[:200]
    >>> imputations = bmi.impute("Surv(time, status) ~ marker", data, method="fcs", m=3, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(imputations, f"{folder}/report.docx", time_unit="years")
    """
    check_type("write_report", imputations, Imputations, "the result of bayesmi.impute")
    _check_path(path, overwrite)
    cohort, shown = data_sets(imputations).cohort, Presentation(labels, per, by, time_unit)
    shown.check(cohort)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesmiWarning)
        result = fit_as_imputed(imputations, Analysis(ties, estimator))
    doubts = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    notes = [str(w.message) for w in caught if w.category is not ConvergenceWarning]
    subject = Subject(imputations, result, shown, comparison, sensitivity, None, doubts, notes)
    side_by_side.check(subject)
    write_blocks(str(title or "Survival analysis"), compose(subject), path, overwrite)


def _check_path(path: object, overwrite: bool) -> None:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in _RENDERERS:
        raise BayesmiError(f"A report's name must end in .html or .docx; found {str(path)!r}.")
    if os.path.exists(os.path.expanduser(path)) and not overwrite:
        raise BayesmiError(f"{path} exists. Choose another name, or pass overwrite=True.")


def write_blocks(title: str, blocks: Sequence[Block], path: PathLike, overwrite: bool) -> None:
    content = _RENDERERS[Path(path).suffix.lower()](title, blocks)
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(content)


def compose(subject: Subject) -> list[Block]:
    """The whole report, with its tables and figures numbered."""
    counts = {"Table": 0, "Figure": 0}
    blocks: list[Block] = []
    for section in _SECTIONS:
        for block in _with_caveats(section, subject):
            if isinstance(block, Table | Picture | Gallery):
                kind = "Table" if isinstance(block, Table) else "Figure"
                if isinstance(block, Table) and block.continued:
                    number = f"Table {counts[kind]}, continued"
                else:
                    counts[kind] += 1
                    number = f"{kind} {counts[kind]}"
                block = dataclasses.replace(block, caption=f"{number}. {block.caption}")
            blocks.append(block)
    return blocks


def _with_caveats(section: SectionWriter, subject: Subject) -> list[Block]:
    """A section, then its warnings. One that the data cannot support says so, and ends there."""
    blocks: list[Block] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesmiWarning)
        try:
            for block in section(subject):
                blocks.append(block)
        except BayesmiError as error:
            blocks.append(Paragraph(str(error), "note", "Left out."))
    said = {*subject.doubts, *subject.notes, *subject.data_notes}
    for warning in caught:
        if not issubclass(warning.category, BayesmiWarning):
            warnings.warn(warning.message, stacklevel=1)
        elif str(warning.message) not in said:
            said.add(str(warning.message))
            blocks.append(Paragraph(str(warning.message), "note", "Note."))
    return blocks
