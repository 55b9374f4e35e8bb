"""Compile a block of iterations once for each form of problem."""

import contextlib
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from bayesmi.arrays import Floats
from bayesmi.joint.mcmc import cache
from bayesmi.joint.mcmc.blocks import Density, Functions, MoveBlock, Orders, run_block
from bayesmi.joint.mcmc.kernels import Metric, Move, State
from bayesmi.joint.mcmc.layout import Layout, Sites
from bayesmi.machine import count_cores

SitePotential: TypeAlias = Callable[[Any, Sites, Sites], Density]
"""A function of (data, discrete unknowns, sites)."""
Sweep: TypeAlias = Callable[[Any, Sites, Sites, jax.Array], Sites]
"""The same with uniform numbers. It gives new discrete unknowns."""
Arguments: TypeAlias = tuple[list[jax.Array], Metric, State, Sites, Floats, Orders]

_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Form:
    """All that compiled code depends on, apart from the shapes of its arguments."""

    move: Move
    potential: SitePotential
    sweep: Sweep | None
    structure: jax.tree_util.PyTreeDef  # of the data
    layout: Layout

    def run(self, leaves: list[jax.Array], *rest: Any) -> MoveBlock:
        data, sweep = jax.tree.unflatten(self.structure, leaves), self.sweep

        def sites(position: jax.Array) -> Sites:
            return self.layout.unravel(cast(Floats, position), jnp)

        def density(position: jax.Array, discrete: Sites) -> Density:
            return self.potential(data, discrete, sites(position))

        def swept(position: jax.Array, discrete: Sites, uniforms: jax.Array) -> Sites:
            assert sweep is not None
            return sweep(data, discrete, sites(position), uniforms)

        return run_block(self.move, Functions(density, None if sweep is None else swept), *rest)

    def description(self) -> str | None:
        """The same in any process. It is None for a function from outside this package."""
        functions = [own for own in (self.move, self.potential, self.sweep) if own is not None]
        if not all(own.__module__.startswith("bayesmi.") for own in functions):
            return None
        names = [f"{own.__module__}.{own.__qualname__}" for own in functions]
        return repr([names, self.structure, self.layout])


def compiled(form: Form, arguments: Arguments) -> Callable[..., MoveBlock]:
    """Code for arguments like these. Call it in double precision."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    with _COMPILING:
        return _compiled(form, tree, shapes)


@functools.lru_cache(maxsize=16)
def _compiled(
    form: Form, tree: jax.tree_util.PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Callable[..., MoveBlock]:
    arguments, about = jax.tree.unflatten(tree, shapes), form.description()
    key = repr([about, tree, shapes])
    stored = None if about is None else cache.read(key)
    if stored is not None:
        _, _, state, discrete, _, _ = arguments
        leaf = state.position  # Only the result's structure matters here.
        result = MoveBlock(state, discrete, leaf, leaf, discrete, leaf, leaf)
        trees = jax.tree.structure((arguments, {})), jax.tree.structure(result)
        # Whatever is wrong with an entry, compiling again cures it.
        with contextlib.suppress(Exception):
            return serialize_executable.deserialize_and_load(
                stored, *trees, execution_devices=jax.local_devices()[:1]
            )

    options = {
        # Chains take a core each. Threads within a chain would also reorder its sums.
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_parallel_codegen_split_count": count_cores(),
    }
    code = jax.jit(form.run, compiler_options=options).lower(*arguments).compile()
    if about is not None and cache.folder() is not None:
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            content, _, _ = serialize_executable.serialize(code)
            cache.write(key, content)
    return code
