"""The default integrator. Its own step is RODAS3 of Sandu et al. (1997), which is L-stable."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.solvers.integrator import (
    Advance,
    Attempt,
    Flow,
    Linearised,
    Moment,
    Pace,
    StepLimit,
    no_advance,
)
from jaxdd.solvers.problem import count, largest
from jaxdd.solvers.stiff import LinearlyImplicit
from jaxdd.solvers.w_method import ShortSteps, WMethod

_GAMMA = 0.5
_LONGEST_SHORT_STEP = 0.5  # over the flow's rate; beyond it, the distant pairs turn stiff
_HOPEFUL_MOVE = 0.02  # mean spacings; a step that would go farther will not be allowed
_LEAST_PATIENCE, _MOST_DOUBLINGS = 10, 5


class _Choice(NamedTuple):
    """Between short steps, with the stiff part of the Hessian, and long ones with all of it."""

    is_short: Array  # the last step
    short_dt: Array  # what such steps achieve
    wait: Array  # short steps with small moves or errors, in a row, until a long one is tried
    failures: Array  # of such tries, in a row


@dataclass(frozen=True)
class Rosenbrock(LinearlyImplicit):
    """Linearly implicit steps, which close dipoles do not shorten. The default of `evolve`.

    In large systems, it takes the whole Hessian only for long steps.

    Args:
        step_error: the error allowed in one step, in mean spacings.
        dt: a fixed step, in place of error control.
    """

    def _first_pace(self, rate: Array) -> Pace:
        choice = _Choice(
            jnp.bool_(False), _LONGEST_SHORT_STEP / rate, count(_LEAST_PATIENCE), count(0)
        )
        return super()._first_pace(rate)._replace(own=choice)

    def _took_short_step(self, pace: Pace) -> Array:
        return pace.own.is_short

    def _advance(
        self,
        flow: Flow,
        now: Moment,
        pace: Pace,
        limit: StepLimit,
        until: Any = jnp.inf,
        longest: Any = jnp.inf,
    ) -> tuple[Advance, Pace]:
        if flow.stiff_part is None or self.dt is not None:
            return super()._advance(flow, now, pace, limit, until, longest)
        last, usual, cost = (
            pace.own,
            _LONGEST_SHORT_STEP / flow.rate,
            _cost_of_long_step(len(now.x)),
        )
        worthwhile, tries = cost * last.short_dt, last.is_short & (last.wait <= 0)
        long_dt = jnp.where(last.is_short, tries * 2 * worthwhile, pace.dt)
        is_long = jnp.minimum(long_dt, jnp.minimum(until - now.t, longest)) >= worthwhile
        pace = pace._replace(
            dt=jnp.where(is_long, long_dt, jnp.minimum(pace.dt, usual)),
            ideal_dt=jnp.where(is_long == last.is_short, 0, pace.ideal_dt),
        )

        given, in_part = (
            (now, pace, limit, until, longest),
            replace(flow, relaxation=flow.stiff_part),
        )
        long, short = WMethod(self.step_error), ShortSteps(self.step_error)
        taken = when(is_long, lambda: long._advance(flow, *given), (no_advance(now, pace.dt), pace))
        found, pace = when(~is_long, lambda: short._advance(in_part, *given), taken)

        is_hopeful = 2 * cost * largest(found.end.x - now.x) < _HOPEFUL_MOVE * flow.length
        is_hopeful |= (found.ideal_dt == 0) & (pace.dt > 2 * usual)  # steady motion, however fast
        failures = jnp.where(
            is_long & (pace.dt >= worthwhile), 0, last.failures + (tries & is_long)
        )
        patience = count(max(cost, _LEAST_PATIENCE)) << jnp.minimum(failures, _MOST_DOUBLINGS)
        wait = jnp.where(is_long | ~is_hopeful, patience, jnp.maximum(last.wait - 1, 0))
        # During long steps it creeps up, so that short ones get another chance.
        short_dt = jnp.where(is_long, 1.3 * last.short_dt, 0.8 * last.short_dt + 0.2 * pace.dt)
        choice = _Choice(~is_long, jnp.minimum(short_dt, usual), wait, failures)
        return found, pace._replace(own=choice)

    def _attempt(self, flow: Flow, now: Moment, local: Linearised, dt: Array) -> Attempt:
        # A step too long for an unstable mode has no Cholesky factor, and so is rejected.
        solve = local.inverse(1 / (_GAMMA * dt))
        drift = dt * local.slopes * flow.drift(now.t)
        k1 = solve(now.velocity + 0.5 * drift)
        k2 = solve(now.velocity + 4 * k1 / dt + 1.5 * drift)
        later = now.t + dt
        k3 = solve(flow.velocity(later, now.x + 2 * k1) + (k1 - k2) / dt)
        velocity = flow.velocity(later, now.x + 2 * k1 + k3)
        k4 = solve(velocity + (k1 - k2 - 8 / 3 * k3) / dt)
        return Attempt(2 * k1 + k3 + k4, k4, count(2))


def _cost_of_long_step(n: int) -> float:
    """In short ones, as measured."""
    return min(max(n / 100, 2.5), 20)
