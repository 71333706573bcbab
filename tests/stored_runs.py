"""The calls behind tests/data/version-1/interrupted. Release 0.1.0 finished member 0 of each."""

import numpy as np

import jaxdd as dd

PAIRS = dd.System([[[10.0, 0], [0, 0]], [[12.0, 0], [0, 0]]], [[1, 0], [-1, 0]], core=1e-6)
DIPOLES = dd.System([[[2.0, 2], [0, 0]], [[2.2, 2.2], [0, 0]]], [[1, 0], [-1, 0]], core=1e-6)


def reacting(folder):
    source = dd.Sources([[0.0, 3000.0]], 0.01, 30.0, extra_slots=2, max_nucleations=3)
    mechanisms = [source, dd.Annihilation(2.0), dd.Obstacles([[0.0, 9000.0]], 0.1)]
    return dd.evolve(PAIRS, 55.0, stress=0.011, mechanisms=mechanisms, history=4, folder=folder)


def quasi_static(folder):
    protocol, rule = dd.QuasiStatic(until_stress=-0.1, max_events=3), dd.Annihilation(2.5)
    return dd.deform(DIPOLES, protocol, mechanisms=rule, history=4, folder=folder)


def spring(folder):
    protocol = dd.Spring(2.0, 1e-3, until_time=9.0)
    return dd.deform(DIPOLES, protocol, times=np.arange(1.0, 7), folder=folder)


def noisy(folder):
    mechanisms = [dd.ThermalNoise(1e-3, seed=5, dt=0.25)]
    return dd.deform(DIPOLES, dd.Cyclic(0.01, 2.0), mechanisms=mechanisms, history=4, folder=folder)


def own_energy(folder):
    def well(system):
        return ((system.positions[:, 0] - np.array([3.0, 0.0])) ** 2).sum()

    return dd.relax(DIPOLES, dd.FRCG(c2=0.2), mechanisms=well, history=3, folder=folder)


RUNS = reacting, quasi_static, spring, noisy, own_energy
