"""The d-weighted implicit scheme of Huang and Dai."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import between
from jaxdd.base.control import while_loop
from jaxdd.solvers.integrate.flow import Flow, Linearised, Moment
from jaxdd.solvers.integrate.integrator import Attempt, Integrator
from jaxdd.solvers.integrate.stiff import LinearlyImplicit
from jaxdd.solvers.integrate.tableaus import RODAS3, STABILISED_W
from jaxdd.solvers.problem import as_int32


@dataclass(frozen=True)
class Implicit(Integrator):
    """Huang and Dai's weighted scheme, with error control by step doubling.

    A step is Δx = dt·((1 − d)/2 · v(x) + (1 + d)/2 · v(x + Δx)).

    Args:
        step_error: the error allowed in one step, in mean spacings.
        dt: a fixed step in B/D, in place of error control.
        d: −1 is forward Euler, 0 the trapezoid rule (the only one of second order) and 1 backward
            Euler. Stiff pairs are damped for d > 0.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, dd.Implicit(d=0.0)).status
        'reached the time'
    """

    step_error: float = 1e-5
    d: float = 0.1
    _is_explicit = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(d=between("d", self.d, -1, 1))

    def _error_order(self) -> int:
        return 3 if self.d == 0 else 2

    def _prepare(self, flow: Flow, now: Moment) -> Linearised:
        return Linearised(flow, now.t, now.x)

    def _attempt(self, flow: Flow, now: Moment, local: Linearised, dt: Array) -> Attempt:
        return self._with_error(partial(self._solve, flow, local), flow, now, dt)

    def _replayed(self, flow: Flow, now: Moment, dt: Array, was_short: Array) -> Attempt:
        # Newton's loop has no reverse mode; this is as stable, and of higher order.
        tableau = RODAS3 if flow.has_exact_jacobian else STABILISED_W
        return LinearlyImplicit(step_error=1e-4, tableau=tableau)._replayed(
            flow, now, dt, was_short
        )

    def _solve(self, flow: Flow, local: Linearised, now: Moment, dt: Array) -> tuple[Array, Array]:
        """Solve for the move by Newton's method with a fixed matrix; NaN if that fails."""
        weight = (1 + self.d) / 2
        solve = local.inverse(1 / (weight * dt)) if weight else None
        # With error control, a shorter step is cheaper than many iterations.
        precision, most = (1e-3, 8) if self.dt is None else (1e-9, 100)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move, _, iterations = state
            mean = (1 - weight) * now.velocity + weight * flow.velocity(now.t + dt, now.x + move)
            residual = mean - move / dt
            correction = solve(residual) / weight if solve else dt * residual
            size = jnp.minimum(jnp.abs(move).max(), 10 * self.step_error * flow.length)
            solved = jnp.all(jnp.abs(correction) <= precision * size + flow.resolution(now.x))
            return move + correction, solved, iterations + 1

        move, solved, iterations = while_loop(
            lambda state: ~state[1] & (state[2] < most) & jnp.isfinite(state[0]).all(),
            improve,
            (jnp.zeros_like(now.x), jnp.bool_(False), as_int32(0)),
        )
        return jnp.where(solved, move, jnp.nan), iterations
