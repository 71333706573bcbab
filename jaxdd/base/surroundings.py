"""The device and the settings that the caller has chosen through JAX."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")

# Such as `jax.enable_x64` and `jax.default_device`. Each holds for one thread.
_CONTEXTS: dict[str, Any] = {
    name: value for name, value in vars(jax).items() if isinstance(value, type(jax.enable_x64))
}


def platform() -> str:
    """That of `jax.default_device`, which `jax.default_backend` does not heed."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    return platform() == "cpu"


def usable_devices() -> list[Any]:
    """The default device if one was chosen; else all of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def current_contexts() -> dict[str, Any]:
    return {name: context.value for name, context in _CONTEXTS.items()}


def run_within(contexts: Mapping[str, Any], function: Callable[[], Value]) -> Value:
    """Call a function in the contexts of another thread."""
    with ExitStack() as stack:
        for name, value in contexts.items():
            if _CONTEXTS[name].value != value:
                stack.enter_context(_CONTEXTS[name](value))
        return function()
