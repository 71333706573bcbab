"""Loads that are not uniform, and the stress that energy terms exert on sources."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import METAL

import jaxdd as dd

slow = pytest.mark.slow
SINGLE = dd.System([[0.0, 0]], [[1, 0]])
NOTHING = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
DIPOLE = dd.System([[5.0, 3], [0, 0]], [[1, 0], [-1, 0]])
SOURCE = dd.Sources([[0, 0]], strength=0.05, time=10)


class Uniform(dd.StressField):
    xx: float = 0.0
    xy: float = 1.0
    yy: float = 0.0

    def airy(self, x, y):
        return self.xx * y * y / 2 + self.yy * x * x / 2 - self.xy * x * y


class Fading(dd.StressField):
    """σxy = 1 − x/length on the plane y = 0."""

    length: float

    def airy(self, x, y):
        return -y * (x - x * x / (2 * self.length))


class Pulse(dd.StressField):
    stress: float

    def airy(self, x, y, time):
        return -self.stress * jnp.sin(time / 10) * x * y


def test_a_field_gives_the_peach_koehler_force_and_its_stress():
    system, field = (
        dd.random_system(8, dd.Infinite(), slip_degrees=(0, 70)),
        Uniform(0.1, 0.2, -0.3),
    )
    tensor, points = np.array([[0.1, 0.2], [0.2, -0.3]]), np.array([[1.0, 2], [-30, 4]])
    assert_allclose(dd.forces(system, mechanisms=field), dd.forces(system, tensor), atol=1e-14)
    assert_allclose(dd.energy(system, mechanisms=field), dd.energy(system, tensor))
    added = dd.stress_field(system, points, stress=0.5, mechanisms=field)
    expected = dd.stress_field(system, points) + tensor + np.array([[0, 0.5], [0.5, 0]])
    assert_allclose(added, expected, atol=1e-14)


def test_bending_is_linear_across_the_film():
    empty = NOTHING.replace(cell=dd.Film(100, 40))
    stress = dd.stress_field(empty, [[3, 0], [3, -10], [3, -40]], mechanisms=dd.Bending(0.2))
    assert_allclose(stress.reshape(3, 4), np.outer([0.2, 0.1, -0.2], [1, 0, 0, 0]), atol=1e-15)
    with pytest.raises(ValueError, match="Bending needs its thickness"):
        dd.forces(SINGLE, mechanisms=dd.Bending())
    with pytest.warns(UserWarning, match="Bending does not repeat with the cell"):
        dd.forces(SINGLE.replace(cell=dd.PeriodicY(50)), mechanisms=dd.Bending(0.1, 50))


def test_a_field_as_the_direction_has_its_conjugate_strain():
    # dx/dt = τ(1 − x/L), and the work per τ is x − x²/2L.
    result = dd.deform(SINGLE, dd.Creep(0.1, until_time=300), direction=Fading(20.0), area=1000)
    x = 20 * (1 - np.exp(-0.1 * 300 / 20))
    assert_allclose(result.system.positions[0, 0], x, rtol=2e-4)
    assert_allclose(result.end_strain, (x - x * x / 40) / 1000, rtol=1e-4)
    assert_allclose(result.energy[-1], dd.energy(result.system, mechanisms=result.mechanisms))


@slow
@pytest.mark.parametrize(
    ("protocol", "mechanisms"),
    [
        (dd.Spring(4.0, 1e-4, until_time=300), [SOURCE, dd.Annihilation(2.0)]),
        (dd.QuasiStatic(), []),
        (dd.Steps(0.02, until_stress=0.06), []),
    ],
    ids=["in time", "quasi-static", "steps"],
)
def test_a_uniform_field_gives_the_run_of_a_uniform_stress(protocol, mechanisms):
    start = DIPOLE.replace(positions=DIPOLE.positions + np.array([[40.0, 30]]))
    field, tensor = (
        dd.deform(start, protocol, direction=each, mechanisms=mechanisms, area=1e4)
        for each in (Uniform(), 1.0)
    )
    assert (field.status, field.yielded) == (tensor.status, tensor.yielded)
    assert_allclose(field.end_stress, tensor.end_stress, rtol=2e-4)
    if not tensor.yielded:
        assert_allclose(field.end_strain, tensor.end_strain, rtol=2e-4)
        assert_allclose(field.energy[-1], tensor.energy[-1], rtol=2e-4)
    if mechanisms:
        assert tensor.reactions.count > 0
        assert_allclose(field.reactions.strain, tensor.reactions.strain, rtol=1e-9)


@slow
def test_gradients_reach_the_numbers_of_a_field():
    def position(length):
        run = dd.deform(SINGLE, dd.Creep(0.1, until_time=300), direction=Fading(length), area=1000)
        return run.system.positions[0, 0]

    assert_allclose(jax.grad(position)(20.0), 1 - 2.5 * np.exp(-1.5), rtol=1e-3)


def test_a_field_in_time_is_followed_and_needs_a_time():
    result = dd.evolve(SINGLE, 100, mechanisms=Pulse(0.1))
    assert_allclose(result.system.positions[0, 0], 1 - np.cos(10), rtol=1e-4)
    assert_allclose(dd.glide_forces(SINGLE, mechanisms=Pulse(0.1).at(5.0)), 0.1 * np.sin(0.5))
    for call, words in (
        (lambda: dd.forces(SINGLE, mechanisms=Pulse(0.1)), "depends on time; pass its .at"),
        (lambda: dd.relax(SINGLE, mechanisms=Pulse(0.1)), "depends on time; freeze it"),
        (
            lambda: dd.evolve(SINGLE, until_speed=1e-3, mechanisms=Pulse(0.1)),
            "nothing comes to rest",
        ),
        (
            lambda: dd.deform(SINGLE, dd.QuasiStatic(), direction=Pulse(0.1)),
            "cannot be the direction",
        ),
    ):
        with pytest.raises(ValueError, match=words):
            call()


class Ripple(dd.StressField):
    def airy(self, x, y):
        return -y * jnp.sin(x)


@slow
def test_a_field_that_holds_a_dislocation_gives_no_flow_stress():
    result = dd.deform(SINGLE, dd.Steps(0.1, until_stress=0.1), direction=Ripple())
    assert result.status == "reached the stress"
    assert_allclose(result.system.positions[0, 0], np.pi / 2, rtol=1e-4)
    # Among the mechanisms of another run, it stays at that τ and is no direction.
    fixed = dd.evolve(SINGLE, 1.0, mechanisms=result.mechanisms)
    later = jax.jit(lambda run: dd.evolve(run, 200.0).system.positions[0, 0])(fixed)
    assert_allclose(later, np.pi / 2, rtol=1e-4)


def test_empty_slots_stay_clear_of_a_singular_point():
    class Hole(dd.StressField):
        def airy(self, x, y):
            return jnp.log(x * x + y * y)

    assert not dd.forces(SINGLE.replace(burgers=[[0, 0]]), mechanisms=Hole()).any()


@pytest.mark.parametrize("local", [True, False])
def test_a_test_dislocation_carries_the_values_of_a_new_one(local):
    class Push(dd.Mechanism):
        per_dislocation = {"weight": 2.0}  # noqa: RUF012
        is_local, ignores_empty_slots = local, True

        def energy(self, system):
            return system.values["weight"] @ (-0.1 * system.burgers[:, 0] * system.positions[:, 0])

    assert_allclose(dd.stress_field(NOTHING, [0.0, 0], mechanisms=Push())[0, 1], 0.2)


def shear(system):
    return -0.1 * system.burgers[:, 0] @ system.positions[:, 0]


def hidden_shear(system):
    return shear(system)


hidden_shear.drives_sources = False


@pytest.mark.parametrize("term", [shear, pytest.param(Uniform(xy=0.1), marks=slow)])
def test_a_shear_written_as_an_energy_fires_a_source(term):
    by_energy = dd.evolve(NOTHING, 35.0, mechanisms=[SOURCE, term])
    by_stress = dd.evolve(NOTHING, 35.0, stress=0.1, mechanisms=[SOURCE])
    assert by_stress.reactions.count > 0
    assert_allclose(by_energy.reactions.time, by_stress.reactions.time, rtol=1e-4)


def test_a_term_can_say_that_it_drives_no_source():
    def friction(system):  # the same for both signs, so it opens no dipole
        return -0.1 * jnp.abs(system.burgers[:, 0]) @ system.positions[:, 0]

    terms = [hidden_shear, friction, dd.Obstacles([[0.4, 0]], 0.3)]
    assert not dd.stress_field(NOTHING, [0.0, 0], mechanisms=terms).any()
    assert_allclose(dd.stress_field(NOTHING, [0.0, 0], mechanisms=shear)[0, 1], 0.1)


def test_a_point_defect_has_the_stress_of_a_centre_of_dilatation():
    defect = dd.PointDefects([[0, 0]], strength=0.5, width=0.01)
    x, y = point = np.array([3.0, 4.0])
    stress = dd.stress_field(NOTHING, point, mechanisms=defect)
    expected = -0.5 / 25**2 * np.array([[x * x - y * y, 2 * x * y], [2 * x * y, y * y - x * x]])
    assert_allclose(stress, expected, rtol=1e-9)


@slow
def test_a_film_is_bent_stored_and_unbent(tmp_path):
    film = dd.Crystal(METAL, "0.4 µm", body="film", slip_degrees=(30, 150))
    method, material = dd.FixedStep("0.1 ns", "50 m/s"), film.system.material
    ramp = dd.RampTo("300 MPa", "1 MPa/ns")
    bent = dd.deform(film, ramp, method, dd.Bending(), folder=tmp_path / "run")
    assert bent.end_strain > 0
    # An elastic film has the curvature 2τ/(E′h), with E′ = 4π in units of D.
    assert_allclose(bent.modulus, 3 * 4 * np.pi)
    # Dislocations of one sign gather around the neutral plane, and carry the plastic curvature:
    # Nye's relation is κ = Σ bx / area.
    curvature = 6 * bent.end_strain / bent.system.cell.thickness
    heights = bent.system.positions[:, 1] / bent.system.cell.thickness * 2 + 1
    weighted = np.sum(bent.system.burgers[:, 0] * (1 - heights**2)) * 1.5 / bent.area
    assert_allclose(curvature, weighted, rtol=1e-6)
    top = dd.stress_field(
        NOTHING.replace(cell=bent.system.cell), [0, 0], mechanisms=bent.mechanisms[-1]
    )
    assert_allclose(material.to(top[0, 0], "MPa"), 300)

    back = dd.deform(dd.read_result(tmp_path / "run"), dd.RampTo(0, "1 MPa/ns"), method)
    assert (back.status, len(back.mechanisms)) == ("reached the stress", len(bent.mechanisms))
    assert_allclose(back.strain[0], bent.end_strain)
    with pytest.raises(ValueError, match="keeps one direction"):
        dd.deform(bent, dd.Tension("2000 /s", to_strain=0.01))
    with pytest.raises(ValueError, match="keeps one direction"):
        dd.deform(bent, ramp, direction=dd.Bending(-1.0))
    assert dd.evolve(bent, "1 ns", method, stress=0).end_stress == 0
