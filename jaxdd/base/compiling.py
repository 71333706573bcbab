"""`jax.jit` with the options that suit our loops on CPUs."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxdd.base import program_cache
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import is_traced

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # has no effect without AVX-512
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # operations in sequence
}
_probe = jax.jit(lambda flag: ~flag)


@cache
def _untransformed() -> Any:
    """A new thread is outside every transformation, whatever its caller is in."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(get_opaque_trace_state).result()


def is_tracing(*trees: Any) -> bool:
    """Whether we are inside a caller's transformation; under `jit`, even with concrete input."""
    if get_opaque_trace_state() == _untransformed():  # far cheaper than the probe
        return False
    return is_traced(trees) or is_traced(_probe(True))


def tuned_jit(function: Callable[..., Any], statics: int, *, one_thread: bool = False) -> Any:
    """Compile a function whose first `statics` arguments are static.

    Splitting a small loop over threads costs more than it gains; `one_thread` forbids it.
    """
    plain = jax.jit(function, static_argnums=range(statics))

    @cache
    def tuned() -> Any:
        options = _WIDE_VECTORS | (_ONE_THREAD if one_thread else {})
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:  # XLA drops options without notice
            return plain
        return jax.jit(function, static_argnums=range(statics), compiler_options=options)

    programs: dict[str, Any] = {}
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        fixed, varied = arguments[:statics], arguments[statics:]
        # Only the outermost jit may have options.
        if not on_cpu() or is_tracing(varied):
            return plain(*arguments)
        if program_cache.folder() is None:
            return tuned()(*arguments)
        key = program_cache.key_of([_named(each) for each in (function, *fixed)], varied)
        if key is None:
            return tuned()(*arguments)
        with lock:
            if key not in programs:
                programs[key] = program_cache.remembered_program(
                    key, lambda: tuned().lower(*arguments).compile()
                )
        return programs[key](*varied)

    return call


def _named(static: Any) -> Any:
    """A function at the top of a module is known by its name."""
    name = getattr(static, "__qualname__", "<")
    return static if "<" in name else f"{static.__module__}.{name}"
