"""Compile a block of iterations once for each form of problem."""

import contextlib
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from bayesmi.arrays import Floats
from bayesmi.joint.mcmc import cache
from bayesmi.joint.mcmc.blocks import Functions, MoveBlock, Orders, run_block
from bayesmi.joint.mcmc.kernels import Density, Metric, Move, State
from bayesmi.machine import count_cores

DataDensity: TypeAlias = Callable[[Any, jax.Array, jax.Array], Density]
"""A function of (data, discrete unknowns, position)."""
Sweep: TypeAlias = Callable[[Any, jax.Array, jax.Array, jax.Array], jax.Array]
"""The same with uniform numbers. It gives new discrete unknowns."""
Arguments: TypeAlias = tuple[list[jax.Array], Metric, State, Floats, Floats, Orders]

_COMPILING = threading.Lock()
_OPTIONS: dict[str, Any] = {
    # Chains take a core each. Threads within a chain would also reorder its sums.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # These halve the time to compile, and the code is no slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}


@dataclass(frozen=True)
class Form:
    """All that compiled code depends on, apart from the shapes of its arguments."""

    move: Move
    density: DataDensity
    sweep: Sweep | None
    structure: jax.tree_util.PyTreeDef  # of the data

    def run(self, leaves: list[jax.Array], *rest: Any) -> MoveBlock:
        data, sweep = jax.tree.unflatten(self.structure, leaves), self.sweep

        def density(position: jax.Array, discrete: jax.Array) -> Density:
            return self.density(data, discrete, position)

        def swept(position: jax.Array, discrete: jax.Array, uniforms: jax.Array) -> jax.Array:
            assert sweep is not None
            return sweep(data, discrete, position, uniforms)

        return run_block(self.move, Functions(density, None if sweep is None else swept), *rest)

    def description(self) -> str | None:
        """The same in any process. It is None for a function from outside this package."""
        functions = [own for own in (self.move, self.density, self.sweep) if own is not None]
        if not all(own.__module__.startswith("bayesmi.") for own in functions):
            return None
        names = [f"{own.__module__}.{own.__qualname__}" for own in functions]
        return repr([names, self.structure])


def compiled(form: Form, arguments: Arguments) -> Callable[..., MoveBlock]:
    """Code for arguments like these. Call it in double precision."""
    with _COMPILING:
        return _compiled(form, *shapes_of(arguments))


def shapes_of(
    arguments: object,
) -> tuple[jax.tree_util.PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, tree = jax.tree.flatten(arguments)
    return tree, tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)


@functools.lru_cache(maxsize=16)
def _compiled(
    form: Form, tree: jax.tree_util.PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Callable[..., MoveBlock]:
    arguments, about = jax.tree.unflatten(tree, shapes), form.description()
    key = repr([about, tree, shapes])
    stored = None if about is None else cache.read(key)
    if stored is not None:
        _, _, state, _, _, _ = arguments
        leaf = state.position  # Only the result's structure matters here.
        result = MoveBlock(state, leaf, leaf, leaf, leaf, leaf, leaf)
        trees = jax.tree.structure((arguments, {})), jax.tree.structure(result)
        # Whatever is wrong with an entry, compiling again cures it.
        with contextlib.suppress(Exception):
            return serialize_executable.deserialize_and_load(
                stored, *trees, execution_devices=jax.local_devices()[:1]
            )

    code = quickly_compiled(jax.jit(form.run).lower(*arguments))
    if about is not None and cache.folder() is not None:
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            content, _, _ = serialize_executable.serialize(code)
            cache.write(key, content)
    return code


def quickly_compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The compiler's options come and go between versions of JAX, so it may refuse some."""
    options: dict[str, Any] = _OPTIONS | {"xla_cpu_parallel_codegen_split_count": count_cores()}
    while options:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unnamed = {name: own for name, own in options.items() if name not in str(error)}
            options = unnamed if unnamed != options else {}
    return lowered.compile()
