"""The hand-written forces in bodies and anisotropic crystals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.analysis import peach_koehler

COPPER = dd.Anisotropic.cubic(16.84, 12.14, 7.54, (1, 1, 2), (-1, -1, 1))
SLANTED = dd.Anisotropic([[17, 11, 2], [11, 20, -1], [2, -1, 5]])
slow = pytest.mark.slow


def some(cell, medium=None):
    return dd.random_system(8, cell, slip_degrees=[0, 60]).replace(medium=medium)


@pytest.mark.parametrize(
    ("cell", "medium"),
    [
        (dd.Disk(20.0), None),
        (dd.Infinite(), SLANTED),
        *(
            pytest.param(*each, marks=slow)
            for each in [
                (dd.HalfSpace(), None),
                (dd.Coating(60.0, 25.0), None),
                (dd.Film(60.0, 25.0), None),
                (dd.PeriodicY(30.0), SLANTED),
                (dd.PeriodicXY(30.0, 40.0), COPPER),
            ]
        ),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_automatic_forces_agree_at_a_vanishing_core(cell, medium):
    system = some(cell, medium).replace(core=1e-6)
    assert_allclose(dd.forces(system, 0.01), peach_koehler.forces(system, 0.01), atol=1e-9)


def test_the_check_of_a_body_has_an_analytic_side_that_can_fail(monkeypatch):
    system = some(dd.Disk(20.0))
    assert dd.check_forces(system).analytic_error < 1e-10
    monkeypatch.setattr(peach_koehler.image_stresses, "in_disk", lambda *given: 0)
    assert not dd.check_forces(system).passed


@pytest.mark.parametrize("cell", [dd.Infinite(), dd.PeriodicX(30.0), dd.PeriodicXY(30.0, 40.0)])
def test_stroh_gives_the_isotropic_forces_at_the_double_root(cell):
    mu, lame = 2 * np.pi * 0.75, 2 * np.pi * 0.75
    medium = dd.Anisotropic([[lame + 2 * mu, lame, 0], [lame, lame + 2 * mu, 0], [0, 0, mu]])
    ours, expected = (
        peach_koehler.forces(some(cell, m).replace(core=1e-6)) for m in (medium, None)
    )
    assert_allclose(ours, expected, atol=1e-8)
