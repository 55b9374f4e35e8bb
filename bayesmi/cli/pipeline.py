"""From a data frame to the files of results. Each is written as soon as it is ready."""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.analysis.propensity import Propensity
from bayesmi.errors import BayesmiError, BayesmiWarning, ConvergenceWarning, listed, warn
from bayesmi.files.writing import write_csv
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import Imputations, read_seed
from bayesmi.imputation.spec import OPTIONS, ImputationSpec
from bayesmi.report.subject import Presentation, Run, Subject
from bayesmi.report.writing import compose, write_blocks
from bayesmi.survival.cox.influence import limiting_influence_warnings
from bayesmi.workflow.analyses import Analysis, fit_as_imputed
from bayesmi.workflow.compare import Comparison, compare
from bayesmi.workflow.fine_gray import pool_fine_gray
from bayesmi.workflow.impute import impute_by
from bayesmi.workflow.sensitivity import sensitivity

RESULTS = ("fit.nc", "imputations.csv", "pooled.csv", "comparison.csv", "report.html")
# People edit a Word file, so these are replaced only on request, and never removed.
ON_REQUEST = ("report.docx", "sensitivity.csv", "fine-gray.csv", "treatment.csv", "balance.csv")
MOST_IMPUTATIONS = 200
"""The most that are made unasked. A fit keeps the gaps of this many draws."""

Caught: TypeAlias = dict[str, type[Warning]]


@dataclass(frozen=True)
class Folder:
    """``extra`` names the files that this run writes besides those that it ``always`` does."""

    path: Path
    overwrite: bool
    extra: Sequence[str] = ()
    always: Sequence[str] = RESULTS
    written: set[str] = field(default_factory=set)

    @property
    def files(self) -> list[Path]:
        return [self.path / name for name in (*self.always, *self.extra)]

    def check(self) -> None:
        """Find out now, not after sampling, whether the results can be written."""
        found = [file.name for file in self.files if file.exists()]
        if found and not self.overwrite:
            raise BayesmiError(
                f"{self.path} already holds {listed(found)}. Use another --out, or --overwrite."
            )
        for file in self.files:
            if file.exists() and not file.is_file():
                raise BayesmiError(f"{file} is not an ordinary file. Use another --out.")
        try:
            nearest = next(f for f in (self.path, *self.path.absolute().parents) if f.exists())
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise BayesmiError(f"Cannot write to {self.path}: {error.strerror}.") from error

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """The path to write over. The file counts as this run's once the block has ended."""
        self.path.mkdir(parents=True, exist_ok=True)
        yield self.path / name
        self.written.add(name)

    def drop_stale(self) -> None:
        """Remove an earlier run's results from beside this one's, even if it was cut short."""
        if not self.written:
            return
        for name in set(self.always) - self.written:
            (self.path / name).unlink(missing_ok=True)
        left = [n for n in ON_REQUEST if n not in self.written and (self.path / n).exists()]
        if left:
            warn(f"{self.path} also holds {listed(left)}, not from this run.", BayesmiWarning)


@dataclass(frozen=True, eq=False)
class Job:
    """``others`` are the methods to compare with."""

    title: str
    formula: Formulas
    data: pd.DataFrame
    spec: ImputationSpec
    analysis: Analysis = field(default_factory=Analysis)
    m: int | None = None
    seed: int | None = None
    others: Sequence[str] = ()
    deltas: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fine_gray: Sequence[Hashable] = ()  # the causes
    propensity: str | None = None  # its formula
    estimand: str = "ate"
    shown: Presentation = field(default_factory=Presentation)
    run: Run = field(default_factory=Run)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[Caught]:
    """Print each warning once and plainly, and keep ours for the report."""
    ours: Caught = {}

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in ours:
            print(f"Warning: {message}", file=sys.stderr)
        if issubclass(category, BayesmiWarning):
            ours[str(message)] = category

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesmiWarning)
        warnings.showwarning = show
        yield ours


def carry_out(job: Job, folder: Folder, caught: Caught) -> Subject:
    try:
        subject = _analysed(job, folder, caught)
        blocks = compose(subject)
        for name in ("report.html", "report.docx"):
            if folder.path / name in folder.files:
                with folder.writing(name) as path:
                    write_blocks(job.title, blocks, path, overwrite=True)
    finally:
        folder.drop_stale()
    return subject


