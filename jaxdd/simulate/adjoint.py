"""The derivatives of a run in time.

Its steps are taken again at the same times, which gives derivatives at fixed times. Where a time
itself depends on the task, as the end does, the velocity times its change is added.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.derivatives import differentiable_if, variation
from jaxdd.simulate.results import Evolution
from jaxdd.solvers.integrator import Moment
from jaxdd.solvers.problem import largest
from jaxdd.solvers.replay import replay
from jaxdd.solvers.status import Status

if TYPE_CHECKING:
    from jaxdd.simulate.timed import TimedRun

# In mean spacings. Ending farther apart, the replay took another turn at a near miss.
_FARTHEST_FROM_RUN = 1e-2


class Trail(NamedTuple):
    times: Array  # after each step
    steps: Array  # at which the curves were saved
    saved: Array  # how many of the task's times were reached


def retrace_in_time(run: "TimedRun", result: Evolution, trail: Trail) -> tuple[Evolution, Array]:
    task, glide = run.task, run.glide
    room = len(trail.times) - 1
    wanted = jnp.minimum(jnp.append(trail.steps, result.steps), room)
    x, velocity = replay(
        run.solver, run.flow(), jnp.zeros_like(run.pull), trail.times, wanted[-1], wanted
    )
    time = trail.times[wanted]

    end_delay, has_end = _end_delay(run, result._status, Moment(time[-1], x[-1], velocity[-1]))
    delay = jnp.where(wanted == wanted[-1], end_delay, 0)
    if len(task.times):
        reached = jnp.arange(len(task.times)) < trail.saved
        delay = delay.at[:-1].set(jnp.where(reached, variation(task.times), end_delay))
    time, x = time + delay, x + delay[:, None] * lax.stop_gradient(velocity)

    strayed = largest(glide.positions(x[-1]) - result.system.positions) / glide.scales.spacing
    valid = has_end & (strayed <= _FARTHEST_FROM_RUN) & (result.steps <= room)
    valid &= jnp.isinf(run.protocol.pause_above)

    @jax.checkpoint
    def observe(t: Array, x: Array) -> dict[str, Array]:
        stress = run.stress(t, x)
        point = run.point_at(x, stress)
        return {
            "time": t,
            "stress": stress,
            "strain": run.strain(x),
            "energy": point.energy,
            "mean_speed": glide.mean_speed(run.response(-point.gradient)),
            "positions": glide.positions(x),
        }

    rows = lax.map(lambda row: observe(*row), (time, x))
    rows = {name: differentiable_if(valid, values) for name, values in rows.items()}
    curves = {name: rows[name][:-1] for name in rows if getattr(result, name) is not None}
    ends = {f"end_{name}": rows[name][-1] for name in ("time", "stress", "strain")}
    system = task.system._with(positions=rows["positions"][-1])
    return result._with(system=system, **curves, **ends, **run.settings()), valid


def _end_delay(run: "TimedRun", status: Array, end: Moment) -> tuple[Array, Array]:
    """Zero, with the derivative of the time at which the run ends; and whether that has one."""
    protocol, fixed = run.protocol, lax.stop_gradient(end)
    # An end that was not asked for is infinite, and would turn a zero derivative into NaN.
    ends = jax.tree.map(lambda number: jnp.where(jnp.isinf(number), 1, number), protocol)
    flow = type(run)(run.job, run.slip, lax.stop_gradient(run.task)).flow()

    def measures(x: Array, velocity: Array) -> Array:
        return jnp.stack([jnp.abs(run.strain(x)), run.glide.mean_speed(velocity)])

    _, rates = jax.jvp(
        lambda t, x: measures(x, flow.velocity(t, x)),
        (fixed.t, fixed.x),
        (jnp.ones_like(fixed.t), fixed.velocity),
    )
    rates = lax.stop_gradient(jnp.where(rates == 0, 1, rates))
    targets = jnp.stack([ends.until_strain, ends.until_speed])
    by_strain, by_speed = (targets - measures(end.x, end.velocity)) / rates
    delays = [
        (status == Status.REACHED_TIME, ends.until_time),
        (status == Status.REACHED_STRESS, ends._clock_at_end()),
        (status == Status.REACHED_STRAIN, by_strain),
        # A run that was slow enough from the start ends at once, whatever changes.
        ((status == Status.AT_REST) & jnp.isfinite(protocol.until_speed), by_speed * (end.t > 0)),
    ]
    holds, values = zip(*delays, strict=True)
    return variation(jnp.select(list(holds), list(values), 0)), jnp.stack(holds).any()
