"""Run a scenario's replicates in parallel, saving each so that a study can resume."""

import contextlib
import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bayesmi.errors import check_count
from bayesmi.files.writing import PathLike
from bayesmi.progress import Progress
from bayesmi.simulate import papers
from bayesmi.simulate.performance import Study
from bayesmi.simulate.replicates import Record, run_replicate
from bayesmi.simulate.scenarios import Method, Scenario, at_size, settings_of
from bayesmi.workflow.workers import open_folder, run_tasks, write_json

FORMAT_VERSION = 1


def run_study(
    scenario: Scenario | str,
    replicates: int,
    *,
    methods: Sequence[str] | Mapping[str, Method] | None = None,
    m: int = 10,
    n: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: bool = True,
) -> Study:
    """Simulate a scenario many times, and measure each method against the truth.

    A replicate's data and fits depend only on ``seed`` and its number, so the result is the same
    for any workers, and after any interruption.

    Parameters
    ----------
    scenario
        A :class:`Scenario`, or a built-in one's name.
    methods
        Labels of the scenario's own methods or names of others; or ``{label: Method}``.
    m, n
        Imputations per fit; and rows per data set, if not the scenario's own.
    out
        A folder that gets each finished replicate. The same call resumes from it, and a larger
        ``replicates`` extends it.
    workers
        Local processes; by default one per core. With 1, everything runs in this process.
    dask
        The address of a Dask scheduler to use instead. Only this process needs ``out``.

    Examples
    --------
    >>> study = run_study("hsu-yu/table4-n200", 3, methods=["full"], workers=1, progress=False)
    >>> study.summary()[["estimand", "n", "failed"]]
      estimand  n  failed
    0        x  3       0
    1        z  3       0
    """
    for name, value in {"replicates": replicates, "n": n, "workers": workers}.items():
        check_count(name, 1 if value is None else value)
    check_count("m", m, 2)
    check_count("seed", seed, 0)
    chosen = scenario if isinstance(scenario, Scenario) else papers.scenario(scenario)
    if methods is not None and not isinstance(methods, Mapping):
        labels = [methods] if isinstance(methods, str) else methods
        methods = {label: chosen.methods.get(label) or Method(label) for label in labels}
    chosen = replace(chosen, methods=methods or chosen.methods, n=n or chosen.n)

    folder = None if out is None else _open_folder(Path(out).expanduser(), chosen, m, seed)
    done = {} if folder is None else _finished(folder, replicates)
    waiting = [number for number in range(replicates) if number not in done]
    task = functools.partial(run_replicate, chosen, m, seed)
    results = run_tasks(task, waiting, workers, dask)
    bar = Progress(
        chosen.name, "replicates", progress, total=replicates, done=len(done), leave=True
    )
    with bar, contextlib.closing(results):
        for records in results:
            number = records[0]["replicate"]
            done[number] = records
            if folder is not None:
                write_json(folder / "replicates" / f"{number}.json", records)
            bar.advance()
    return Study(chosen, [record for number in sorted(done) for record in done[number]])


def _open_folder(folder: Path, scenario: Scenario, m: int, seed: int) -> Path:
    """Make the folder, or check that it holds this very study."""
    settings = {
        "format_version": FORMAT_VERSION,
        "scenario": scenario.name,
        "formula": scenario.formula,
        "estimands": [estimand.name for estimand in scenario.estimands],
        "methods": {label: settings_of(method) for label, method in scenario.methods.items()},
        # None is also what a folder without these entries gives.
        "analysis": at_size(scenario.analysis, scenario.n) or None,
        "imputation": at_size(scenario.imputation, scenario.n) or None,
        "n": scenario.n,
        "m": m,
        "seed": seed,
    }
    open_folder(folder / "study.json", "replicates", settings, "study")
    return folder


def _finished(folder: Path, replicates: int) -> dict[int, list[Record]]:
    done = {}
    for number in range(replicates):
        with contextlib.suppress(FileNotFoundError, ValueError):
            done[number] = json.loads((folder / "replicates" / f"{number}.json").read_text())
    return done
