"""Small systems, all padded to one size so that the tests share compiled code."""

from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdd as dd

SLOTS = 16
BOX = dd.PeriodicXY(40.0, 40.0)


def padded(positions, signs, cell=BOX, core=0.1, pinned=()):
    n = len(signs)
    slots, burgers = np.zeros((2, SLOTS, 2))
    slots[:n], burgers[:n, 0] = np.reshape(positions, (n, 2)), signs
    return dd.System(slots, burgers, cell, core, np.isin(np.arange(SLOTS), pinned))


def dipole(x, height, **options):
    return padded([[x, height], [0, 0]], [1, -1], **options)


def random(seed=0, **options):
    return dd.random_system(SLOTS, BOX, seed, **options)


def together(*systems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *systems)


def separation(system):
    return np.asarray(system.positions[0] - system.positions[1])


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


@contextmanager
def full_disk(room):
    """No file can grow beyond `room` bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


METAL = dd.Material(26.3e9, 0.33, 0.25e-9, 1e-4)
SHEAR_MODULUS = 2 * np.pi * 0.67
# One dislocation in an area of 100 is a dashpot, with which the spring makes a Maxwell body.
LONE = dd.System([[0.0, 0.0]], [[1.0, 0.0]], material=METAL)
RELAXATION_TIME = 100 / SHEAR_MODULUS

OBLIQUE = np.array([[0.6, 0.8], [-0.28, 0.96]])


BODIES = {
    "half-space": dd.HalfSpace(),
    "periodic half-space": dd.HalfSpace(60.0),
    "film": dd.Film(60.0, 25.0),
    "coating": dd.Coating(60.0, 25.0),
    "disk": dd.Disk(30.0),
}


each_body = pytest.mark.parametrize("cell", BODIES.values(), ids=BODIES)


def pair_in(cell, core=0.1, positions=((3.0, -7.0), (-14.0, -18.0))):
    return dd.System(positions, OBLIQUE, cell, core)


def crossings(starts, ends, boundaries, cell):
    """Of straight paths with any image of the segments."""
    count, periods = 0, [0 if p is None else float(p) for p in cell.periods()]
    for shift in {(i * periods[0], j * periods[1]) for i in range(-2, 3) for j in range(-2, 3)}:
        a, b = np.moveaxis(np.asarray(boundaries.segments) + np.array(shift), 1, 0)[:, None]
        p, q = np.asarray(starts)[:, None], np.asarray(ends)[:, None]

        def side(u, v, w):
            (tx, ty), (dx, dy) = np.moveaxis(v - u, -1, 0), np.moveaxis(w - u, -1, 0)
            return np.sign(tx * dy - ty * dx)

        count += np.sum((side(a, b, p) * side(a, b, q) < 0) & (side(p, q, a) != side(p, q, b)))
    return count


ROOT = Path(__file__).parents[1]
