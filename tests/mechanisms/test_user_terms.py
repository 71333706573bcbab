"""A user's own energy term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.mechanisms.binding import bind

LONE = dd.System([[0.0, 0.0]], [[1.0, 0.0]])
slow = pytest.mark.slow


def trap(stiffness, centre=5.0):
    def harmonic(system):
        return stiffness / 2 * jnp.sum((system.positions[:, 0] - centre) ** 2)

    return harmonic


def test_forces_include_it():
    assert_allclose(dd.energy(LONE, mechanisms=[trap(2.0)]), 25)
    assert_allclose(dd.forces(LONE, 0.5, mechanisms=trap(2.0)), [[10.5, 0]])
    assert_allclose(dd.hessian(LONE, mechanisms=trap(2.0)), [[2]])


def test_arrays_that_it_closes_over_compile_nothing_and_are_never_stale():
    settings = {"k": 2.0}

    def spring(system):
        return settings["k"] * system.positions[0, 0]

    assert dd.glide_forces(LONE, mechanisms=spring) == -2
    settings["k"] = 2.0 + 1e-13
    assert dd.glide_forces(LONE, mechanisms=spring) == -settings["k"]

    first, second = (bind(trap(2.0, np.array([x])), LONE)[1] for x in (1.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert [dd.glide_forces(LONE, mechanisms=terms) for terms in (first, second)] == [2, 6]


@pytest.mark.parametrize(
    "method",
    [
        "plbfgs",
        *(
            pytest.param(method, marks=slow)
            for method in (
                "newton",
                "frcg",
                "bpg",
                "rosenbrock",
                "rkf45",
                "implicit",
                "optax-lbfgs",
            )
        ),
    ],
)
def test_every_method_finds_the_trap(method, tmp_path):
    result = dd.relax(LONE, method, stress=0.5, tol=1e-10, mechanisms=[trap(2.0)])
    assert result.converged
    assert_allclose(result.system.positions, [[5.25, 0]])
    assert_allclose(result.energy, 0.25**2 - 0.5 * 5.25)
    dd.write(tmp_path / "a.nc", result)
    stored = dd.read_result(tmp_path / "a.nc").mechanisms
    assert repr(stored) == "(<function harmonic>,)"
    with pytest.raises(ValueError, match="only the name"):
        dd.energy(LONE, mechanisms=stored)


@slow
def test_a_term_that_drives_endless_flow_is_reported():
    result = dd.relax(LONE, mechanisms=lambda system: -system.positions[0, 0])
    assert result.status == "spreading or flowing without bound"


@slow
def test_derivatives_reach_what_it_closes_over():
    def relaxed(k):
        return dd.relax(LONE, stress=0.5, tol=1e-12, mechanisms=trap(k)).system.positions[0, 0]

    def evolved(k):
        return dd.evolve(LONE, 0.5, "rkf45", mechanisms=trap(k)).system.positions[0, 0]

    def flow_stress(depth):
        def ripple(system):
            return -depth * jnp.cos(30 * system.positions[0, 0])

        return dd.deform(LONE, dd.QuasiStatic(), mechanisms=ripple).flow_stress

    assert_allclose(jax.grad(relaxed)(2.0), -0.5 / 4, rtol=1e-9)
    assert_allclose(jax.jit(jax.grad(evolved))(2.0), 2.5 * np.exp(-1), rtol=1e-5)
    assert_allclose(jax.value_and_grad(flow_stress)(0.1), [3, 30], rtol=2e-6)


@slow
def test_a_stress_function_is_never_stale_and_has_derivatives():
    settings = {"stress": 0.01}

    def strain(function):
        return dd.deform(LONE, dd.StressFunction(function, 10.0), "rkf45", area=1.0).end_strain

    def constant(t):
        return settings["stress"] + 0 * t

    assert_allclose(strain(constant), 0.1)
    settings["stress"] = 0.02
    assert_allclose(strain(constant), 0.2)
    assert_allclose(jax.grad(lambda rate: strain(lambda t: rate * t))(0.01), 50)


@slow
def test_a_term_between_pairs_keeps_the_zero_mode():
    start = dd.System([[1.0, 0], [0, 0]], [[1, 0], [1, 0]], core=1e-6)

    def ends(tension):
        def stacking_fault(system):
            return tension * (system.positions[0, 0] - system.positions[1, 0])

        return dd.relax(start, tol=1e-13, mechanisms=stacking_fault).system.positions[:, 0]

    assert_allclose(jax.jvp(ends, (0.25,), (1.0,)), [[2.5, -1.5], [-8, 8]], rtol=1e-8)


@pytest.mark.parametrize(
    ("mechanism", "message"),
    [
        (lambda system: system.positions, "must return one real number"),
        (lambda system: np.sin(system.positions).sum(), "use jax.numpy"),
        (lambda system: 1.0 if system.core > 0 else 0.0, "jnp.where in place of if"),
        (3.0, "mechanisms must hold"),
    ],
)
def test_a_bad_term_names_its_fault(mechanism, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dd.energy(LONE, mechanisms=[mechanism])
