"""Barriers and saddles against closed forms, each other, and the escapes of noisy runs."""

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxdd as dd

HEIGHT = 10.0


class Lattice(dd.Mechanism):
    stress: float
    is_local = ignores_empty_slots = True

    def energy(self, system):
        waves = jnp.cos(2 * np.pi * system.positions[:, 0]) * jnp.abs(system.burgers[:, 0])
        return -self.stress / (2 * np.pi) * waves.sum()


def singles(*xs):
    return dd.System([[[x, 0]] for x in xs], [[[1, 0]]] * len(xs))


def dipole(x, core=1e-5):
    return dd.System([[x, HEIGHT], [0, 0]], [[1, 0], [-1, 0]], core=core)


def test_a_sinusoidal_lattice_and_the_slopes_of_its_barrier():
    shares, peierls = np.array([0, 0.3, 0.9, 0.999, 1.1]), 0.01
    start, end = singles(*[0] * 5), singles(*[1] * 5)

    def energies(stress, peierls):
        found = dd.barrier(start, end, stress, mechanisms=[Lattice(peierls)])
        return jnp.where(found.converged, found.energy, 0).sum(), found

    slopes, found = jax.grad(energies, (0, 1), has_aux=True)(peierls * shares, peierls)
    assert found.status.tolist() == ["converged"] * 4 + ["the start does not rest"]
    assert np.isnan(found.energy[4])
    s, found = shares[:4], found[:4]
    cosine = np.sqrt(1 - s * s)
    assert_allclose(found.energy, peierls / np.pi * (cosine - s * np.arccos(s)), rtol=1e-9)
    assert_allclose(slopes[0], [*-np.arccos(s) / np.pi, 0], rtol=1e-9)
    assert_allclose(slopes[1], cosine.sum() / np.pi, rtol=1e-9)
    assert_allclose(found.saddle.positions[:, 0, 0], 0.5 - np.arcsin(s) / (2 * np.pi), rtol=1e-9)
    assert_allclose(found.stiffness, -2 * np.pi * peierls * cosine, rtol=1e-9)
    assert_allclose(found.attempt_rate, peierls * cosine, rtol=1e-9)
    assert_allclose(found.energies.max(axis=1), found.energy, rtol=1e-12)


@pytest.mark.parametrize("share", [0.2, 0.9, 0.9999])
def test_a_passing_dipole(share):
    """At the angle θ from its plane, its force is sin(4θ)/4h."""
    stress, angle = share / (4 * HEIGHT), np.arcsin(share) / 4
    angles = np.array([np.pi / 4 - angle, angle])
    widths = HEIGHT / np.tan(angles)
    energies = np.sin(angles) ** 2 - np.log(np.sin(angles)) - stress * widths

    def passing(stress):
        return dd.barrier(dipole(HEIGHT), dipole(1000), stress).energy

    energy, slope = jax.value_and_grad(passing)(stress)
    assert_allclose([energy, -slope], [*np.diff(energies), *np.diff(widths)], rtol=1e-7)


def test_the_saddles_of_a_dipole_and_their_figure():
    found = dd.saddles(dipole(HEIGHT), 0.01, searches=4)
    ends = dipole(-HEIGHT), dipole(1000)
    by_path = [dd.barrier(dipole(HEIGHT), end, 0.01) for end in ends]
    assert_allclose(found.energy, [each.energy for each in by_path], rtol=1e-9)
    assert_allclose(found.mode, [each.mode for each in by_path], atol=1e-9)
    assert_allclose(found[0].mode, -np.sqrt([0.5, 0.5]))
    rings = [line.get_ydata() for line in dd.plot.barrier(found).lines[1::2]]
    pyplot.close("all")
    assert_allclose(np.ravel(rings), found.energy)
    assert repr(found).startswith("Barrier(2 converged; energy=0.269")


@pytest.mark.slow
def test_the_saddles_of_an_energy_that_is_far_wider_than_the_system():
    def washboard(system):
        return -jnp.cos(system.positions[:, 0]).sum()

    found = dd.saddles(singles(0)[0], 0.1, mechanisms=[washboard], searches=2)
    level = 2 * np.sqrt(0.99) + 0.2 * np.arcsin(0.1)
    assert_allclose(found.energy, [level - 0.1 * np.pi, level + 0.1 * np.pi], rtol=1e-9)


