"""Mechanisms whose fields are pytrees, and laws of glide that see more than the shear stress."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.base.parts import bound


@jax.tree_util.register_dataclass
@dataclass
class Network:
    """Like a module of equinox, it can be called, and has a function and a count as leaves."""

    layers: list
    activation: object
    depth: int

    def __call__(self, x):
        for weights, bias in self.layers[: self.depth]:
            x = self.activation(weights @ x + bias)
        return x


class Learnt(dd.Mechanism):
    network: Network
    scales: dict

    def energy(self, system):
        each = jax.vmap(self.network)(system.positions)[:, 0] * system.burgers[:, 0]
        return self.scales["energy"] * each.sum()


def learnt(slope=0.02, activation=jax.nn.identity):
    """Its force is −slope along x."""
    layers = [(jnp.array([[1.0, 0], [0, 1], [0, 0]]), np.zeros(3)), (np.eye(3)[:1], np.zeros(1))]
    return Learnt(Network(layers, activation, 2), {"energy": slope})


def test_a_gradient_has_the_structure_of_the_mechanism():
    single = dd.System([[3, 0]], [[1, 0]])
    slopes = jax.jit(jax.grad(lambda m: dd.energy(single, mechanisms=m)))(learnt())
    assert slopes.scales["energy"] == pytest.approx(3)
    assert_allclose(slopes.network.layers[1][0], [[0.06, 0, 0]])
    assert slopes.network.activation is jax.nn.identity
    assert jax.tree.structure(jax.tree.map(lambda _: 0, slopes)) == jax.tree.structure(learnt())
    assert learnt() == learnt() != learnt(0.03)


def test_a_network_runs_in_an_ensemble_is_stored_and_goes_on(tmp_path):
    start = dd.System(np.zeros((3, 1, 2)), [[1, 0]])
    first = dd.evolve(start, 10.0, mechanisms=learnt(), folder=tmp_path)
    assert_allclose(first.system.positions[:, 0, 0], -0.2)
    assert first[1].mechanisms[0] == learnt()
    with pytest.raises(ValueError, match="network is identity, 2 there and tanh, 2 here"):
        dd.evolve(start, 10.0, mechanisms=learnt(activation=jnp.tanh), folder=tmp_path)
    stored = dd.read_result(tmp_path)
    assert_allclose(stored.mechanisms[0].scales_leaf0, 0.02)
    later = dd.evolve(stored, 10.0, mechanisms=learnt(slope=9.0))  # the file has the numbers
    assert_allclose(later.system.positions[:, 0, 0], -0.4)


class Local(dd.MobilityLaw):
    """The mobility grows with x, and with the normal stress across the slip plane."""

    by_place: float
    by_normal: float

    def local_effective_stress(self, resolved, now):
        positions, along = now.system.positions, now.system.burgers
        normal = along[:, ::-1] * jnp.array([-1, 1])
        across = jnp.einsum("ni,nij,nj->n", normal, now.stress_at(positions), normal)
        return resolved * (1 + self.by_place * positions[:, 0] + self.by_normal * across)


def end_of_glide(by_place, by_normal):
    single, stress = dd.System([[0, 0]], [[1, 0]]), [[0.7, 0.1], [0.1, 0.2]]
    law, method = Local(by_place, by_normal), dd.Rosenbrock(1e-7)
    return dd.evolve(single, 20.0, method, stress, mechanisms=law).system.positions[0, 0]


def exact_end(by_place, by_normal):
    return (1 + 0.2 * by_normal) * jnp.expm1(2 * by_place) / by_place


def test_a_law_sees_the_place_the_slip_system_and_the_whole_stress():
    assert end_of_glide(0.5, 3.0) == pytest.approx(float(exact_end(0.5, 3.0)), rel=1e-6)


@pytest.mark.slow
def test_such_a_law_has_derivatives():
    found, expected = (jax.grad(f, (0, 1))(0.5, 3.0) for f in (end_of_glide, exact_end))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "layers",
    [
        [np.eye(3), np.eye(3)],
        [(np.eye(3), np.ones(3))] * 2,
        (np.ones(3), 0.5),
        [np.eye(3), np.ones(3), jnp.tanh],
    ],
)
def test_any_list_of_layers_keeps_its_form(layers):
    found = bound(Learnt(layers, {}), (4,), np.float64).network
    assert jax.tree.structure(found) == jax.tree.structure(layers)
    assert_allclose(jax.tree.leaves(found)[0], 4 * [jax.tree.leaves(layers)[0]])
