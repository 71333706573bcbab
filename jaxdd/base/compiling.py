"""`jax.jit` with the options that suit our loops on CPUs."""

import gc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxdd.base.program_cache import PREFIX
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import is_traced

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # has no effect without AVX-512
# XLA spends about 15 ms on each fused loop, and a run has hundreds. This saves a third of that,
# but slows the loops over large tiles by up to a fifth.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
_ONE_THREAD: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # operations in sequence
}
_probe = jax.jit(lambda flag: ~flag)


@cache
def _untransformed() -> Any:
    """Return JAX's trace state outside every transformation, which a new thread always has."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(get_opaque_trace_state).result()


def is_tracing(*trees: Any) -> bool:
    """Return whether a caller's transformation is active; under `jit`, even with concrete input."""
    if get_opaque_trace_state() == _untransformed():  # far cheaper than the probe
        return False
    return is_traced(trees) or is_traced(_probe(True))


@cache
def _known(name: str, value: Any) -> bool:
    """Return whether XLA accepts this compiler option. Its releases drop options without notice."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause Python's collector. Tracing makes millions of objects, and few of them are garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kept_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Rename a function for `jax.jit`, so that its compiled program is kept between processes."""

    @wraps(function)
    def renamed(*arguments: Any) -> Any:
        with _without_garbage_collection():
            return function(*arguments)

    renamed.__name__ = PREFIX + function.__name__.lstrip("_")
    return renamed


def tuned_jit(
    function: Callable[..., Any],
    statics: int,
    *,
    one_thread: bool = False,
    is_large: Callable[..., bool] = lambda *arguments: False,
) -> Any:
    """Compile a function whose first `statics` arguments are static.

    Splitting a small loop over threads costs more than it gains; `one_thread` forbids it.
    `is_large` says for which arguments the loops matter more than the wait for compilation.
    """
    function = kept_program(function)
    plain = jax.jit(function, static_argnums=range(statics))

    @cache
    def tuned(is_large: bool) -> Any:
        wanted = _WIDE_VECTORS | (_ONE_THREAD if one_thread else {})
        wanted |= {} if is_large else _QUICK_COMPILATION
        options = {name: value for name, value in wanted.items() if _known(name, value)}
        return jax.jit(function, static_argnums=range(statics), compiler_options=options)

    def call(*arguments: Any) -> Any:
        # Only the outermost jit may have options.
        is_plain = not on_cpu() or is_tracing(arguments[statics:])
        return (plain if is_plain else tuned(is_large(*arguments)))(*arguments)

    return call
