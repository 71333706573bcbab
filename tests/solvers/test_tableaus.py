"""The linearly implicit methods, on equations whose solutions are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.integrate.stiff import LinearlyImplicit
from jaxdd.solvers.integrate.tableaus import GRK4T, RODAS3, RODAS4, STABILISED_W


def one_step(tableau, kept, left_out, dt=1.0):
    """Of dx/dt = −(kept + left_out)·x from 1, with only the first rate in the matrix."""
    flow = Flow(
        lambda t, x: -(kept + left_out) * x,
        lambda t, x: jnp.diag(kept),
        lambda t, x: 0.0,
        None,
        1,
        1,
    )
    solver, x = LinearlyImplicit(tableau=tableau), jnp.ones(len(kept))
    now = Moment(0.0, x, flow.velocity(0, x))
    return solver._attempt(flow, now, solver._prepare(flow, now), jnp.asarray(dt))


@pytest.mark.parametrize("tableau", [RODAS3, RODAS4, GRK4T, STABILISED_W])
def test_every_decay_is_damped_and_the_estimate_has_its_order(tableau):
    rates = np.array([0.01, 0.02, *np.geomspace(1, 1e8, 60)])
    move, error, _, mean = one_step(tableau, rates, 0.0)
    assert_allclose(mean[:2], -np.expm1(-rates[:2]) / rates[:2] - 1, rtol=1e-4)
    assert np.abs(1 + move[2:]).max() < 0.72
    assert_allclose(np.log2(error[1] / error[0]), tableau.error_order, atol=0.05)


def test_the_w_method_damps_what_its_matrix_leaves_out():
    kept, left_out = np.meshgrid([0, *np.geomspace(0.1, 1e6, 24)], np.linspace(0.2, 5.3, 18))
    assert np.abs(1 + one_step(STABILISED_W, kept.ravel(), left_out.ravel()).move).max() < 0.95


def test_no_long_step_jumps_back_across_a_saddle():
    flow = Flow(
        velocity=lambda t, x: x - x**3,
        minus_jacobian=lambda t, x: jnp.diag(3 * x * x - 1),
        drift=lambda t, x: 0.0,
        resolution=lambda x: 1e-20,
        length=1.0,
        rate=jnp.asarray(1.0),
        seeks_rest=True,
    )
    solver, x = dd.Rosenbrock(), jnp.array([1e-12])

    def step(_, state):
        found, pace = solver._advance(flow, *state, lambda *_: 1.0)
        return found.end, pace

    def end_from(dt):
        start = Moment(0.0, x, x), solver._first_controller_state(flow.rate)._replace(dt=dt)
        return jax.lax.fori_loop(0, 90, step, start)[0].x

    assert_allclose(jax.lax.map(end_from, jnp.linspace(0.5, 4.5, 17)), 1, atol=1e-6)
