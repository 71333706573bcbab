"""Taking a recorded run's steps again, in a form that can be differentiated in reverse mode.

With room for S steps, about 2√S states are kept; all else is computed again when needed.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.solvers.integrate.integrator import Flow, Integrator, Moment, first_dt


def replay(
    solver: Integrator,
    flow_at: Callable[[Array], Flow],
    ended: Callable[[Array, Array, Array], Array],
    x: Array,
    times: Array,
    were_short: Array,
    steps: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """x and the velocity after each `wanted` number of steps. `times[: steps + 1]` are theirs.

    `were_short` says which steps took only the stiff part of the Hessian. A step from x follows
    `flow_at(x)`, and `ended(t, x, move)` is x after it, at the time t.
    """
    length = math.isqrt(len(times) - 1) + 1

    def step(x: Array, k: Array) -> tuple[Array, Array]:
        # The last moment needs only its velocity. Its move, dropped here, must still be finite.
        t, flow = times[jnp.minimum(k, steps)], flow_at(x)
        moves = (k < steps) & (times[k + 1] > t)
        dt = jnp.where(moves, times[k + 1] - t, first_dt(solver, flow.rate) * 1e-9)
        now = Moment(t, x, flow.velocity(t, x))
        move = solver._replayed(flow, now, dt, were_short[k + 1])
        return ended(t + dt, x, jnp.where(moves, move, 0)), jnp.stack(now[1:])

    # A checkpoint inside the branch would store all that the flow closes over, for every step.
    @jax.checkpoint
    def step_if_due(x: Array, k: Array) -> tuple[Array, Array]:
        return lax.cond(in_any_member(k <= steps), step, lambda x, k: (x, jnp.stack([x, x])), x, k)

    @jax.checkpoint
    def visit(carry: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        def due() -> tuple[Array, Array]:
            x, moments = lax.scan(step_if_due, carry[0], first + jnp.arange(length))
            moments = moments[jnp.clip(wanted - first, 0, length - 1)]
            return x, jnp.where((wanted >= first)[:, None, None], moments, carry[1])

        return lax.cond(in_any_member(first <= steps), due, lambda: carry), None

    blank = jnp.zeros((len(wanted), 2, len(x)), x.dtype)
    (_, moments), _ = lax.scan(visit, (x, blank), jnp.arange(0, len(times), length))
    return moments[:, 0], moments[:, 1]
