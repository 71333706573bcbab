"""The derivatives of a loading run, from what it left on its tape."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.derivatives import differentiable_if, variation, without_derivative
from jaxdd.base.trees import select
from jaxdd.results.evolution import Evolution
from jaxdd.results.status import Status
from jaxdd.simulate.equilibrium import held_hessian
from jaxdd.simulate.exited import with_delay_of_exits, without_exited
from jaxdd.simulate.quasistatic import QuasiStaticRun, Rest
from jaxdd.simulate.timed import TimedRun
from jaxdd.solvers.continuation.fold import Fold, locate_fold
from jaxdd.solvers.integrate.integrator import Moment
from jaxdd.solvers.integrate.replay import replay
from jaxdd.solvers.problem import dot, largest

# In mean spacings. Ending farther apart, the replay took another turn at a near miss.
_FARTHEST_FROM_RUN = 1e-2


class Tape(NamedTuple):
    times: Array  # after each step
    were_short: Array
    steps: Array  # at which the curves were saved
    saved: Array  # how many of the times to save at were reached


def adjoint_in_time(run: TimedRun, result: Evolution, tape: Tape) -> tuple[Evolution, Array]:
    """Its steps are taken again at the same times, which gives derivatives at fixed times.

    Where a time depends on the task, as the end does, the velocity times its change is added.
    """
    inputs, glide = run.inputs, run.glide
    room = len(tape.times) - 1
    wanted = jnp.minimum(jnp.append(tape.steps, result.steps), room)
    x, velocity = replay(
        run.integrator,
        lambda x: _as_at(run, x).flow(),
        partial(_after_step, run),
        jnp.zeros_like(run.pull),
        tape.times,
        tape.were_short,
        wanted[-1],
        wanted,
    )
    time = tape.times[wanted]

    last = _as_at(run, x[-1])
    end_delay, has_end = _end_delay(run, result._status, Moment(time[-1], x[-1], velocity[-1]))
    delay = jnp.where(wanted == wanted[-1], end_delay, 0)
    if len(inputs.times):
        reached = jnp.arange(len(inputs.times)) < tape.saved
        delay = delay.at[:-1].set(jnp.where(reached, variation(inputs.times), end_delay))
    time, x = time + delay, x + delay[:, None] * lax.stop_gradient(velocity)

    strayed = largest(last.glide.positions(x[-1]) - result.system.positions) / glide.scales.spacing
    valid = has_end & (strayed <= _FARTHEST_FROM_RUN) & (result.steps <= room)
    valid &= jnp.isinf(run.schedule.pause_above)

    @jax.checkpoint
    def observe(t: Array, x: Array) -> dict[str, Array]:
        here = _as_at(run, x)
        stress = here.stress(t, x)
        point = here.point_at(x, stress)
        return {
            "time": t,
            "stress": stress,
            "strain": here.strain(x),
            "energy": point.energy,
            "mean_speed": here.glide.mean_speed(here.response(-point.gradient)),
            "positions": here.glide.positions(x),
        }

    rows = lax.map(lambda row: observe(*row), (time, x))
    rows = {name: differentiable_if(valid, values) for name, values in rows.items()}
    curves = {name: rows[name][:-1] for name in rows if getattr(result, name) is not None}
    ends = {f"end_{name}": rows[name][-1] for name in ("time", "stress", "strain")}
    system = last.glide.system._with(positions=rows["positions"][-1])
    if result.reactions is not None:
        curves["reactions"] = without_derivative(result.reactions, inputs.system)
    return result._with(system=system, **curves, **ends), valid


def _as_at(run: TimedRun, x: Array) -> TimedRun:
    return without_exited(run, x).in_contact_at(x)


def _after_step(run: TimedRun, t: Array, x: Array, move: Array) -> Array:
    contact = _as_at(run, x).contact

    def velocity(present: Array, x: Array) -> Array:
        return without_exited(run, present).in_contact_at(x).flow().velocity(t, x)

    # Passing a boundary has no derivative. The replay then strays from the run, which voids it.
    move = contact.stopped(move, may_pass=False) if contact else move
    return with_delay_of_exits(run.glide, x, x + move, velocity)


def _end_delay(run: TimedRun, status: Array, end: Moment) -> tuple[Array, Array]:
    """Zero, with the derivative of the time at which the run ends; and whether that has one."""
    schedule, fixed = run.schedule, lax.stop_gradient(end)
    # An end that was not asked for is infinite, and would turn a zero derivative into NaN.
    ends = jax.tree.map(lambda number: jnp.where(jnp.isinf(number), 1, number), schedule)
    ends = ends._with(rate=jnp.where(ends.rate == 0, 1, ends.rate))
    flow = _as_at(TimedRun(run.program, lax.stop_gradient(run.inputs)), fixed.x).flow()
    run = _as_at(run, end.x)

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
        (status == Status.REACHED_STRESS, ends.clock_at_end()),
        (status == Status.REACHED_STRAIN, by_strain),
        # A run that was slow enough from the start ends at once, whatever changes.
        ((status == Status.AT_REST) & jnp.isfinite(schedule.until_speed), by_speed * (end.t > 0)),
    ]
    holds, values = zip(*delays, strict=True)
    return variation(jnp.select(list(holds), list(values), 0)), jnp.stack(holds).any()


def adjoint_of_folds(
    run: QuasiStaticRun, task: Any, result: Evolution, tape: Rest
) -> tuple[Evolution, Array]:
    """The stresses at which branches ended have derivatives; the rest has none."""
    assert result.events is not None
    flows = result._status == Status.UNBOUNDED
    occurred = jnp.append(jnp.arange(len(tape.load) - 1) < result.events.count, flows)

    @jax.checkpoint
    def stress(rest: Rest, occurred: Array) -> tuple[Array, Array]:
        nothing = run.zero, jnp.bool_(True)
        return lax.cond(in_any_member(occurred), partial(_fold, run), lambda _: nothing, rest)

    stresses, found = lax.map(lambda row: stress(*row), (tape, occurred))
    stresses = jnp.where(occurred, stresses, 0)
    spoilt = without_derivative(result, task)
    assert spoilt.events is not None
    at_the_top = result._status == Status.REACHED_STRESS
    end = jnp.where(at_the_top, run.schedule.until_stress, spoilt.end_stress)
    return spoilt._with(
        end_stress=jnp.where(flows, stresses[-1], end),
        events=spoilt.events._with(stress=stresses[:-1]),
    ), jnp.all(found | ~occurred)


def _fold(run: QuasiStaticRun, rest: Rest) -> tuple[Array, Array]:
    """The stress at the fold just beyond a stable state, with its derivative, and if that exists.

    There the Hessian has a null vector φ, so φ·(∂g/∂θ dθ + ∂g/∂τ dτ) = 0.
    """
    fixed = without_exited(QuasiStaticRun(run.program, lax.stop_gradient(run.inputs)), rest.x)
    run = without_exited(run, rest.x)
    glide, precision, pull = fixed.glide, fixed.precision(rest.load), fixed.sign * fixed.pull
    fold = locate_fold(
        lambda x, load: glide.evaluate(x, fixed.load(fixed.sign * load)).gradient,
        # At the end itself, the mode that goes soft could be taken for a free shift.
        partial(held_hessian, glide, shift=glide.zero_mode(rest.x)),
        pull,
        Fold(rest.x, rest.load, rest.tangent, jnp.bool_(False)),
        precision,
    )
    found = fold.found & (jnp.abs(fold.load - rest.load) <= 4 * precision)
    x, load, mode = select(found, fold[:3], (rest.x, rest.load, pull))
    gradient = run.glide.evaluate(x, run.load(run.sign * load)).gradient
    load += variation(dot(mode, gradient)) / dot(mode, pull)
    return differentiable_if(found, fixed.sign * load), found
