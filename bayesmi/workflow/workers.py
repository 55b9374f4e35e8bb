"""Numbered tasks on this machine's cores or a Dask cluster, with a folder to resume from."""

import json
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

from bayesmi.errors import BayesmiError
from bayesmi.files.writing import atomic
from bayesmi.machine import count_cores

Done = TypeVar("Done")

ONE_AT_A_TIME = threading.RLock()
"""Warning filters belong to the process, so a worker with threads runs one task at a time.
A task may run others, as a study of cross-validation does."""


def run_tasks(
    task: Callable[[int], Done], numbers: list[int], workers: int | None, dask: str | None
) -> Generator[Done]:
    """The results as they finish. Close it, to stop the workers after an error."""
    return _on_dask(task, numbers, dask) if dask else _locally(task, numbers, workers)


def write_json(path: Path, content: object) -> None:
    with atomic(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps(content))


def open_folder(file: Path, results: str, settings: Mapping[str, Any], what: str) -> None:
    """Make the file of settings and the folder of results, or check that they are this job's."""
    folder, settings = file.parent, json.loads(json.dumps(settings, default=repr))
    try:
        (folder / results).mkdir(parents=True, exist_ok=True)
        if not file.exists():
            write_json(file, settings)
        saved = json.loads(file.read_text())
    except (OSError, json.JSONDecodeError) as error:
        raise BayesmiError(f"Cannot use {folder} for the {what}: {error}") from error
    differ = [name for name in settings if saved.get(name) != settings[name]]
    if differ:
        raise BayesmiError(
            f"{folder} holds a {what} with another {' and '.join(differ)}. Use a new folder."
        )


def _locally(
    task: Callable[[int], Done], numbers: list[int], workers: int | None
) -> Generator[Done]:
    import loky

    workers = min(workers or min(loky.cpu_count(), count_cores()), len(numbers))
    if workers <= 1:
        yield from map(task, numbers)
        return
    # The tasks fill the cores, so each worker's libraries get one thread.
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"), "1")
    pool = loky.ProcessPoolExecutor(workers, timeout=60, env=single)
    try:
        for future in as_completed([pool.submit(task, number) for number in numbers]):
            yield future.result()
        # Workers that are killed leave their locks behind, which Python warns about at exit.
        pool.shutdown()
    except BrokenExecutor as error:
        raise BayesmiError(
            "A worker died, perhaps for lack of memory. Run it again, with fewer workers; "
            "with out= it resumes."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _on_dask(task: Callable[[int], Done], numbers: list[int], address: str) -> Generator[Done]:
    try:
        import distributed
    except ImportError as error:
        raise BayesmiError("A Dask cluster needs the extra: pip install '.[dask]'.") from error
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BayesmiError(f"Cannot reach a Dask scheduler at {address}.") from error
    with client:
        futures = client.map(task, numbers, pure=False)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
