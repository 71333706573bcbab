"""The energy of bodies with free surfaces."""

import csv

import jax
import numpy as np
import pytest
from systems import BODIES, OBLIQUE, each_body, pair_in

import jaxdd as dd


def surface_of(cell):
    """Points on it, and the normals there."""
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    if isinstance(cell, dd.Disk):
        normals = np.column_stack([np.cos(turn), np.sin(turn)])
        return cell.radius * normals, normals
    faces = np.resize([0, -cell.thickness if isinstance(cell, dd.Film) else 0], 40)
    return np.column_stack([10 * turn - 30, faces]), np.tile([0, 1], (40, 1))


def largest_traction(system, cell):
    points, normals = surface_of(cell)
    return np.abs(np.einsum("pij,pj->pi", dd.stress_field(system, points), normals)).max()


def test_the_reference_forces(data):
    with (data / "bodies.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    assert len(rows) == 60
    for body, *numbers in rows:
        lx, size, *rest = map(float, numbers)
        cell = dd.Disk(size) if body == "disk" else dd.HalfSpace(lx or None)
        cell = dd.Film(lx, size) if body == "film" else cell
        first, b, second, c, force = np.reshape(rest, (5, 2))
        found = dd.forces(dd.System([first, second], [b, c], cell, 1e-4))[0]
        assert np.linalg.norm(found - force) < 1e-8 * np.linalg.norm(force)


@each_body
@pytest.mark.parametrize("core", [1e-3, 0.1, 2.0])
def test_the_surface_is_free_of_traction(cell, core):
    left = largest_traction(pair_in(cell, core), cell)
    without_images = largest_traction(pair_in(dd.Infinite(), core), cell)
    of_core = 3 * (core / cell.thickness) ** 2 if isinstance(cell, dd.Film) else 0
    assert left < (1e-10 + of_core) * without_images


@pytest.mark.parametrize("burgers", [(1, 0), (0, 1), (1.2, -1.6)])
def test_the_image_force_is_b_squared_over_twice_the_depth(burgers):
    system = dd.System([(5, -8), (0, -1)], [burgers, (0, 0)], dd.HalfSpace(), 1e-4)
    expected = [0, np.dot(burgers, burgers) / 16]
    np.testing.assert_allclose(dd.forces(system)[0], expected, rtol=1e-8, atol=1e-14)


def test_a_large_disk_and_a_thick_film_tend_to_the_half_space():
    def departure(cell, limit, shift=0):
        system = pair_in(limit)
        found = dd.forces(pair_in(cell, positions=system.positions + np.array([0, shift])))
        return np.abs(found - dd.forces(system)).max() / np.abs(found).max()

    disks = [departure(dd.Disk(r), dd.HalfSpace(), r) for r in (1e4, 1e5, 1e6)]
    films = [departure(dd.Film(60.0, h), dd.HalfSpace(60.0)) for h in (1e4, 1e5, 1e6)]
    for found in disks, films:
        np.testing.assert_allclose(np.divide(found[:-1], found[1:]), 10, rtol=0.05)
        assert found[-1] < 1e-4


@each_body
def test_a_dislocation_at_the_surface_has_no_energy_and_exerts_no_force(cell):
    at_surface = pair_in(cell, 0.01, [(3.0, -7.0), surface_of(cell)[0][5]])
    without = at_surface.replace(burgers=OBLIQUE * [[1], [0]])
    assert dd.energy(at_surface) == pytest.approx(float(dd.energy(without)), abs=1e-6)
    np.testing.assert_allclose(dd.forces(at_surface)[0], dd.forces(without)[0], atol=1e-7)


@each_body
def test_forces_agree_with_differences_and_with_the_stress(cell):
    report = dd.check_forces(pair_in(cell), stress=0.01)
    assert report.passed
    assert report.traction_error is not None
    # The force of the second on the first, by Peach and Koehler.
    both, (first, second) = pair_in(cell), (OBLIQUE * row for row in ([[1], [0]], [[0], [1]]))
    added = dd.forces(both)[0] - dd.forces(both.replace(burgers=first))[0]
    pull = dd.stress_field(both.replace(burgers=second), both.positions[0]) @ OBLIQUE[0]
    np.testing.assert_allclose(added, [pull[1], -pull[0]], rtol=1e-9)


def test_a_film_bears_no_net_force_and_no_moment():
    y, weights = np.polynomial.legendre.leggauss(200)
    points = np.column_stack([np.full(200, 20.0), 12.5 * (y - 1)])
    xx = dd.stress_field(pair_in(BODIES["film"], 1e-3), points)[:, 0, 0]
    np.testing.assert_allclose([weights @ xx, weights @ (y * xx)], 0, atol=1e-7 * np.abs(xx).max())


def test_a_coating_has_no_mean_internal_stress():
    """In the half-space it is the plane-strain modulus times the misfit, b·depth/area."""
    x, y = np.meshgrid(np.arange(240) / 4, -(np.arange(500) + 0.5) / 20)
    coated, bare = (
        dd.stress_field(pair_in(BODIES[name], 0.3), np.stack([x, y], -1))[..., 0, 0].mean()
        for name in ("coating", "periodic half-space")
    )
    assert abs(bare) == pytest.approx(4 * np.pi * abs(OBLIQUE[:, 0] @ [7, 18]) / 1500, rel=0.02)
    assert abs(coated) < 0.02 * abs(bare)


@pytest.mark.parametrize("body", [lambda h: dd.Film(60.0, h), dd.Disk], ids=["film", "disk"])
def test_gradients_by_the_size(body):
    def energy(size):
        return dd.energy(pair_in(body(size)))

    expected = (energy(25.001) - energy(24.999)) / 0.002
    assert jax.grad(energy)(25.0) == pytest.approx(float(expected), rel=1e-6)


def test_each_member_may_have_its_own_thickness():
    thickness = np.array([20.0, 25.0, 30.0])
    films = dd.random_ensemble(3, 2, dd.Film(60.0, thickness), slip_degrees=[40])
    assert np.all((films.positions[..., 1] < 0) & (films.positions[..., 1] > -thickness[:, None]))
    alone = dd.System(films.positions[1], films.burgers[1], BODIES["film"], films.core[1])
    np.testing.assert_allclose(dd.forces(films)[1], dd.forces(alone), rtol=1e-8)


def test_a_random_start_fills_a_disk_evenly():
    squares = np.sum(np.asarray(dd.random_system(4000, dd.Disk(30.0)).positions) ** 2, axis=1)
    np.testing.assert_allclose(np.histogram(squares, 4, (0, 900))[0], 1000, rtol=0.1)


def test_the_stress_outside_is_zero():
    assert not np.any(dd.stress_field(pair_in(BODIES["disk"]), [(40, 0), (0, 31)]))


@each_body
def test_a_start_outside_is_refused_with_its_row(cell):
    with pytest.raises(ValueError, match=r"Row 1 of positions, at \[0.0, 31.0\], lies outside"):
        pair_in(cell, positions=[(3, -7), (0, 31)])


def test_bad_bodies_are_refused():
    with pytest.raises(ValueError, match="thickness must be"):
        dd.Film(60.0, -1.0)
    with pytest.raises(ValueError, match="200 times as long"):
        dd.Film(6000.0, 1.0)
    with pytest.raises(ValueError, match="radius must be"):
        dd.Disk(0)
