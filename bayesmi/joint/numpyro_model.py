"""The program with its data bound, for NumPyro's own samplers and handlers."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions, primitives

from bayesmi.arrays import Ints
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiWarning, warn
from bayesmi.joint.completions import Completions, all_completions, total_by
from bayesmi.joint.data import Data, observe
from bayesmi.joint.model import Model
from bayesmi.joint.problem import gradient_needs
from bayesmi.joint.program import joint_model
from bayesmi.joint.stacked import Stacked
from bayesmi.machine import require_memory


class _BySubject(primitives.Messenger):
    """Adds up each factor over a subject's visits, which the program takes one by one."""

    def __init__(self, subject: Ints) -> None:
        super().__init__()
        self.subject, self.count = subject, int(subject.max()) + 1

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], distributions.Unit):
            totals = total_by(msg["fn"].log_factor, self.subject, self.count, jnp)
            msg["fn"], msg["value"] = distributions.Unit(totals), jnp.empty((self.count, 0))


def numpyro_model(model: Model, cohort: Cohort) -> Callable[[], None]:
    require_memory(gradient_needs(model, cohort, "marginalise", threads=1))
    data, stacked = observe(model, cohort), Stacked.build(model, cohort)
    completions = all_completions(model, data)
    return functools.partial(_program, stacked, data, completions, cohort.outcome.subject)


def _program(stacked: Stacked, data: Data, completions: Completions, subject: Ints | None) -> None:
    """The arrays are converted here, so that they take the precision of the caller's JAX."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        warn(
            "JAX is in single precision, which is too coarse for this model's log density. Call "
            "numpyro.enable_x64() first, or run it inside `with jax.enable_x64(True):`.",
            BayesmiWarning,
        )
    with contextlib.nullcontext() if subject is None else _BySubject(subject):
        joint_model(*jax.tree.map(jnp.asarray, (stacked, data, completions)))
