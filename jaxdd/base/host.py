"""Keeping light work off the GPU.

With its first array on a GPU, JAX claims most of that card's memory. So files are read into the
host's memory, and what only looks at such data stays there too. The arrays are not committed to
the host: a run or a force sum still takes them to the default device.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from jaxdd.base.surroundings import usable_devices

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def on_host(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make a function create its JAX arrays in the host's memory."""

    @wraps(function)
    def hosted(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        host = _other_host()
        with nullcontext() if host is None else jax.default_device(host):
            return function(*arguments, **named)

    return hosted


def beside_its_data(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make a function compute on the host, if all the arrays that it is given are there."""

    @wraps(function)
    def placed(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        host = _other_host()
        if host is None or not all(_is_on(host, x) for x in jax.tree.leaves((arguments, named))):
            return function(*arguments, **named)
        with jax.default_device(host):
            return function(*arguments, **named)

    return placed


def _other_host() -> Any:
    """Return the CPU device, or None if it is the default anyway or JAX_PLATFORMS leaves it out."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
    return None if host == usable_devices()[0] else host


def _is_on(host: Any, leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.devices() == {host}
