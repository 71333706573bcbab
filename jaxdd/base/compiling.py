"""`jax.jit` with the options that suit our loops on CPUs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxdd.base.control import on_cpu
from jaxdd.base.trees import is_traced

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # has no effect without AVX-512
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # operations in sequence
}


def is_tracing(*trees: Any) -> bool:
    """Whether we are inside a caller's transformation; under `jit`, even with concrete input."""
    return is_traced(trees, jax.device_put(0))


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

    def call(*arguments: Any) -> Any:
        # Only the outermost jit may have options.
        outermost = on_cpu() and not is_tracing(arguments[statics:])
        return (tuned() if outermost else plain)(*arguments)

    return call
