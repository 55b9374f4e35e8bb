"""JAX's threads do not survive a fork, so in a forked child its first computation never ends."""

import contextlib
import os
import sys
from pathlib import Path

from bayesmi.errors import BayesmiError


class _Forks:
    """What the parent knew when it forked. JAX is asked there, since asking takes a lock."""

    jax_was_running = False
    is_unsafe_child = False

    def before(self) -> None:
        self.jax_was_running = "jax" in sys.modules and _jax_is_running()

    def in_child(self) -> None:
        self.is_unsafe_child = self.is_unsafe_child or self.jax_was_running


_FORKS = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_FORKS.before, after_in_child=_FORKS.in_child)


def _jax_is_running() -> bool:
    """JAX has no public way to ask without starting it. Without the private one, Linux may tell."""
    ask = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    if ask is not None:
        return bool(ask())
    for thread in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # It may have ended.
            if b"XLA" in thread.read_bytes():
                return True
    return False


def jax_would_hang() -> bool:
    return _FORKS.is_unsafe_child


def refuse_forked_child() -> None:
    """A child that was forked before JAX started is sound, and passes."""
    if jax_would_hang():
        raise BayesmiError(
            "This process was forked from one that had already run JAX, so a fit here would hang. "
            "Start the workers with multiprocessing.get_context('spawn'), or use joblib or loky."
        )
