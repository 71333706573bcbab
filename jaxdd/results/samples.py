"""The warning that the derivative of a sampled curve misleads, in a run with jumps."""

from functools import partial
from typing import Any

import jax
from jax import Array

from jaxdd.base.trees import is_traced
from jaxdd.base.warning import warn_user
from jaxdd.mechanisms.roles import Roles, without


class SampledCurve:
    """An attribute of a result that warns if it is differentiated through jumps."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return self
        return sampled(result, self._name, vars(result)[self._name])

    def __set__(self, result: Any, value: Any) -> None:
        raise AttributeError(self._name)  # having this method puts it before the result's own field


def sampled(result: Any, name: str, curve: Any) -> Any:
    """Return a curve of a result, in a form that warns if it is differentiated through jumps."""
    return _watched(name, curve) if is_traced(curve) and _has_jumps(result) else curve


def _has_jumps(result: Any) -> bool:
    """Return whether it had events other than exits, whose jumps are tiny."""
    roles, log = Roles(result.mechanisms), result.reactions
    may_have = log is not None and bool(without(roles.with_events, roles.outlets))
    return may_have and (is_traced(log.count) or bool(log.count.any()))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(name: str, curve: Array) -> Array:
    return curve


@_watched.defjvp
def _warn(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn_user(
        f"The curve `{name}` is sampled at fixed times, so its derivative misses how the events of "
        "this run move. Differentiate mean_stress, mean_strain, work or yield_stress() instead. To "
        "only look at the curve, take it from jax.lax.stop_gradient(result)."
    )
    return primals[0], tangents[0]
