"""The device and the settings that the caller has chosen through JAX."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")

# JAX's thread-local settings, such as `jax.enable_x64` and `jax.default_device`.
_CONTEXTS: dict[str, Any] = {
    name: value for name, value in vars(jax).items() if isinstance(value, type(jax.enable_x64))
}


def platform() -> str:
    """Return the platform in use. Unlike `jax.default_backend`, this heeds `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    return platform() == "cpu"


def usable_devices() -> list[Any]:
    """Return the default device if one was chosen, and otherwise all devices of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def current_contexts() -> dict[str, Any]:
    """Return this thread's JAX settings, by name."""
    return {name: context.value for name, context in _CONTEXTS.items()}


def run_within(contexts: Mapping[str, Any], function: Callable[[], Value]) -> Value:
    """Call a function under the JAX settings that `current_contexts` gave in another thread."""
    with ExitStack() as stack:
        for name, value in contexts.items():
            if _CONTEXTS[name].value != value:
                stack.enter_context(_CONTEXTS[name](value))
        return function()
