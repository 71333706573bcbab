"""The default integrator. It chooses a linearly implicit method, and the matrix for it."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member, when
from jaxdd.base.memory import available_memory
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import select
from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.integrate.integrator import (
    Advance,
    Attempt,
    ControllerState,
    Integrator,
    StepLimit,
    no_advance,
)
from jaxdd.solvers.integrate.stiff import LinearlyImplicit, ShortSteps
from jaxdd.solvers.integrate.tableaus import GRK4T, RODAS3, RODAS4, STABILISED_W
from jaxdd.solvers.problem import as_int32, largest

_LONGEST_SHORT_STEP = 0.8  # over the flow's rate; beyond it, the distant pairs turn stiff
_SAFE_SHORT_STEP = 3  # over an estimate of the fastest rate that it leaves out
_HOPEFUL_MOVE = 0.02  # mean spacings; a step that would go farther will not be allowed
_LEAST_PATIENCE, _MOST_DOUBLINGS = 10, 5


class _Choice(NamedTuple):
    """What decides between short steps, with the Hessian's stiff part, and long ones with all."""

    is_short: Array  # whether the last step was short
    short_dt: Array  # the length that short steps achieve
    wait: Array  # short steps with small moves or errors, in a row, until a long one is tried
    failures: Array  # of such tries, in a row
    left_out: Array  # under a derivative, the fastest rate that the stiff part lately lacked
    probes: Array  # random probes of that rate so far