def test_searches_that_fail_say_so():
    assert dd.barrier(dipole(HEIGHT), dipole(300)).status == "no barrier"  # it rises to the end
    assert dd.barrier(dipole(HEIGHT), dipole(HEIGHT)).status == "no barrier"
    assert dd.barrier(dipole(0), dipole(HEIGHT)).status == "the start does not rest"

    def hurried(stress):
        found = dd.barrier(dipole(HEIGHT), dipole(1000), stress, max_steps=1)
        return found.energy, found

    slope, found = jax.grad(hurried, has_aux=True)(0.01)
    assert (found.status, np.isnan(slope)) == ("out of steps", True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: dd.barrier(d, d.replace(positions=[[0, 9], [0, 0]])), "Row 0 .* by glide"),
        (lambda d: dd.barrier(d, d.replace(burgers=-d.burgers)), "same Burgers vectors"),
        (lambda d: dd.barrier(d, d.replace(cell=dd.PeriodicX(99.0))), "one cell"),
        (lambda d: dd.barrier(d, singles(0)), "same dislocations"),
        (lambda d: dd.barrier(d, d, images=3), "images"),
        (lambda d: dd.barrier(d, d, mechanisms=[dd.Annihilation(2)]), "search for barriers"),
        (lambda d: dd.saddles(singles(0, 1)), "one system"),
        (lambda d: dd.saddles(d.replace(pinned=[1, 1])), "no dislocation that can move"),
        (lambda d: dd.saddles(d, 1.0), "does not rest"),
        (lambda d: dd.barrier(d, dipole(-HEIGHT)).rate("300 K"), "length of line"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(dipole(HEIGHT))


@pytest.mark.slow
def test_the_barriers_of_a_random_system():
    """Both searches agree, hand-written forces confirm them, and one ends with its branch."""
    rest = dd.relax(dd.random_system(16, seed=1), "rosenbrock").system
    found = dd.saddles(rest)
    assert len(found.energy) > 3
    for each in found:
        first, top = (
            np.linalg.eigvalsh(peach_koehler.hessian(s)) for s in (each.start, each.saddle)
        )
        assert np.sum(top < -1e-9) == 1
        ratio = np.prod(first[1:]) / np.prod(np.abs(np.delete(top, 1)))  # without the rigid shift
        assert_allclose(each.attempt_rate, -top[0] / (2 * np.pi) * np.sqrt(ratio), rtol=1e-4)
        assert_allclose(each.energy, dd.energy(each.saddle) - dd.energy(rest), atol=1e-9)
        assert np.abs(dd.glide_forces(each.saddle)).max() < 1e-10
    assert_allclose(dd.barrier(rest, found[0].end).energy, found.energy[0], rtol=1e-9)

    critical = float(dd.deform(rest, dd.QuasiStatic(tol=1e-10)).events.stress[0])
    before, after = (dd.relax(rest, "rosenbrock", critical * k).system for k in (0.99, 1.01))
    gaps = critical * np.array([1e-3, 1e-4, 1e-5])
    energies = [dd.barrier(before, after, critical - gap).energy for gap in gaps]
    assert_allclose(np.diff(np.log(energies)) / np.diff(np.log(gaps)), 1.5, atol=2e-3)


@pytest.mark.slow
@pytest.mark.runs_long
def test_noise_escapes_at_the_rate_of_kramers():
    peierls, members = 0.01, 120
    kT = peierls / np.pi / 5
    rate = dd.barrier(singles(0), singles(1), mechanisms=[Lattice(peierls)]).rate(kT)[0]
    wide = singles(*[0] * members).replace(core=100.0)  # whose own stiffness then limits no step
    noisy = [Lattice(peierls), dd.ThermalNoise(kT, dt=1.0)]
    run = dd.evolve(wide, until_strain=0.9, area=1.0, mechanisms=noisy, max_steps=10**6, history=2)
    assert run.finished.all()
    wait = dd.ensemble_mean(run.end_time)
    assert abs(wait.mean - 1 / (2 * rate)) < 3 * wait.error < 0.3 * wait.mean  # to either side