def _analysed(job: Job, folder: Folder, caught: Caught) -> Subject:
    imputations, result = _enough_imputations(job, folder)
    with folder.writing("imputations.csv") as path:
        imputations.export(path, overwrite=True)
    with folder.writing("pooled.csv") as path:
        write_csv(result.summary(), path, overwrite=True)
    beside = [pool_fine_gray(imputations, cause, job.analysis.ties) for cause in job.fine_gray]
    if beside:
        with folder.writing("fine-gray.csv") as path:
            write_csv(pd.concat(own.result.summary() for own in beside), path, overwrite=True)
    weighted = (
        None if job.propensity is None else _weighted(job, job.propensity, imputations, folder)
    )
    doubts = [text for text, kind in caught.items() if kind is ConvergenceWarning]
    compared, shifted = None, None
    if job.others:
        compared = _compared(job, imputations, result)
        with folder.writing("comparison.csv") as path:
            write_csv(compared.summary(), path, overwrite=True)
    if job.deltas:
        options = _as_in_main(job, imputations) | job.spec.arguments
        with limiting_influence_warnings(most_fits=0):  # The main analysis has given them.
            shifted = sensitivity(job.formula, job.data, job.deltas, **options)
        with folder.writing("sensitivity.csv") as path:
            write_csv(shifted.summary(), path, overwrite=True)
    notes = [text for text in caught if text not in doubts]
    run = replace(job.run, m_by_rule=job.m is None)
    return Subject(
        imputations, result, job.shown, compared, shifted, run, doubts, notes, beside, weighted
    )


def _weighted(job: Job, formula: str, imputations: Imputations, folder: Folder) -> Propensity:
    found = imputations.propensity(formula, estimand=job.estimand)
    tables = {"treatment.csv": marginal_fit(job, found).summary(), "balance.csv": found.balance()}
    for name, table in tables.items():
        with folder.writing(name) as path:
            write_csv(table, path, overwrite=True)
    return found


def marginal_fit(job: Job, weighted: Propensity) -> CoxResult:
    fit = weighted.cox if job.spec.study.subdistribution is None else weighted.fine_gray
    return fit(ties=job.analysis.ties)


def _enough_imputations(job: Job, folder: Folder) -> tuple[Imputations, CoxResult]:
    """``job.m`` of them. Without it, start from the default and follow von Hippel's rule."""
    make, m = _imputer(job, folder), job.m
    while True:
        with warnings.catch_warnings(record=True) as held:
            imputations = make(m)
            result = fit_as_imputed(imputations, job.analysis)
        m = imputations.m
        if job.m is None and imputations.variables:
            m = min(result.imputations_needed(), MOST_IMPUTATIONS)
        if m <= imputations.m:
            break
        print(
            f"{imputations.m} imputations are too few for stable SEs; making {m}.", file=sys.stderr
        )
    for warning in held:  # Those about imputations that were thrown away do not count.
        warnings.warn(warning.message, stacklevel=1)
    return imputations, result


def _imputer(job: Job, folder: Folder) -> Callable[[int | None], Imputations]:
    """A function that makes m imputations and saves their source. A posterior is sampled once."""
    seed = read_seed(job.seed)

    def by_comparator(m: int | None) -> Imputations:
        found = impute_by(job.formula, job.data, job.spec, m, seed, progress=True)
        with folder.writing("fit.nc") as path:
            found.save(path, overwrite=True)
        return found

    if job.spec.method != "bayes":
        return by_comparator
    from bayesmi.joint.interface import fit_spec

    fit = fit_spec(job.formula, job.data, job.spec, job.m, seed, progress=True)
    with folder.writing("fit.nc") as path:
        fit.save(path, overwrite=True)
    return fit.impute


@limiting_influence_warnings(most_fits=0)
def _compared(job: Job, imputations: Imputations, result: CoxResult) -> Comparison:
    taken = {name for method in job.others for name in OPTIONS.get(method, ())}
    if job.spec.study.subdistribution is not None:
        taken.add("censoring")
    shared = taken & {"grouped_times", "censoring"} & set(job.spec.options)
    spec = replace(job.spec, options={name: job.spec.options[name] for name in shared})
    options = _as_in_main(job, imputations) | spec.arguments
    found = compare(job.formula, job.data, methods=job.others, **options)
    results = {**found.results, spec.method: result}
    return replace(found, results=results, seconds={**found.seconds, spec.method: np.nan})


def _as_in_main(job: Job, imputations: Imputations) -> dict[str, Any]:
    return {"m": imputations.m, "seed": imputations.seed, **asdict(job.analysis)}
