"""From imputations to a report's file."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from bayesmi.analysis.propensity import Propensity
from bayesmi.errors import BayesmiError, BayesmiWarning, ConvergenceWarning, check_type
from bayesmi.files.writing import PathLike, atomic
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.prognosis.validation import Validation
from bayesmi.report import (
    checklist,
    curves,
    findings,
    frailty_and_measurement,
    joint_model,
    methods,
    missing,
    prognosis,
    proportional_hazards,
    side_by_side,
    treatment,
    wording,
)
from bayesmi.report.blocks import Block, Gallery, Heading, Paragraph, Picture, Table
from bayesmi.report.html_page import render_page
from bayesmi.report.subject import Presentation, Subject
from bayesmi.report.word import render_word
from bayesmi.workflow.analyses import Analysis, fit_as_imputed
from bayesmi.workflow.compare import Comparison
from bayesmi.workflow.fine_gray import pool_fine_gray
from bayesmi.workflow.sensitivity import Sensitivity

_RENDERERS = {".html": render_page, ".htm": render_page, ".docx": render_word}


def _risk_model(subject: Subject) -> Iterator[Block]:
    if subject.validation is not None:
        yield from prognosis.performance(subject.validation, subject.shown.time_unit)


def _its_equation(subject: Subject) -> Iterator[Block]:
    if subject.validation is not None:
        yield from prognosis.specification(subject.validation)


SectionWriter = Callable[[Subject], Iterator[Block]]
_MAIN_TEXT: Sequence[SectionWriter] = (
    methods.draft,
    findings.patients,
    findings.hazard_ratios,
    side_by_side.subdistribution,
    frailty_and_measurement.frailty,
    frailty_and_measurement.readings,
    findings.curved_effects,
    proportional_hazards.over_time,
    curves.survival,
    treatment.effects,
    _risk_model,
    methods.references,
)
_SUPPLEMENT: Sequence[SectionWriter] = (
    methods.details,
    joint_model.covariate_models,
    missing.gaps,
    missing.fills,
    missing.model_checks,
    proportional_hazards.tests,
    side_by_side.methods,
    side_by_side.deltas,
    treatment.balance,
    _its_equation,
    checklist.items,
    checklist.versions,
)


def write_report(
    imputations: Imputations | Validation,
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
    fine_gray: Imputations | Hashable | Sequence[Imputations | Hashable] = (),
    validation: Validation | None = None,
    propensity: Propensity | None = None,
) -> None:
    """Write a paper's tables, figures and draft methods, for the model that was imputed for.

    The analysis has the imputations' own ``subdistribution``, ``weights`` or ``subcohort``. A
    supplement follows the main text, with every warning, the imputation's models and checks, and
    the items that Sterne and others (BMJ 2009) ask a paper to report.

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
    fine_gray
        A cause or a list of them, whose subdistribution hazard ratios are set beside the
        cause-specific ones. Each is imputed for afresh, with the same method, options, m and seed.
        In place of a cause, give imputations that were made with ``subdistribution=``.
    validation
        A result of :func:`cross_validate` or :func:`validate`, for sections on its risk model with
        the TRIPOD+AI items. Given in place of the imputations, it is the whole report.
    propensity
        A result of :meth:`Imputations.propensity`, for sections on the effects and the balance.

    Examples
    --------
    >>> import tempfile
    >>> import bayesmi as bmi
    >>> data = bmi.simulate.scenario("demo").generate(seed=1).data[:200]
    >>> imputations = bmi.impute("Surv(time, status) ~ marker", data, method="fcs", m=3, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(imputations, f"{folder}/report.docx", time_unit="years")
    """
    if isinstance(imputations, Validation):
        _check_path(path, overwrite)
        blocks = compose_validation(imputations, time_unit)
        write_blocks(str(title or "Validation of a risk model"), blocks, path, overwrite)
        return
    check_type("write_report", imputations, Imputations, "the result of bayesmi.impute")
    if propensity is not None:
        check_type("propensity=", propensity, Propensity, "the result of imputations.propensity")
    if validation is not None:
        check_type("validation=", validation, Validation, "a result of bayesmi.validate")
    _check_path(path, overwrite)
    cohort, shown = data_sets(imputations).cohort, Presentation(labels, per, by, time_unit)
    shown.check(cohort, data_sets(imputations).derived)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesmiWarning)
        result = fit_as_imputed(imputations, Analysis(ties, estimator))
        subject = Subject(imputations, result, shown, comparison, sensitivity)
        subject = dataclasses.replace(subject, validation=validation, propensity=propensity)
        treatment.check(subject)
        prognosis.check(validation, cohort)
        side_by_side.check(subject)
        others = [pool_fine_gray(imputations, own, ties) for own in _as_list(fine_gray)]
    doubts = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    notes = [str(w.message) for w in caught if w.category is not ConvergenceWarning]
    subject = dataclasses.replace(subject, doubts=doubts, notes=notes, fine_gray=others)
    write_blocks(str(title or "Survival analysis"), compose(subject), path, overwrite)


def _as_list(wanted: object) -> list[Imputations | Hashable]:
    """Each once."""
    items = [wanted]
    if isinstance(wanted, Collection) and not isinstance(wanted, str | Imputations):
        items = list(wanted)
    plain = [own.item() if isinstance(own, np.generic) else own for own in items]
    return [own for i, own in enumerate(plain) if own is not None and own not in plain[:i]]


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
    """What a paper would print, and then its supplement, which starts with what to check."""
    main: list[Block] = []
    asides: list[Block] = []
    said = {*subject.doubts, *wording.notes(subject)}
    for section in _MAIN_TEXT:
        blocks = _with_caveats(section, subject, said)
        kept = [block for block in blocks if not _is_note(block)]
        where = kept[0].text if kept and isinstance(kept[0], Heading) else "Main text"
        asides += [
            dataclasses.replace(block, lead=f"{where}: {block.lead.lower()}")
            for block in blocks
            if isinstance(block, Paragraph) and _is_note(block)
        ]
        main += kept if len(kept) > 1 else []
    checks = [*findings.checks(subject), *asides]
    rest = [block for section in _SUPPLEMENT for block in _with_caveats(section, subject, said)]
    opening = findings.opening(subject, n_notes=sum(map(_is_note, checks)))
    supplement = [Heading("Supplement", new_part=True), *checks, *rest]
    return [*opening, *_numbered(main, ""), *_numbered(supplement, "S")]


def compose_validation(
    validation: Validation, time_unit: str | None, notes: Iterable[str] = ()
) -> list[Block]:
    main = [Paragraph(note, "note", "Please check.") for note in notes]
    supplement = [Heading("Supplement", new_part=True), *prognosis.specification(validation)]
    blocks = _numbered([*main, *prognosis.performance(validation, time_unit)], "")
    return [*blocks, *_numbered(supplement, "S")]


def _is_note(block: Block) -> bool:
    return isinstance(block, Paragraph) and block.style == "note"


def _numbered(blocks: Iterable[Block], prefix: str) -> Iterator[Block]:
    counts = {"Table": 0, "Figure": 0}
    for block in blocks:
        if isinstance(block, Table | Picture | Gallery):
            kind = "Table" if isinstance(block, Table) else "Figure"
            if isinstance(block, Table) and block.continued:
                number = f"Table {prefix}{counts[kind]}, continued"
            else:
                counts[kind] += 1
                number = f"{kind} {prefix}{counts[kind]}"
            block = dataclasses.replace(block, caption=f"{number}. {block.caption}")
        yield block


def _with_caveats(section: SectionWriter, subject: Subject, said: set[str]) -> list[Block]:
    """A section, then any new warnings. One that the data cannot support says so, and ends."""
    blocks: list[Block] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesmiWarning)
        try:
            for block in section(subject):
                blocks.append(block)
        except BayesmiError as error:
            blocks.append(Paragraph(str(error), "note", "Left out."))
    for warning in caught:
        if not issubclass(warning.category, BayesmiWarning):
            warnings.warn(warning.message, stacklevel=1)
        elif str(warning.message) not in said:
            said.add(str(warning.message))
            blocks.append(Paragraph(str(warning.message), "note", "Note."))
    return blocks