@dataclass(frozen=True)
class Rosenbrock(Integrator):
    """Linearly implicit steps, which close dipoles do not shorten. The default of `evolve`.

    In large systems, it takes the whole Hessian only for long steps.

    Args:
        step_error: the error allowed in one step, in mean spacings of the dislocations. A source
            counts as two of those, and in a closed cell the spacing is that of the start.
        dt: a fixed step in B/D, in place of error control.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, dd.Rosenbrock(step_error=1e-4)).status
        'reached the time'
    """

    step_error: float = 1e-4
    _is_explicit = False

    def _matrix_limit_factor(self) -> float:
        # The iterative solves of one long step take hundreds of force sums.
        return 2.25 if on_cpu() and _has_ample_memory() else 1

    def _error_order(self) -> int:
        return RODAS3.error_order

    def _with_whole_hessian(self, flow: Flow) -> LinearlyImplicit:
        if not flow.has_exact_jacobian:
            tableau = STABILISED_W  # whose order holds with any matrix
        elif self.dt is not None or flow.is_differentiated:
            tableau = RODAS3
        elif flow.seeks_rest:
            tableau = GRK4T
        else:
            # Fewer steps with more stages pay only where the factorisation dominates.
            tableau = RODAS3 if flow.stiff_part is None else RODAS4
        return LinearlyImplicit(self.step_error, self.dt, tableau)

    def _has_short_steps(self, flow: Flow) -> bool:
        return flow.stiff_part is not None and self.dt is None

    def _replayed(self, flow: Flow, now: Moment, dt: Array, was_short: Any) -> Attempt:
        long, short = self._with_whole_hessian(flow), ShortSteps(self.step_error)
        if not self._has_short_steps(flow):
            return long._replayed(flow, now, dt, False)

        def attempt(method: LinearlyImplicit, flow: Flow, is_wanted: Array) -> Attempt:
            # Under vmap both run in full, since a NaN that is dropped would spoil the derivative.
            harmless = jnp.where(is_wanted, dt, 1e-9 * dt)
            step = partial(method._replayed, flow, now, harmless, was_short)
            none = jnp.zeros_like(now.x)
            return lax.cond(
                in_any_member(is_wanted), step, lambda: Attempt(none, none, as_int32(0), none)
            )

        both = attempt(short, _in_part(flow), was_short), attempt(long, flow, ~was_short)
        return select(was_short, *both)

    def _first_controller_state(self, rate: Array) -> ControllerState:
        first = jnp.bool_(False), _LONGEST_SHORT_STEP / rate, as_int32(_LEAST_PATIENCE), as_int32(0)
        return (
            super()
            ._first_controller_state(rate)
            ._replace(own=_Choice(*first, 0 * rate, as_int32(0)))
        )

    def _took_short_step(self, controller: ControllerState) -> Array:
        return controller.own.is_short

    def _advance(
        self,
        flow: Flow,
        now: Moment,
        controller: ControllerState,
        limit: StepLimit,
        until: Any = jnp.inf,
        longest: Any = jnp.inf,
    ) -> tuple[Advance, ControllerState]:
        long, short = self._with_whole_hessian(flow), ShortSteps(self.step_error)
        if not self._has_short_steps(flow):
            return long._advance(flow, now, controller, limit, until, longest)
        last, usual = controller.own, _LONGEST_SHORT_STEP / flow.rate
        if flow.is_differentiated:
            left_out = jnp.maximum(0.9 * last.left_out, _rate_left_out(flow, now, last.probes))
            last = last._replace(left_out=left_out, probes=last.probes + 1)
            usual = jnp.minimum(usual, _SAFE_SHORT_STEP / left_out)
        cost = _cost_of_long_step(len(now.x))
        worthwhile, tries = cost * last.short_dt, last.is_short & (last.wait <= 0)
        long_dt = jnp.where(last.is_short, tries * 2 * worthwhile, controller.dt)
        is_long = jnp.minimum(long_dt, jnp.minimum(until - now.t, longest)) >= worthwhile
        controller = controller._replace(
            dt=jnp.where(is_long, long_dt, jnp.minimum(controller.dt, usual)),
            ideal_dt=jnp.where(is_long == last.is_short, 0, controller.ideal_dt),
        )

        given, in_part = (now, controller, limit, until, longest), _in_part(flow)
        taken = when(
            is_long,
            lambda: long._advance(flow, *given),
            (no_advance(now, controller.dt), controller),
        )
        found, controller = when(~is_long, lambda: short._advance(in_part, *given), taken)

        is_hopeful = 2 * cost * largest(found.end.x - now.x) < _HOPEFUL_MOVE * flow.length
        is_hopeful |= (found.ideal_dt == 0) & (
            controller.dt > 2 * usual
        )  # steady motion, however fast
        failures = jnp.where(
            is_long & (controller.dt >= worthwhile), 0, last.failures + (tries & is_long)
        )
        patience = as_int32(max(cost, _LEAST_PATIENCE)) << jnp.minimum(failures, _MOST_DOUBLINGS)
        wait = jnp.where(is_long | ~is_hopeful, patience, jnp.maximum(last.wait - 1, 0))
        # During long steps it creeps up, so that short ones get another chance.
        short_dt = jnp.where(
            is_long, 1.3 * last.short_dt, 0.8 * last.short_dt + 0.2 * controller.dt
        )
        short_dt = jnp.minimum(short_dt, usual)
        choice = last._replace(is_short=~is_long, short_dt=short_dt, wait=wait, failures=failures)
        return found, controller._replace(own=choice)


@cache
def _has_ample_memory() -> bool:
    return available_memory() > 4e9


def _in_part(flow: Flow) -> Flow:
    assert flow.stiff_part is not None
    return replace(flow, minus_jacobian=flow.stiff_part)


def _rate_left_out(flow: Flow, now: Moment, seed: Array) -> Array:
    """Estimate the fastest rate that the stiff part lacks, by probing with random signs.

    Error control finds an unstable mode only once it has grown out of the rounding. A derivative
    would by then have grown by as much.
    """
    signs = jax.random.rademacher(jax.random.key(seed), now.x.shape, now.x.dtype)
    whole = -jax.jvp(lambda x: flow.velocity(now.t, x), (now.x,), (signs,))[1]
    slopes = 1 if flow.slopes is None else flow.slopes(now.t, now.x)
    return largest(whole - slopes * _in_part(flow).minus_jacobian(now.t, now.x).times(signs))


def _cost_of_long_step(n: int) -> float:
    """Return the measured cost of a long step, in units of a short one."""
    return min(max(n / 100, 2.5), 30)
