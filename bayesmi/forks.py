"""JAX's threads do not survive a fork, so in a forked child its first computation never ends."""

import os
import sys
import threading

from bayesmi.errors import BayesmiError

PATIENCE = 30.0  # seconds, for a sum that takes a few hundredths


class _Forks:
    """What the parent knew when it forked. JAX is asked there, since asking takes a lock."""

    jax_was_running: bool | None = False  # None if it cannot be known
    is_unsafe_child: bool | None = False

    def before(self) -> None:
        # JAX has no public way to ask whether it has started without starting it.
        ask = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
        self.jax_was_running = "jax" in sys.modules and (None if ask is None else ask())

    def in_child(self) -> None:
        self.is_unsafe_child = self.jax_was_running


_FORKS = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_FORKS.before, after_in_child=_FORKS.in_child)


def jax_would_hang() -> bool:
    if _FORKS.is_unsafe_child is None:
        _FORKS.is_unsafe_child = _hangs()
    return _FORKS.is_unsafe_child


def _hangs() -> bool:
    """Try it, on a thread that can be abandoned."""
    jax = sys.modules["jax"]

    def compute() -> None:
        jax.jit(lambda x: (x @ x).sum())(jax.numpy.ones((500, 500))).block_until_ready()

    trial = threading.Thread(target=compute, daemon=True)
    trial.start()
    trial.join(PATIENCE)
    return trial.is_alive()


def refuse_forked_child() -> None:
    """A child that was forked before JAX started is sound, and passes."""
    if jax_would_hang():
        raise BayesmiError(
            "This process was forked from one that had already run JAX, so a fit here would hang. "
            "Start the workers with multiprocessing.get_context('spawn'), or use joblib or loky."
        )
