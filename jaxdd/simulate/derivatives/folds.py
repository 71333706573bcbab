"""The derivatives of a quasi-static run: those of the stresses at which its branches ended."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.derivatives import differentiable_if, variation, without_derivative
from jaxdd.base.trees import select
from jaxdd.results.evolution import Evolution
from jaxdd.results.status import Status
from jaxdd.simulate.derivatives.departed import without_departed
from jaxdd.simulate.derivatives.equilibrium import held_hessian
from jaxdd.simulate.derivatives.failures import Failure
from jaxdd.simulate.run import Run
from jaxdd.simulate.steppers.branch import Rest, load_gradient, precision_at, stress_of
from jaxdd.solvers.continuation.fold import Fold, locate_fold
from jaxdd.solvers.problem import dot


def with_differentiable_folds(
    run: Run, task: Any, result: Evolution, onsets: Rest
) -> tuple[Evolution, Array]:
    """Give derivatives to the avalanches' stresses and the flow stress; all else gets NaN.

    `onsets` are the last stable states before each avalanche, and then that before the flow. The
    `Failure` says whether all the derivatives exist.
    """
    assert result.events is not None
    flows = result._status == Status.UNBOUNDED
    occurred = jnp.append(jnp.arange(len(onsets.load) - 1) < result.events.count, flows)

    @jax.checkpoint
    def stress(rest: Rest, occurred: Array) -> tuple[Array, Array]:
        nothing = run.zero, jnp.bool_(True)
        return lax.cond(in_any_member(occurred), partial(_fold, run), lambda _: nothing, rest)

    stresses, found = lax.map(lambda row: stress(*row), (onsets, occurred))
    stresses = jnp.where(occurred, stresses, 0)
    spoilt = without_derivative(result, task)
    assert spoilt.events is not None
    at_the_top = result._status == Status.REACHED_STRESS
    end = jnp.where(at_the_top, run.control.schedule.until_stress, spoilt.end_stress)
    return spoilt._with(
        end_stress=jnp.where(flows, stresses[-1], end),
        events=spoilt.events._with(stress=stresses[:-1]),
    ), jnp.where(jnp.all(found | ~occurred), Failure.NONE, Failure.NO_FOLD)


def _fold(run: Run, rest: Rest) -> tuple[Array, Array]:
    """Return the stress at the fold just beyond a stable state, and whether it has a derivative.

    There the Hessian has a null vector φ, so φ·(∂g/∂θ dθ + ∂g/∂τ dτ) = 0.
    """
    fixed = without_departed(run.without_derivatives(), rest.x)
    run, precision = without_departed(run, rest.x), precision_at(fixed, rest.load)
    # At the end itself, the mode that goes soft could be taken for a free shift.
    shift = fixed.landscape.zero_mode(rest.x)

    def gradient(run: Run, x: Array, load: Array) -> Array:
        return run.landscape.evaluate(x, run.level(stress_of(run, load))).gradient

    def hessian(x: Array, load: Array) -> Any:
        return held_hessian(fixed.landscape, x, fixed.level(stress_of(fixed, load)), shift)

    start = Fold(rest.x, rest.load, rest.tangent, jnp.bool_(False))
    by_load = partial(load_gradient, fixed)
    fold = locate_fold(partial(gradient, fixed), hessian, by_load, start, precision)
    found = fold.found & (jnp.abs(fold.load - rest.load) <= 4 * precision)
    x, load, mode = select(found, fold[:3], (rest.x, rest.load, by_load(rest.x)))
    load += variation(dot(mode, gradient(run, x, load))) / dot(mode, by_load(x))
    return differentiable_if(found, stress_of(fixed, load)), found
