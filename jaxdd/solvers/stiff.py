"""What the linearly implicit integrators share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.integrator import Flow, Integrator, Linearised, Moment

_ERROR_PER_GAP = 0.05


@dataclass(frozen=True)
class LinearlyImplicit(Integrator):
    """Of third order, with one matrix for each step."""

    step_error: float = 1e-4
    _predicts = True

    def _error_order(self) -> int:
        return 3

    def _prepare(self, flow: Flow, now: Moment) -> Linearised:
        return Linearised(flow, now.t, now.x)

    def _allowed_error(self, flow: Flow, local: Linearised, move: Array) -> Array:
        # Stiffness goes as 1/gap², so this keeps a close pair from jumping past each other.
        gap = jnp.sqrt(flow.rate / jnp.abs(local.rates))
        return flow.length * jnp.minimum(self.step_error, _ERROR_PER_GAP * gap)
