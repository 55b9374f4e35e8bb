"""Internal: the joint model, its sampler and its posterior. docs/model.md has the equations."""

import gc
import importlib


def _import_libraries() -> None:
    """Import JAX and NumPyro without the garbage collector's many walks through what they make.

    The collector is left as it was found, and one that the caller has tuned is left alone.
    """
    if not gc.isenabled() or gc.get_freeze_count():
        return
    gc.disable()
    try:
        importlib.import_module("numpyro")
    finally:
        # Together these put the new objects in the oldest generation, which is seldom walked.
        gc.freeze()
        gc.unfreeze()
        gc.enable()


_import_libraries()
